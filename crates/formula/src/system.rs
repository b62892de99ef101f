//! Differential equations as programs: their slopes, and on demand their Jacobian.

use crate::derivative::Change;
use crate::graph::{Graph, Id};
use crate::program::Program;
use std::sync::OnceLock;

/// dy/dt = f(y, fixed values, t). The registers hold y, then the fixed values, then t.
#[derive(Debug)]
pub(crate) struct System {
    graph: Graph,
    slopes: Vec<Id>,
    /// The register of each of the graph's inputs.
    places: Vec<usize>,
    /// y is cut into groups of this size: the states, and then perhaps their sensitivities.
    pub group: usize,
    pub program: Program,
    jacobian: OnceLock<Program>,
}

impl System {
    pub fn new(graph: Graph, slopes: Vec<Id>, places: Vec<usize>, group: usize) -> Self {
        let program = Program::new(&graph, &slopes, places.len(), |input| places[input]);
        Self { graph, slopes, places, group, program, jacobian: OnceLock::new() }
    }

    /// The length of y.
    pub fn size(&self) -> usize {
        self.slopes.len()
    }

    /// The number of registers before the constants.
    pub fn inputs(&self) -> usize {
        self.places.len()
    }

    /// Whether [`jacobian`](Self::jacobian) has been called, as only the stiff step does.
    #[cfg(test)]
    pub fn has_taken_a_stiff_step(&self) -> bool {
        self.jacobian.get().is_some()
    }

    /// ∂f/∂y, column by column. Only the stiff method needs it, so it is compiled at its first use.
    pub fn jacobian(&self) -> &Program {
        self.jacobian.get_or_init(|| {
            let mut variables: Vec<usize> =
                (0..self.inputs()).filter(|&input| self.places[input] < self.size()).collect();
            variables.sort_by_key(|&input| self.places[input]);

            let mut graph = self.graph.clone();
            let mut entries = Vec::new();
            for variable in variables {
                let change = Change { input: graph.input(variable), by: graph.constant(1.0) };
                entries.extend(graph.forward(&self.slopes, &[change]));
            }
            Program::new(&graph, &entries, self.inputs(), |input| self.places[input])
        })
    }
}
