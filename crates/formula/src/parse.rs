//! Reads a formula by recursive descent. From the loosest binding to the tightest:
//!
//! ```text
//! comparison = sum [("<" | "<=" | ">" | ">=" | "==" | "!=") sum]
//! sum        = product {("+" | "-") product}
//! product    = signed {("*" | "/") signed}
//! signed     = ("+" | "-") signed | atom [("^" | "**") signed]
//! atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
//! ```

use crate::formula::Term;
use crate::operation::{FUNCTIONS, Op};
use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};

const LONGEST: usize = 100_000;
const DEEPEST: usize = 200;

/// The terms of a formula, in postfix order.
pub(crate) fn terms(text: &str) -> Result<Vec<Term>> {
    if text.len() > LONGEST {
        let cause = format!("a formula has {} characters", text.len());
        return Err(Error::input(cause, format!("The limit is {LONGEST}.")));
    }

    let mut parser = Parser { text, rest: text, terms: Vec::new(), depth: 0 };
    parser.comparison()?;
    match parser.peek() {
        None => Ok(parser.terms),
        Some(')') => Err(parser.error("this ) closes nothing", "Remove it, or add a ( before it.")),
        Some(other) => {
            let remedy = "Write a product with *, and compare with ==.";
            Err(parser.error(&format!("unexpected {other:?}"), remedy))
        }
    }
}

/// The length of the run of characters at the start of `text` that `belongs` accepts.
fn run_length(text: &str, belongs: fn(char) -> bool) -> usize {
    text.find(|c| !belongs(c)).unwrap_or(text.len())
}

struct Parser<'a> {
    text: &'a str,
    /// What is still to be read.
    rest: &'a str,
    terms: Vec<Term>,
    depth: usize,
}

impl<'a> Parser<'a> {
    /// An error that shows the formula, with a pointer at the next character.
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

    /// The next character after any spaces.
    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start();
        self.rest.chars().next()
    }

    /// Reads `symbol` if it comes next.
    fn eat(&mut self, symbol: &str) -> bool {
        self.rest = self.rest.trim_start();
        let is_next = self.rest.starts_with(symbol);
        if is_next {
            self.take(symbol.len());
        }
        is_next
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
            // a > b is b < a.
            if symbol.starts_with('>') {
                self.terms.push(Term::Swap);
            }
            self.terms.push(Term::Apply(op, 2));
            if matches!(self.peek(), Some('<' | '>')) {
                return Err(self.error("comparisons cannot be chained", "Write (a < b) * (b < c)."));
            }
        }
        Ok(())
    }

    /// Operands with any of `symbols` between them, taken from the left.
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
        self.chain(&[("+", Op::Add), ("-", Op::Sub), ("−", Op::Sub)], Self::product)
    }

    fn product(&mut self) -> Result<()> {
        self.chain(&[("*", Op::Mul), ("/", Op::Div)], Self::signed)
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
        match self.peek() {
            Some('(') => {
                self.take(1);
                self.comparison()?;
                self.close()
            }
            Some('`') => self.quoted_name(),
            Some(first) if first.is_ascii_digit() || first == '.' => self.number(),
            Some(first) if first.is_alphabetic() || first == '_' => self.name_or_call(),
            _ => Err(self.error("a value is missing", "Put a number, a name or a bracket here.")),
        }
    }

    fn quoted_name(&mut self) -> Result<()> {
        let Some((name, rest)) = self.rest[1..].split_once('`') else {
            return Err(self.error("this ` is never closed", "End the name with `."));
        };
        self.terms.push(Term::Name(name.into()));
        self.rest = rest;
        Ok(())
    }

    fn number(&mut self) -> Result<()> {
        let mut length = run_length(self.rest, |c| c.is_ascii_digit() || c == '.');
        if let Some(exponent) = self.rest[length..].strip_prefix(['e', 'E']) {
            let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
            length = self.rest.len() - digits.len() + run_length(digits, |c| c.is_ascii_digit());
        }

        match self.rest[..length].parse::<f64>() {
            Ok(value) if value.is_finite() => self.terms.push(Term::Number(value)),
            _ => return Err(self.error("a bad number", "Write it like 1.5 or 2e-3.")),
        }
        self.take(length);
        Ok(())
    }

    fn name_or_call(&mut self) -> Result<()> {
        let from_name = self.rest;
        let name = self.take(run_length(self.rest, |c| c.is_alphanumeric() || c == '_'));
        if self.eat("(") {
            return self.call(name, from_name);
        }
        self.terms.push(Term::Name(name.into()));
        Ok(())
    }

    /// The arguments of a function. Errors about the call as a whole point at `from_name`.
    fn call(&mut self, name: &str, from_name: &'a str) -> Result<()> {
        let Some(&(_, op, wanted)) = FUNCTIONS.iter().find(|(known, ..)| *known == name) else {
            let known = FUNCTIONS.map(|(known, ..)| known);
            let remedy = format!(
                "Write a product with *. The functions are {}.{}",
                prose_list(&known),
                suggestion(name, &known)
            );
            self.rest = from_name;
            return Err(self.error(&format!("no function \"{name}\""), &remedy));
        };

        let mut count = 0;
        while count == 0 || self.eat(",") {
            self.comparison()?;
            count += 1;
            // min(a, b, c) is min(a, min(b, c)).
            if matches!(op, Op::Min | Op::Max) && count > 2 {
                self.terms.push(Term::Apply(op, 2));
                count -= 1;
            }
        }
        self.close()?;

        if count != wanted {
            self.rest = from_name;
            let cause = format!("{name} has {count} arguments");
            return Err(self.error(&cause, &format!("Give it {wanted}.")));
        }
        self.terms.push(Term::Apply(op, count));
        Ok(())
    }
}
