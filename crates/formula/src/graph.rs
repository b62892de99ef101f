//! Formulas as a graph in which equal parts are shared and constant parts are folded.

use crate::operation::Op;
use std::collections::HashMap;

/// A node's index. A node's arguments always come before it.
pub(crate) type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Node {
    Input(usize),
    /// The bits of a number.
    Constant(u64),
    /// Spare arguments repeat the first.
    Apply(Op, [Id; 3]),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Graph {
    pub nodes: Vec<Node>,
    ids: HashMap<Node, Id>,
}

impl Graph {
    /// The id of a node, which is added only if the graph lacks it.
    fn intern(&mut self, node: Node) -> Id {
        *self.ids.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.nodes.len() - 1
        })
    }

    pub fn input(&mut self, index: usize) -> Id {
        self.intern(Node::Input(index))
    }

    pub fn constant(&mut self, value: f64) -> Id {
        self.intern(Node::Constant(value.to_bits()))
    }

    /// The value of a node that is a constant.
    pub fn value(&self, id: Id) -> Option<f64> {
        if let Node::Constant(bits) = self.nodes[id] { Some(f64::from_bits(bits)) } else { None }
    }

    /// The node for an operation, or a simpler one with the same value.
    pub fn apply(&mut self, op: Op, arguments: &[Id]) -> Id {
        let ids @ [a, b, _] = std::array::from_fn(|k| *arguments.get(k).unwrap_or(&arguments[0]));
        match (op, ids.map(|id| self.value(id))) {
            (_, [Some(a), Some(b), Some(c)]) => self.constant(op.value(a, b, c)),

            // 0 + b, 1·b; a ± 0, a·1, a/1, a¹; a·(−1).
            (Op::Add, [Some(0.0), ..]) | (Op::Mul | Op::Scale, [Some(1.0), ..]) => b,
            (Op::Add | Op::Sub, [_, Some(0.0), _])
            | (Op::Mul | Op::Scale | Op::Div | Op::Pow, [_, Some(1.0), _]) => a,
            (Op::Mul | Op::Scale, [_, Some(-1.0), _]) => self.apply(Op::Neg, &[a]),

            // a + (−n), and (−n) + b.
            (Op::Add, _) if let Node::Apply(Op::Neg, [negated, ..]) = self.nodes[b] => {
                self.apply(Op::Sub, &[a, negated])
            }
            (Op::Add, _) if let Node::Apply(Op::Neg, [negated, ..]) = self.nodes[a] => {
                self.apply(Op::Sub, &[b, negated])
            }

            // Roots and products run in the lanes, and a general power does not.
            (Op::Pow, [_, Some(0.0), _]) => self.constant(1.0),
            (Op::Pow, [_, Some(0.5), _]) => self.apply(Op::Sqrt, &[a]),
            (Op::Pow, [_, Some(power @ (2.0 | 3.0 | 4.0)), _]) => {
                let mut product = a;
                for _ in 1..power as usize {
                    product = self.apply(Op::Mul, &[product, a]);
                }
                product
            }
            _ => self.intern(Node::Apply(op, ids)),
        }
    }
}
