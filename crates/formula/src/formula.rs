//! A formula as its user wrote it, before any name has a meaning.

use crate::operation::Op;
use varda_core::Result;

/// One step of a formula in postfix order.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Term {
    Number(f64),
    Name(String),
    /// An operation on this many of the values before it.
    Apply(Op, usize),
    /// Exchanges the last two values.
    Swap,
}

/// A parsed formula.
///
/// It has `+ - * /`, `^` or `**` (to the right, and tighter than a minus sign), the comparisons
/// `< <= > >= == !=` (1 or 0), `if(c, a, b)`, `pi`, `exp log ln log10 sqrt abs min max atan2`, and
/// the trigonometric and hyperbolic functions with their inverses. A name with other characters
/// than letters, digits and `_` goes in backticks.
#[derive(Clone, Debug, PartialEq)]
pub struct Formula {
    pub(crate) terms: Vec<Term>,
}

impl Formula {
    /// Parses up to 100,000 bytes, nested up to 200 deep.
    pub fn parse(text: &str) -> Result<Self> {
        Ok(Self { terms: crate::parse::terms(text)? })
    }

    /// A formula that is just this number.
    pub fn number(value: f64) -> Self {
        Self { terms: vec![Term::Number(value)] }
    }

    /// A formula that is just this name, whatever its characters.
    pub fn name(name: &str) -> Self {
        Self { terms: vec![Term::Name(name.into())] }
    }

    /// The natural logarithm of this formula.
    #[must_use]
    pub fn log(mut self) -> Self {
        self.terms.push(Term::Apply(Op::Log, 1));
        self
    }

    /// The names that it uses, with repeats.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.terms
            .iter()
            .filter_map(|term| if let Term::Name(name) = term { Some(name.as_str()) } else { None })
    }
}
