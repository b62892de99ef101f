//! The searches of the paper, and the forms in which they are run.

use varda_core::Seed;
use varda_optim::Proposal::{MultipleGradients, RandomWalk};
use varda_optim::{LocalSearch, Proposal, Stopping};

/// The paper's U.
pub const BUDGETS: [usize; 3] = [100, 200, 300];
/// The paper's ρ.
pub const COOLINGS: [f64; 3] = [0.85, 0.9, 0.95];
/// The paper's K.
pub const GRADIENTS: [usize; 4] = [10, 20, 30, 40];

/// The paper's "predefined stopping criterion": the share of the cost that may be left to gain. At
/// a typical cost of 20, that puts the analysis within 0.06 posterior sds of the mode.
const TOLERANCE: f64 = 1e-4;

/// Which proposals are accepted, and for how long.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    Tabu { iterations: usize },
    Annealing { cooling: f64 },
}

/// One of Algorithms 1 to 6, with the settings that the paper gives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Search {
    pub rule: Rule,
    pub proposal: Proposal,
}

impl Search {
    pub fn tabu(proposal: Proposal, iterations: usize) -> Self {
        Self { rule: Rule::Tabu { iterations }, proposal }
    }

    pub fn annealing(proposal: Proposal, cooling: f64) -> Self {
        Self { rule: Rule::Annealing { cooling }, proposal }
    }

    /// The paper's name for it, such as TS-MGA.
    pub fn name(self) -> String {
        let rule = match self.rule {
            Rule::Tabu { .. } => "TS",
            Rule::Annealing { .. } => "SA",
        };
        match self.proposal {
            RandomWalk => rule.into(),
            MultipleGradients(_) => format!("{rule}-MGA"),
            _ => format!("{rule}-SGA"),
        }
    }

    /// Its U or its ρ.
    pub fn setting(self) -> String {
        match self.rule {
            Rule::Tabu { iterations } => format!("U = {iterations}"),
            Rule::Annealing { cooling } => format!("ρ = {cooling}"),
        }
    }

    /// Its K.
    pub fn gradients(self) -> Option<usize> {
        match self.proposal {
            MultipleGradients(count) => Some(count),
            _ => None,
        }
    }

    pub fn minimizer(self, form: Form, seed: Seed) -> LocalSearch {
        let mut stopping = Stopping::default().with_cost_tolerance(TOLERANCE);
        let mut search = match self.rule {
            Rule::Tabu { iterations } => {
                stopping = stopping.with_max_iterations(iterations);
                LocalSearch::tabu(self.proposal)
            }
            Rule::Annealing { cooling } => LocalSearch::annealing(self.proposal, cooling),
        };
        if let Some(first) = form.first_temperature {
            search = search.with_temperatures(first, 1e-3);
        }
        search
            .with_scaling(form.scaled)
            .with_shrinking(form.shrinking)
            .with_dense_reweighting(form.dense)
            .with_stopping(stopping)
            .with_seed(seed)
    }

    /// The paper's mean error in Tables 1-4, if it gives one.
    pub fn published(self, percent: usize, gamma: u8) -> Option<f64> {
        // After its two keys, a line has both SGAs, and then each MGA's settings, K by K.
        const FIRST_MGA: usize = 2;
        let setting = match self.rule {
            Rule::Tabu { iterations } => BUDGETS.iter().position(|&u| u == iterations)?,
            Rule::Annealing { cooling } => 3 + COOLINGS.iter().position(|&rho| rho == cooling)?,
        };
        let column = match (self.proposal, setting) {
            (MultipleGradients(count), _) => {
                FIRST_MGA + 4 * setting + GRADIENTS.iter().position(|&k| k == count)?
            }
            (Proposal::SingleGradient, 0) => 0,
            (Proposal::SingleGradient, 3) => 1,
            _ => return None,
        };

        let keys = format!("{percent} {gamma} ");
        let mut lines = include_str!("published.txt").lines();
        let errors = lines.find_map(|line| line.strip_prefix(&keys))?;
        let thousandths: f64 = errors.split(' ').nth(column)?.parse().ok()?;
        Some(thousandths / 1000.0)
    }
}

/// What varda changes in the paper's method, and what the paper leaves open.
#[derive(Clone, Copy, Debug)]
pub struct Form {
    pub scaled: bool,
    pub shrinking: bool,
    /// Whether each Πₖ is dense, or diagonal.
    pub dense: bool,
    /// With 10⁴ the three ρ take 100, 153 and 315 iterations, much as the three U do. Without one,
    /// the schedule is the library's.
    pub first_temperature: Option<f64>,
    /// The radius ϑ of the modified Cholesky estimate.
    pub radius: usize,
    pub inflation: f64,
}

impl Form {
    /// Algorithms 3 to 6, with the gradient's misprint corrected. The paper has no inflation.
    pub const PRINTED: Self = Self {
        scaled: false,
        shrinking: false,
        dense: false,
        first_temperature: Some(1e4),
        radius: 2,
        inflation: 1.0,
    };

    /// The least change that lets MGA follow the truth at every γ.
    pub const SHRINKING: Self = Self { shrinking: true, ..Self::PRINTED };

    /// The library's default search, in a filter with inflation.
    pub const DEFAULT: Self =
        Self { scaled: true, first_temperature: None, inflation: 1.2, ..Self::SHRINKING };
}

#[cfg(test)]
mod tests {
    use super::*;
    use varda_optim::Proposal::SingleGradient;

    #[test]
    fn a_search_finds_its_cell_in_the_papers_tables() {
        assert_eq!(Search::tabu(SingleGradient, 100).published(70, 1), Some(0.092));
        assert_eq!(Search::annealing(SingleGradient, 0.85).published(70, 3), Some(0.045));
        assert_eq!(Search::tabu(MultipleGradients(10), 200).published(90, 7), Some(0.942));
        assert_eq!(Search::annealing(MultipleGradients(20), 0.95).published(90, 7), Some(0.153));
        assert_eq!(Search::tabu(SingleGradient, 200).published(70, 1), None);
        assert_eq!(Search::tabu(SingleGradient, 100).published(70, 4), None);
    }
}
