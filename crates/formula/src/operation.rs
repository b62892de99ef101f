//! The operations of a formula, and what each computes.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Op {
    Add,
    Sub,
    Mul,
    Div,
    Neg,
    /// a·b, but zero if a is, even where b is not finite. It keeps the unused branch of an `if`
    /// out of a derivative.
    Scale,
    Pow,
    Min,
    Max,
    Atan2,
    Less,
    LessOrEqual,
    Equal,
    NotEqual,
    If,
    Exp,
    Log,
    Log10,
    Sqrt,
    Abs,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
}

/// Each function's name, operation and number of arguments.
#[rustfmt::skip]
pub(crate) const FUNCTIONS: [(&str, Op, usize); 22] = [
    ("if", Op::If, 3), ("min", Op::Min, 2), ("max", Op::Max, 2), ("atan2", Op::Atan2, 2),
    ("exp", Op::Exp, 1), ("log", Op::Log, 1), ("ln", Op::Log, 1), ("log10", Op::Log10, 1),
    ("sqrt", Op::Sqrt, 1), ("abs", Op::Abs, 1),
    ("sin", Op::Sin, 1), ("cos", Op::Cos, 1), ("tan", Op::Tan, 1),
    ("asin", Op::Asin, 1), ("acos", Op::Acos, 1), ("atan", Op::Atan, 1),
    ("sinh", Op::Sinh, 1), ("cosh", Op::Cosh, 1), ("tanh", Op::Tanh, 1),
    ("asinh", Op::Asinh, 1), ("acosh", Op::Acosh, 1), ("atanh", Op::Atanh, 1),
];

impl Op {
    /// The value for single arguments. Spare arguments are ignored, and no choice or comparison
    /// hides a NaN.
    pub fn value(self, a: f64, b: f64, c: f64) -> f64 {
        let truth = |holds: bool| f64::from(u8::from(holds));
        match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a * b,
            Self::Div => a / b,
            Self::Neg => -a,
            Self::Scale if a == 0.0 => 0.0,
            Self::Scale => a * b,
            Self::If if a.is_nan() => a,
            Self::If if a != 0.0 => b,
            Self::If => c,
            _ if a.is_nan() || b.is_nan() => f64::NAN,
            Self::Pow => a.powf(b),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
            Self::Atan2 => a.atan2(b),
            Self::Less => truth(a < b),
            Self::LessOrEqual => truth(a <= b),
            Self::Equal => truth(a == b),
            Self::NotEqual => truth(a != b),
            Self::Exp => a.exp(),
            Self::Log => a.ln(),
            Self::Log10 => a.log10(),
            Self::Sqrt => a.sqrt(),
            Self::Abs => a.abs(),
            Self::Sin => a.sin(),
            Self::Cos => a.cos(),
            Self::Tan => a.tan(),
            Self::Asin => a.asin(),
            Self::Acos => a.acos(),
            Self::Atan => a.atan(),
            Self::Sinh => a.sinh(),
            Self::Cosh => a.cosh(),
            Self::Tanh => a.tanh(),
            Self::Asinh => a.asinh(),
            Self::Acosh => a.acosh(),
            Self::Atanh => a.atanh(),
        }
    }
}
