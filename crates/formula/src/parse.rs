use crate::operation::{FUNCTIONS, Op};
use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};

const LONGEST: usize = 100_000;
const DEEPEST: usize = 200;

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
/// It has `+ - * /`, `^` or `**` (to the right, and tighter than a minus sign), the comparisons `< <= > >= == !=`
/// (1 or 0), `if(c, a, b)`, `pi`, `exp log ln log10 sqrt abs min max atan2`, and the trigonometric and hyperbolic
/// functions with their inverses. A name with other characters than letters, digits and `_` goes in backticks.
#[derive(Clone, Debug, PartialEq)]
pub struct Formula {
    pub(crate) terms: Vec<Term>,
}

impl Formula {
    /// Parses up to 100,000 bytes, nested up to 200 deep.
    pub fn parse(text: &str) -> Result<Self> {
        if text.len() > LONGEST {
            return Err(Error::input(
                format!("a formula has {} characters", text.len()),
                format!("The limit is {LONGEST}."),
            ));
        }
        let mut parser = Parser { text, rest: text, terms: Vec::new(), depth: 0 };
        parser.comparison()?;
        match parser.peek() {
            None => Ok(Self { terms: parser.terms }),
            Some(')') => {
                Err(parser.error("this ) closes nothing", "Remove it, or add a ( before it."))
            }
            Some(other) => Err(parser.error(
                &format!("unexpected {other:?}"),
                "Write a product with *, and compare with ==.",
            )),
        }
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

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    terms: Vec<Term>,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn error(&self, cause: &str, remedy: &str) -> Error {
        let column = self.text[..self.text.len() - self.rest.len()].chars().count();
        let skipped = column.saturating_sub(50);
        let shown: String = self
            .text
            .chars()
            .skip(skipped)
            .take(80)
            .map(|c| if c.is_control() { ' ' } else { c })
            .collect();
        let pointer = " ".repeat(column - skipped);
        Error::input(
            format!("{cause} at character {} of the formula", column + 1),
            format!("{shown}\n{pointer}^\n{remedy}"),
        )
    }

    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start();
        self.rest.chars().next()
    }

    fn eat(&mut self, symbol: &str) -> bool {
        self.peek();
        self.rest.strip_prefix(symbol).inspect(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn comparison(&mut self) -> Result<()> {
        const SYMBOLS: [(&str, Op); 6] = [
            ("<=", Op::LessOrEqual),
            (">=", Op::LessOrEqual),
            ("==", Op::Equal),
            ("!=", Op::NotEqual),
            ("<", Op::Less),
            (">", Op::Less),
        ];
        self.sum()?;
        if let Some((symbol, op)) = SYMBOLS.into_iter().find(|(symbol, _)| self.eat(symbol)) {
            self.sum()?;
            self.terms.extend(symbol.starts_with('>').then_some(Term::Swap));
            self.terms.push(Term::Apply(op, 2));
            if matches!(self.peek(), Some('<' | '>')) {
                return Err(self.error("comparisons cannot be chained", "Write (a < b) * (b < c)."));
            }
        }
        Ok(())
    }

    fn chain(
        &mut self,
        symbols: &[(&str, Op)],
        operand: fn(&mut Self) -> Result<()>,
    ) -> Result<()> {
        operand(self)?;
        while let Some(&(_, op)) = symbols.iter().find(|(symbol, _)| self.eat(symbol)) {
            operand(self)?;
            self.terms.push(Term::Apply(op, 2));
        }
        Ok(())
    }

    fn sum(&mut self) -> Result<()> {
        self.chain(&[("+", Op::Add), ("-", Op::Sub), ("−", Op::Sub)], |parser| {
            parser.chain(&[("*", Op::Mul), ("/", Op::Div)], Self::signed)
        })
    }

    fn signed(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > DEEPEST {
            return Err(self.error(
                "the nesting is too deep",
                &format!("The limit is {DEEPEST}. Name some parts as definitions."),
            ));
        }
        if self.eat("-") || self.eat("−") {
            self.signed()?;
            self.terms.push(Term::Apply(Op::Neg, 1));
        } else if self.eat("+") {
            self.signed()?;
        } else {
            self.atom()?;
            if self.eat("^") || self.eat("**") {
                self.signed()?;
                self.terms.push(Term::Apply(Op::Pow, 2));
            }
        }
        self.depth -= 1;
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        if self.eat(")") {
            Ok(())
        } else {
            Err(self.error("a ) is missing", "Close the bracket, or write a product with *."))
        }
    }

    fn atom(&mut self) -> Result<()> {
        let span =
            |text: &str, keep: fn(char) -> bool| text.find(|c| !keep(c)).unwrap_or(text.len());
        match self.peek() {
            Some('(') => {
                self.take(1);
                self.comparison()?;
                self.close()
            }
            Some('`') => {
                let length = self.rest[1..]
                    .find('`')
                    .ok_or_else(|| self.error("this ` is never closed", "End the name with `."))?;
                let name = &self.take(length + 2)[1..=length];
                self.terms.push(Term::Name(name.into()));
                Ok(())
            }
            Some(first) if first.is_ascii_digit() || first == '.' => {
                let mut length = span(self.rest, |c| c.is_ascii_digit() || c == '.');
                if let Some(exponent) = self.rest[length..].strip_prefix(['e', 'E']) {
                    let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
                    length = self.rest.len() - digits.len() + span(digits, |c| c.is_ascii_digit());
                }
                let value =
                    self.rest[..length].parse().ok().filter(|value: &f64| value.is_finite());
                self.terms
                    .push(Term::Number(value.ok_or_else(|| {
                        self.error("a bad number", "Write it like 1.5 or 2e-3.")
                    })?));
                self.take(length);
                Ok(())
            }
            Some(first) if first.is_alphabetic() || first == '_' => {
                let (at, name) =
                    (self.rest, self.take(span(self.rest, |c| c.is_alphanumeric() || c == '_')));
                if self.eat("(") {
                    return self.call(name, at);
                }
                self.terms.push(Term::Name(name.into()));
                Ok(())
            }
            _ => Err(self.error("a value is missing", "Put a number, a name or a bracket here.")),
        }
    }

    fn call(&mut self, name: &str, at: &'a str) -> Result<()> {
        let Some(&(_, op, wanted)) = FUNCTIONS.iter().find(|function| function.0 == name) else {
            let known = FUNCTIONS.map(|function| function.0);
            self.rest = at;
            let remedy = format!(
                "Write a product with *. The functions are {}.{}",
                prose_list(&known),
                suggestion(name, &known)
            );
            return Err(self.error(&format!("no function \"{name}\""), &remedy));
        };
        let mut count = 0;
        while count == 0 || self.eat(",") {
            self.comparison()?;
            count += 1;
            if matches!(op, Op::Min | Op::Max) && count > 2 {
                self.terms.push(Term::Apply(op, 2));
                count -= 1;
            }
        }
        self.close()?;
        if count != wanted {
            self.rest = at;
            return Err(
                self.error(&format!("{name} has {count} arguments"), &format!("Give it {wanted}."))
            );
        }
        self.terms.push(Term::Apply(op, count));
        Ok(())
    }
}
