//! Runs the paper's grid of settings, and the trials beside it.

use super::filter::{CYCLES, Network, Runs, Truths};
use super::search::{BUDGETS, COOLINGS, Form, GRADIENTS, Search};
use crate::reproduce::experiment::trials;
use varda_core::{Real, Result, Seed};
use varda_optim::Proposal::{MultipleGradients, RandomWalk, SingleGradient};

/// The iterations of Figure 7, and those that are shown of Figure 8.
pub const DESCENT_LENGTH: usize = 300;

/// How much is run.
pub struct Plan {
    pub seed: Seed,
    pub runs: usize,
    pub percents: Vec<usize>,
    pub gammas: Vec<u8>,
    pub budgets: Vec<usize>,
    pub coolings: Vec<f64>,
    pub gradients: Vec<usize>,
    /// The γ at which the open settings are varied.
    pub varied_gammas: Vec<u8>,
}

/// A cell of Tables 1-4.
pub struct Cell {
    pub network: Network,
    pub search: Search,
    pub printed: Runs,
    pub default: Runs,
}

impl Cell {
    pub fn published(&self) -> Option<f64> {
        self.search.published(self.network.percent, self.network.gamma)
    }
}

/// Gauss-Newton in place of a search.
pub struct Reference {
    pub network: Network,
    pub runs: Runs,
}

/// A curve of Figures 7 and 8: the first analysis, with 70% observed.
pub struct Descent {
    pub gamma: u8,
    pub search: Search,
    pub printed: Runs,
    /// As printed too, with the other choice of Π.
    pub dense: Runs,
    pub shrinking: Runs,
    /// Gauss-Newton on the same costs, which finds their minima.
    pub minima: Runs,
}

/// TS-MGA with 10 and with 30 gradients, in 100 iterations with 90% observed.
pub struct Subspaces {
    pub gamma: u8,
    pub small: Runs,
    pub large: Runs,
}

/// The first analysis at γ = 3, by tabu search and by annealing in varda's default form.
pub struct Guidance {
    pub with_gradients: [Runs; 2],
    pub random_walks: [Runs; 2],
}

/// The printed method, with one open setting changed.
pub struct Variation {
    pub change: &'static str,
    pub gamma: u8,
    pub search: Search,
    pub runs: Runs,
}

impl Plan {
    /// The paper's grid.
    pub fn full(seed: Seed) -> Self {
        Self {
            seed,
            runs: 10,
            percents: vec![70, 90],
            gammas: (1..=7).collect(),
            budgets: BUDGETS.into(),
            coolings: COOLINGS.into(),
            gradients: GRADIENTS.into(),
            varied_gammas: vec![1, 3, 7],
        }
    }

    /// Its corners.
    pub fn quick(seed: Seed) -> Self {
        Self {
            seed,
            runs: 4,
            percents: vec![70],
            gammas: vec![1, 3, 7],
            budgets: vec![100, 300],
            coolings: vec![0.85, 0.95],
            gradients: vec![10, 40],
            varied_gammas: Vec::new(),
        }
    }

    fn truths<T: Real>(&self, network: Network) -> Result<Truths<T>> {
        Truths::new(network, self.runs, self.seed)
    }

    fn networks(&self) -> Vec<Network> {
        let at = |percent| self.gammas.iter().map(move |&gamma| Network::new(percent, gamma));
        self.percents.iter().copied().flat_map(at).collect()
    }

    fn searches(&self) -> Vec<Search> {
        let mut proposals = vec![SingleGradient];
        proposals.extend(self.gradients.iter().copied().map(MultipleGradients));
        let mut searches = Vec::new();
        for (&iterations, &cooling) in self.budgets.iter().zip(&self.coolings) {
            for &proposal in &proposals {
                searches.push(Search::tabu(proposal, iterations));
                searches.push(Search::annealing(proposal, cooling));
            }
        }
        searches
    }

    pub fn cells<T: Real>(&self) -> Result<Vec<Cell>> {
        let searches = self.searches();
        let mut cells = Vec::new();
        for network in self.networks() {
            let truths = self.truths::<T>(network)?;
            cells.extend(trials(searches.len(), &|index| {
                let search = searches[index];
                let printed = truths.search(search, Form::PRINTED, CYCLES)?;
                let default = truths.search(search, Form::DEFAULT, CYCLES)?;
                Ok(Cell { network, search, printed, default })
            })?);
        }
        Ok(cells)
    }

    pub fn references<T: Real>(&self) -> Result<Vec<Reference>> {
        let mut references = Vec::new();
        for network in self.networks() {
            let runs = self.truths::<T>(network)?.gauss_newton(CYCLES)?;
            references.push(Reference { network, runs });
        }
        Ok(references)
    }

    /// The curves of Figure 7, and then those of Figure 8, for each γ and with rising K.
    pub fn descents<T: Real>(&self) -> Result<Vec<Descent>> {
        let proposals = || GRADIENTS.into_iter().map(MultipleGradients);
        let tabu = proposals().map(|proposal| Search::tabu(proposal, DESCENT_LENGTH));
        let annealing = proposals().map(|proposal| Search::annealing(proposal, 0.95));
        let searches: Vec<Search> = tabu.chain(annealing).collect();

        let mut descents = Vec::new();
        for &gamma in &self.gammas {
            let truths = self.truths::<T>(Network::new(70, gamma))?;
            let minima = truths.gauss_newton(1)?;
            for &search in &searches {
                descents.push(Descent {
                    gamma,
                    search,
                    printed: truths.search(search, Form::PRINTED, 1)?,
                    dense: truths.search(search, Form { dense: true, ..Form::PRINTED }, 1)?,
                    shrinking: truths.search(search, Form::SHRINKING, 1)?,
                    minima: minima.clone(),
                });
            }
        }
        Ok(descents)
    }

    /// At γ = 5 and 7, where Table 4 shows the small subspace failing.
    pub fn subspaces<T: Real>(&self, form: Form) -> Result<Vec<Subspaces>> {
        let mut subspaces = Vec::new();
        for gamma in [5, 7] {
            let truths = self.truths::<T>(Network::new(90, gamma))?;
            let run = |k| truths.search(Search::tabu(MultipleGradients(k), 100), form, CYCLES);
            subspaces.push(Subspaces { gamma, small: run(10)?, large: run(30)? });
        }
        Ok(subspaces)
    }

    pub fn guidance<T: Real>(&self) -> Result<Guidance> {
        let truths = self.truths::<T>(Network::new(70, 3))?;
        let tabu = |proposal| truths.search(Search::tabu(proposal, 100), Form::DEFAULT, 1);
        let timed = Form { first_temperature: Form::PRINTED.first_temperature, ..Form::DEFAULT };
        let anneal = |proposal| truths.search(Search::annealing(proposal, 0.9), timed, 1);
        Ok(Guidance {
            with_gradients: [tabu(MultipleGradients(10))?, anneal(SingleGradient)?],
            random_walks: [tabu(RandomWalk)?, anneal(RandomWalk)?],
        })
    }

    /// With K = 20 and 70% observed.
    pub fn variations<T: Real>(&self) -> Result<Vec<Variation>> {
        let tabu = Search::tabu(MultipleGradients(20), 200);
        let annealing = Search::annealing(MultipleGradients(20), 0.9);
        let printed = Form::PRINTED;
        let starting_at = |first| Form { first_temperature: Some(first), ..printed };
        let changes = [
            ("none", tabu, printed),
            ("a dense Π", tabu, Form { dense: true, ..printed }),
            ("radius 1", tabu, Form { radius: 1, ..printed }),
            ("radius 4", tabu, Form { radius: 4, ..printed }),
            ("inflation 1.2", tabu, Form { inflation: 1.2, ..printed }),
            ("shrinking steps", tabu, Form::SHRINKING),
            ("none", annealing, printed),
            ("a first temperature of 1", annealing, starting_at(1.0)),
            ("a first temperature of 1e30", annealing, starting_at(1e30)),
        ];

        let mut variations = Vec::new();
        for &gamma in &self.varied_gammas {
            let network = Network::new(70, gamma);
            let truths = self.truths::<T>(network)?;
            for (change, search, form) in changes {
                let runs = truths.search(search, form, CYCLES)?;
                variations.push(Variation { change, gamma, search, runs });
            }
            let fixed = self.truths::<T>(Network { moving: false, ..network })?;
            let runs = fixed.search(tabu, printed, CYCLES)?;
            variations.push(Variation { change: "a fixed network", gamma, search: tabu, runs });
        }
        Ok(variations)
    }
}

impl Descent {
    /// The mean number of iterations that `runs` take to come within twice the least cost. A run
    /// that is not there after [`DESCENT_LENGTH`] counts as that many.
    pub fn iterations_to_mode(&self, runs: &Runs) -> f64 {
        let mut total = 0;
        for (run, minimum) in runs.iter().zip(self.minima.iter()) {
            let near = 2.0 * minimum.lowest_cost();
            let arrival = run.costs.iter().take(DESCENT_LENGTH).position(|&cost| cost <= near);
            total += arrival.unwrap_or(DESCENT_LENGTH);
        }
        total as f64 / runs.iter().count() as f64
    }
}
