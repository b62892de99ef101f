//! Gives the names in formulas their meaning.

use crate::Formula;
use crate::formula::Term;
use crate::graph::{Graph, Id};
use std::collections::{BTreeMap, HashMap, HashSet};
use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};

/// Definitions may lean on each other this deep.
const DEEPEST: usize = 500;

/// Named constants and sub-formulas. They may use each other, in any order.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    definitions: BTreeMap<String, Formula>,
}

impl Scope {
    /// Lets `name` stand for `formula`.
    #[must_use]
    pub fn with(mut self, name: &str, formula: Formula) -> Self {
        self.definitions.insert(name.into(), formula);
        self
    }

    /// The names that `formula` needs from outside this scope, each once.
    pub fn free_names<'a>(&'a self, formula: &'a Formula) -> Vec<&'a str> {
        let mut open = vec![formula];
        let mut seen = HashSet::new();
        let mut free = Vec::new();
        while let Some(formula) = open.pop() {
            for name in formula.names().filter(|name| seen.insert(*name)) {
                match self.definitions.get(name) {
                    Some(definition) => open.push(definition),
                    None => free.push(name),
                }
            }
        }
        free
    }

    /// Builds the graph of `formulas`, whose input k is `inputs[k]`. An input hides a definition of
    /// the same name.
    pub(crate) fn lower(&self, formulas: &[Formula], inputs: &[&str]) -> Result<(Graph, Vec<Id>)> {
        let mut lowering = Lowering {
            scope: self,
            graph: Graph::default(),
            known: HashMap::new(),
            open: Vec::new(),
            inputs,
        };
        for (index, &name) in inputs.iter().enumerate() {
            let id = lowering.graph.input(index);
            if lowering.known.insert(name, id).is_some() {
                return Err(Error::input(
                    format!("the name \"{name}\" stands for two things"),
                    "Rename one of them.",
                ));
            }
        }
        let outputs =
            formulas.iter().map(|formula| lowering.formula(formula)).collect::<Result<_>>()?;
        Ok((lowering.graph, outputs))
    }
}

/// A graph in the making.
struct Lowering<'a> {
    scope: &'a Scope,
    inputs: &'a [&'a str],
    graph: Graph,
    /// The node of each input, and of each definition that has been expanded.
    known: HashMap<&'a str, Id>,
    /// The definitions that are being expanded.
    open: Vec<&'a str>,
}

impl<'a> Lowering<'a> {
    fn formula(&mut self, formula: &'a Formula) -> Result<Id> {
        let mut stack: Vec<Id> = Vec::new();
        for term in &formula.terms {
            let id = match term {
                Term::Number(value) => self.graph.constant(*value),
                Term::Name(name) => self.name(name)?,
                Term::Apply(op, count) => {
                    self.graph.apply(*op, &stack.split_off(stack.len() - count))
                }
                Term::Swap => stack.remove(stack.len() - 2),
            };
            stack.push(id);
        }
        Ok(stack[0])
    }

    fn name(&mut self, name: &'a str) -> Result<Id> {
        if let Some(&id) = self.known.get(name) {
            return Ok(id);
        }
        if self.open.contains(&name) || self.open.len() > DEEPEST {
            return Err(self.circular(name));
        }
        let definition = match self.scope.definitions.get(name) {
            Some(definition) => definition,
            None if name == "pi" => return Ok(self.graph.constant(std::f64::consts::PI)),
            None => return Err(self.unknown(name)),
        };

        self.open.push(name);
        let id = self.formula(definition)?;
        self.open.pop();
        self.known.insert(name, id);
        Ok(id)
    }

    fn circular(&self, name: &str) -> Error {
        let chain = prose_list(&self.open);
        Error::input(
            format!("\"{name}\" is defined by itself, or through over {DEEPEST} others"),
            format!("It goes through {chain}. Break the circle, or shorten the chain."),
        )
    }

    fn unknown(&self, name: &str) -> Error {
        let mut known = self.inputs.to_vec();
        known.extend(self.scope.definitions.keys().map(String::as_str));
        Error::input(
            format!("unknown name \"{name}\" in a formula"),
            format!("The names here are {}.{}", prose_list(&known), suggestion(name, &known)),
        )
    }
}
