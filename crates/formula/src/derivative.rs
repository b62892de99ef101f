//! Exact derivatives, written into the graph as more nodes: forward for a direction, reverse for a gradient.

use crate::graph::{Graph, Id, Node};
use crate::operation::Op::{self, *};

impl Graph {
    /// The derivative of node `id` by each of its arguments; `None` where that is zero.
    fn partials(&mut self, id: Id, op: Op, [a, b, _]: [Id; 3]) -> [Option<Id>; 3] {
        let [zero, one, minus_one] = [0.0, 1.0, -1.0].map(|value| self.constant(value));
        macro_rules! node {
            ($op:ident $($argument:expr),+) => {{
                let arguments = [$($argument),+];
                self.apply($op, &arguments)
            }};
        }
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
            Asin | Acos => (
                node!(Div if op == Asin { one } else { minus_one }, node!(Sqrt node!(Sub one, node!(Mul a, a)))),
                None,
            ),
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

    /// sum + seed·partial. Where either may be infinite while the other is zero, the product is zero.
    fn accumulate(
        &mut self,
        sum: Option<Id>,
        op: Op,
        seed: Id,
        partial: Id,
        forward: bool,
    ) -> Option<Id> {
        let term = match op {
            If | Min | Max => self.apply(Scale, &[partial, seed]),
            // Going forward, an unused branch is dropped later, at its `if`.
            Mul if forward => self.apply(Mul, &[seed, partial]),
            _ => self.apply(Scale, &[seed, partial]),
        };
        Some(sum.map_or(term, |sum| self.apply(Add, &[sum, term])))
    }

    /// The change of each output, when each input node changes by the node that is paired with it.
    pub fn forward(&mut self, outputs: &[Id], changes: &[(Id, Id)]) -> Vec<Id> {
        let last = outputs
            .iter()
            .chain(changes.iter().map(|change| &change.0))
            .max()
            .map_or(0, |last| last + 1);
        let mut tangents = vec![None; last];
        changes.iter().for_each(|&(input, change)| tangents[input] = Some(change));
        for id in 0..last {
            let Node::Apply(op, arguments) = self.nodes[id] else { continue };
            if arguments.iter().any(|&argument| tangents[argument].is_some()) {
                for (argument, partial) in
                    arguments.into_iter().zip(self.partials(id, op, arguments))
                {
                    if let (Some(seed), Some(partial)) = (tangents[argument], partial) {
                        tangents[id] = self.accumulate(tangents[id], op, seed, partial, true);
                    }
                }
            }
        }
        outputs
            .iter()
            .map(|&output| tangents[output].unwrap_or_else(|| self.constant(0.0)))
            .collect()
    }

    /// The gradient of one output by each of the nodes `inputs`.
    pub fn reverse(&mut self, output: Id, inputs: &[Id]) -> Vec<Id> {
        let mut adjoints = vec![None; output + 1];
        adjoints[output] = Some(self.constant(1.0));
        for id in (0..=output).rev() {
            let (Node::Apply(op, arguments), Some(seed)) = (self.nodes[id], adjoints[id]) else {
                continue;
            };
            for (argument, partial) in arguments.into_iter().zip(self.partials(id, op, arguments)) {
                if let Some(partial) = partial {
                    adjoints[argument] =
                        self.accumulate(adjoints[argument], op, seed, partial, false);
                }
            }
        }
        inputs
            .iter()
            .map(|&input| {
                adjoints.get(input).copied().flatten().unwrap_or_else(|| self.constant(0.0))
            })
            .collect()
    }
}
