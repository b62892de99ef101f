//! A graph as a flat list of instructions, run over SIMD lanes. Formulas compute in `f64` for
//! either precision.

use crate::graph::{Graph, Id, Node};
use crate::operation::Op;
use varda_core::internal::simd::Lanes;

/// What an instruction does with its registers a, b and c. Those with a product round it, as two
/// instructions would.
#[derive(Clone, Copy, Debug)]
enum Code {
    Add,
    Sub,
    Mul,
    Div,
    Neg,
    Sqrt,
    Abs,
    Scale,
    /// a·b + c.
    ProductPlus,
    /// a·b − c.
    ProductMinus,
    /// c − a·b.
    MinusProduct,
    /// Any other operation, on one lane at a time.
    LaneByLane,
}

#[derive(Clone, Copy, Debug)]
struct Instruction {
    code: Code,
    op: Op,
    registers: [u32; 3],
}

/// The registers hold the inputs, then the constants, then each instruction's result.
#[derive(Clone, Debug)]
pub(crate) struct Program {
    inputs: usize,
    constants: Vec<f64>,
    instructions: Vec<Instruction>,
    /// The register of each output.
    pub outputs: Vec<usize>,
}

/// How often each node is read on the way to `outputs`. A node that is not needed has 0.
fn count_uses(graph: &Graph, outputs: &[Id]) -> Vec<usize> {
    let mut uses = vec![0; graph.nodes.len()];
    for &output in outputs {
        uses[output] += 1;
    }
    for (id, node) in graph.nodes.iter().enumerate().rev() {
        if uses[id] > 0
            && let Node::Apply(op, arguments) = *node
        {
            let count = if op == Op::If { 3 } else { 2 };
            for &argument in &arguments[..count] {
                uses[argument] += 1;
            }
        }
    }
    uses
}

/// An instruction whose arguments and result are still nodes.
struct Step {
    result: Id,
    op: Op,
    code: Code,
    arguments: [Id; 3],
}

/// The steps that compute the nodes in use, in order.
fn plan(graph: &Graph, uses: &mut [usize]) -> Vec<Step> {
    let mut steps = Vec::new();
    for (result, node) in graph.nodes.iter().enumerate() {
        if uses[result] > 0
            && let Node::Apply(op, arguments) = *node
        {
            let (code, arguments) = choose(graph, op, arguments, uses);
            steps.push(Step { result, op, code, arguments });
        }
    }
    // Some products have gone into their sums.
    steps.retain(|step| uses[step.result] > 0);
    steps
}

/// The code for a node, and its arguments. A sum takes in a product that nothing else uses, and
/// strikes it from `uses`.
fn choose(
    graph: &Graph,
    op: Op,
    arguments @ [a, b, _]: [Id; 3],
    uses: &mut [usize],
) -> (Code, [Id; 3]) {
    let joined = match op {
        Op::Add => &[(Code::ProductPlus, b, a), (Code::ProductPlus, a, b)][..],
        Op::Sub => &[(Code::MinusProduct, b, a), (Code::ProductMinus, a, b)],
        _ => &[],
    };
    for &(code, product, other) in joined {
        if uses[product] == 1
            && let Node::Apply(Op::Mul, [left, right, _]) = graph.nodes[product]
        {
            uses[product] = 0;
            return (code, [left, right, other]);
        }
    }

    let code = match op {
        Op::Add => Code::Add,
        Op::Sub => Code::Sub,
        Op::Mul => Code::Mul,
        Op::Div => Code::Div,
        Op::Neg => Code::Neg,
        Op::Sqrt => Code::Sqrt,
        Op::Abs => Code::Abs,
        Op::Scale => Code::Scale,
        _ => Code::LaneByLane,
    };
    (code, arguments)
}

impl Program {
    /// Keeps only what `outputs` need. The graph's input k goes in register `place(k)`, below
    /// `inputs`.
    pub fn new(
        graph: &Graph,
        outputs: &[Id],
        inputs: usize,
        place: impl Fn(usize) -> usize,
    ) -> Self {
        let mut uses = count_uses(graph, outputs);
        let steps = plan(graph, &mut uses);

        // The register of each node.
        let mut registers = vec![0; uses.len()];
        let mut constants = Vec::new();
        for (id, node) in graph.nodes.iter().enumerate().filter(|(id, _)| uses[*id] > 0) {
            match *node {
                Node::Input(index) => registers[id] = place(index),
                Node::Constant(bits) => {
                    registers[id] = inputs + constants.len();
                    constants.push(f64::from_bits(bits));
                }
                Node::Apply(..) => {}
            }
        }

        let mut instructions = Vec::new();
        for Step { result, op, code, arguments } in steps {
            registers[result] = inputs + constants.len() + instructions.len();
            let registers = arguments.map(|argument| registers[argument] as u32);
            instructions.push(Instruction { code, op, registers });
        }

        let outputs = outputs.iter().map(|&output| registers[output]).collect();
        Self { inputs, constants, instructions, outputs }
    }

    /// The number of instructions.
    pub fn len(&self) -> usize {
        self.instructions.len()
    }

    /// Fresh registers, with the constants in place.
    #[inline(always)]
    pub fn registers<L: Lanes<f64>>(&self, zero: L) -> Vec<L> {
        let mut registers =
            vec![zero; self.inputs + self.constants.len() + self.instructions.len()];
        for (register, &constant) in registers[self.inputs..].iter_mut().zip(&self.constants) {
            *register = zero.splat(constant);
        }
        registers
    }

    #[inline(always)]
    pub fn run<L: Lanes<f64>>(&self, registers: &mut [L]) {
        let first = self.inputs + self.constants.len();
        let registers = &mut registers[..first + self.instructions.len()];
        for (instruction, target) in self.instructions.iter().zip(first..registers.len()) {
            // Each arm reads its own operands: one that is borrowed in any arm would go through
            // memory in all.
            let [a, b, c] = &instruction.registers;
            let a = &registers[*a as usize];
            let b = &registers[*b as usize];
            registers[target] = match instruction.code {
                Code::Add => *a + *b,
                Code::Sub => *a - *b,
                Code::Mul => *a * *b,
                Code::Div => *a / *b,
                Code::Neg => -*a,
                Code::Sqrt => a.sqrt(),
                Code::Abs => a.abs(),
                Code::ProductPlus => *a * *b + registers[*c as usize],
                Code::ProductMinus => *a * *b - registers[*c as usize],
                Code::MinusProduct => registers[*c as usize] - *a * *b,
                Code::Scale => {
                    let mut product = *a * *b;
                    for (product, &a) in product.values_mut().iter_mut().zip(a.values()) {
                        *product = if a == 0.0 { 0.0 } else { *product };
                    }
                    product
                }
                Code::LaneByLane => {
                    let mut result = *a;
                    lane_by_lane(
                        instruction.op,
                        result.values_mut(),
                        b.values(),
                        registers[*c as usize].values(),
                    );
                    result
                }
            };
        }
    }
}

/// a ← op(a, b, c). Lanes that carry directions of one run share their values, so a repeated call
/// is not made again.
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
