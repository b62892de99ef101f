//! A graph as a flat list of instructions, run over SIMD lanes. Formulas compute in `f64` for either precision.

use crate::graph::{Graph, Id, Node};
use crate::operation::Op;
use varda_core::internal::simd::Lanes;

/// The registers hold the inputs, then the constants, then each instruction's result.
#[derive(Clone, Debug)]
pub(crate) struct Program {
    inputs: usize,
    constants: Vec<f64>,
    instructions: Vec<(Op, [u32; 3])>,
    /// The register of each output.
    pub outputs: Vec<usize>,
}

impl Program {
    /// Keeps only what `outputs` need. The graph's input k goes in register `place(k)`, below `inputs`.
    pub fn new(graph: &Graph, outputs: &[Id], inputs: usize, place: impl Fn(usize) -> usize) -> Self {
        let mut needed = vec![false; graph.nodes.len()];
        outputs.iter().for_each(|&output| needed[output] = true);
        for (id, node) in graph.nodes.iter().enumerate().rev() {
            if let (true, Node::Apply(_, arguments)) = (needed[id], node) {
                arguments.iter().for_each(|&argument| needed[argument] = true);
            }
        }
        let kept = || graph.nodes.iter().enumerate().filter(|(id, _)| needed[*id]);
        let (mut registers, mut constants, mut instructions) = (vec![0; needed.len()], Vec::new(), Vec::new());
        let first_result = inputs + kept().filter(|(_, node)| matches!(node, Node::Constant(_))).count();
        for (id, node) in kept() {
            registers[id] = match *node {
                Node::Input(index) => place(index),
                Node::Constant(bits) => {
                    constants.push(f64::from_bits(bits));
                    inputs + constants.len() - 1
                }
                Node::Apply(op, arguments) => {
                    instructions.push((op, arguments.map(|argument| registers[argument] as u32)));
                    first_result + instructions.len() - 1
                }
            };
        }
        Self { inputs, constants, instructions, outputs: outputs.iter().map(|&output| registers[output]).collect() }
    }

    pub fn len(&self) -> usize {
        self.instructions.len()
    }

    /// Fresh registers, with the constants in place.
    #[inline(always)]
    pub fn registers<L: Lanes<f64>>(&self, zero: L) -> Vec<L> {
        let mut registers = vec![zero; self.inputs + self.constants.len() + self.instructions.len()];
        for (register, &constant) in registers[self.inputs..].iter_mut().zip(&self.constants) {
            *register = zero.splat(constant);
        }
        registers
    }

    #[inline(always)]
    pub fn run<L: Lanes<f64>>(&self, registers: &mut [L]) {
        for (&(op, [a, b, c]), target) in self.instructions.iter().zip(self.inputs + self.constants.len()..) {
            // Each arm reads its own operands: one that is borrowed in any arm would go through memory in all.
            let (a, b, c) = (&registers[a as usize], &registers[b as usize], c as usize);
            registers[target] = match op {
                Op::Add => *a + *b,
                Op::Sub => *a - *b,
                Op::Mul => *a * *b,
                Op::Div => *a / *b,
                Op::Neg => -*a,
                Op::Sqrt => a.sqrt(),
                Op::Abs => a.abs(),
                Op::Scale => {
                    let mut product = *a * *b;
                    for (product, &a) in product.values_mut().iter_mut().zip(a.values()) {
                        *product = if a == 0.0 { 0.0 } else { *product };
                    }
                    product
                }
                _ => {
                    let mut result = *a;
                    lane_by_lane(op, result.values_mut(), b.values(), registers[c].values());
                    result
                }
            };
        }
    }
}

/// Lanes that carry directions of one run share their values, so a repeated call is not made again.
#[inline(never)]
fn lane_by_lane(op: Op, a: &mut [f64], b: &[f64], c: &[f64]) {
    let mut last = None;
    for ((a, &b), &c) in a.iter_mut().zip(b).zip(c) {
        let arguments = [*a, b, c].map(f64::to_bits);
        *a = match last {
            Some((same, value)) if same == arguments => value,
            _ => op.value(*a, b, c),
        };
        last = Some((arguments, *a));
    }
}
