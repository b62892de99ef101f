//! Exact derivatives, written into the graph as more nodes: forward for a direction, reverse for a
//! gradient.

use crate::graph::{Graph, Id, Node};
use crate::operation::Op::{self, *};

/// An input node, and the node by which it changes.
#[derive(Clone, Copy)]
pub(crate) struct Change {
    pub input: Id,
    pub by: Id,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Forward,
    Reverse,
}

impl Graph {
    /// The derivative of node `id` by each of its arguments; `None` where that is zero.
    fn partials(&mut self, id: Id, op: Op, [a, b, _]: [Id; 3]) -> [Option<Id>; 3] {
        let [zero, one, minus_one] = [0.0, 1.0, -1.0].map(|value| self.constant(value));
        // `node!(Div a, b)` is the node for a/b.
        macro_rules! node {
            ($op:ident $($argument:expr),+) => {{
                let arguments = [$($argument),+];
                self.apply($op, &arguments)
            }};
        }

        // `id` is the value itself, which many derivatives reuse.
        let (first, second) = match op {
            Add => (one, Some(one)),
            Sub => (one, Some(minus_one)),
            Mul | Scale => (b, Some(a)),
            Div => (node!(Div one, b), Some(node!(Neg node!(Div id, b)))),
            Neg => (minus_one, None),
            Pow => (
                node!(Scale b, node!(Pow a, node!(Sub b, one))),
                Some(node!(Scale id, node!(Log a))),
            ),
            Min => (node!(LessOrEqual a, b), Some(node!(Less b, a))),
            Max => (node!(LessOrEqual b, a), Some(node!(Less a, b))),
            Atan2 => {
                let square = node!(Add node!(Mul a, a), node!(Mul b, b));
                (node!(Div b, square), Some(node!(Neg node!(Div a, square))))
            }
            Less | LessOrEqual | Equal | NotEqual => return [None; 3],
            If => return [None, Some(node!(NotEqual a, zero)), Some(node!(Equal a, zero))],
            Exp => (id, None),
            Log => (node!(Div one, a), None),
            Log10 => (node!(Div self.constant(std::f64::consts::LOG10_E), a), None),
            Sqrt => (node!(Div self.constant(0.5), id), None),
            Abs => (node!(If node!(Less a, zero), minus_one, one), None),
            Sin => (node!(Cos a), None),
            Cos => (node!(Neg node!(Sin a)), None),
            Tan => (node!(Add one, node!(Mul id, id)), None),
            Asin | Acos => {
                let sign = if op == Asin { one } else { minus_one };
                (node!(Div sign, node!(Sqrt node!(Sub one, node!(Mul a, a)))), None)
            }
            Atan => (node!(Div one, node!(Add one, node!(Mul a, a))), None),
            Sinh => (node!(Cosh a), None),
            Cosh => (node!(Sinh a), None),
            Tanh => (node!(Sub one, node!(Mul id, id)), None),
            Asinh => (node!(Div one, node!(Cosh id)), None),
            Acosh => (node!(Div one, node!(Sinh id)), None),
            Atanh => (node!(Div one, node!(Sub one, node!(Mul a, a))), None),
        };
        [Some(first), second, None]
    }

    /// sum + seed·partial. Where either may be infinite while the other is zero, the product is
    /// zero.
    fn accumulate(&mut self, sum: Option<Id>, op: Op, seed: Id, partial: Id, mode: Mode) -> Id {
        let term = match op {
            If | Min | Max => self.apply(Scale, &[partial, seed]),
            // Going forward, an unused branch is dropped later, at its `if`.
            Mul if mode == Mode::Forward => self.apply(Mul, &[seed, partial]),
            _ => self.apply(Scale, &[seed, partial]),
        };
        match sum {
            Some(sum) => self.apply(Add, &[sum, term]),
            None => term,
        }
    }

    /// A derivative that nothing added to is zero.
    fn or_zero(&mut self, derivative: Option<Id>) -> Id {
        derivative.unwrap_or_else(|| self.constant(0.0))
    }

    /// The change of each output, when the inputs change so.
    pub fn forward(&mut self, outputs: &[Id], changes: &[Change]) -> Vec<Id> {
        let inputs = changes.iter().map(|change| &change.input);
        let count = outputs.iter().chain(inputs).max().map_or(0, |last| last + 1);
        let mut tangents = vec![None; count];
        for change in changes {
            tangents[change.input] = Some(change.by);
        }

        for id in 0..count {
            let Node::Apply(op, arguments) = self.nodes[id] else { continue };
            if arguments.iter().all(|&argument| tangents[argument].is_none()) {
                continue;
            }
            for (argument, partial) in arguments.into_iter().zip(self.partials(id, op, arguments)) {
                if let (Some(seed), Some(partial)) = (tangents[argument], partial) {
                    let sum = self.accumulate(tangents[id], op, seed, partial, Mode::Forward);
                    tangents[id] = Some(sum);
                }
            }
        }
        outputs.iter().map(|&output| self.or_zero(tangents[output])).collect()
    }

    /// The gradient of one output by each of the nodes `inputs`.
    pub fn reverse(&mut self, output: Id, inputs: &[Id]) -> Vec<Id> {
        let mut adjoints = vec![None; output + 1];
        adjoints[output] = Some(self.constant(1.0));

        for id in (0..=output).rev() {
            let Node::Apply(op, arguments) = self.nodes[id] else { continue };
            let Some(seed) = adjoints[id] else { continue };
            for (argument, partial) in arguments.into_iter().zip(self.partials(id, op, arguments)) {
                if let Some(partial) = partial {
                    let sum = self.accumulate(adjoints[argument], op, seed, partial, Mode::Reverse);
                    adjoints[argument] = Some(sum);
                }
            }
        }
        inputs.iter().map(|&input| self.or_zero(adjoints.get(input).copied().flatten())).collect()
    }
}
