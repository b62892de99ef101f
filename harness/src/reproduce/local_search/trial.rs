//! One run of a local-search filter on Lorenz-96.

use std::ops::ControlFlow;
use std::time::Instant;
use varda_core::internal::{stats, vector};
use varda_core::{Gaussian, Iteration, Matrix, Real, Result, Schedule, Seed};
use varda_covariance::{ModifiedCholesky, Neighbourhood};
use varda_ensemble::{Cycling, Inflation, ModeFilter, Twin};
use varda_models::{Lorenz96, Pointwise, Response};
use varda_optim::{LeastSquares, LevenbergMarquardt, LocalSearch, Proposal, Stopping};

pub const CYCLES: usize = 20;
const SIZE: usize = 40;
/// The RMS leaves out so many cycles.
const SPIN_UP: usize = 6;

#[derive(Clone, Copy, PartialEq)]
pub enum Search {
    /// With this many iterations.
    Tabu(Proposal, usize),
    /// With this cooling factor.
    Anneal(Proposal, f64),
    /// TS-MGA with this many gradients and 100 iterations, unscaled as in the paper.
    Unscaled(usize),
    GaussNewton,
}

pub struct Trial {
    /// The L2 norm of each cycle's error: infinite after a divergence.
    pub errors: Vec<f64>,
    /// The iterations of the last analysis.
    pub history: Vec<Iteration>,
    pub seconds: f64,
}

impl Trial {
    pub fn error(&self) -> f64 {
        stats::rms(self.errors[SPIN_UP..].iter().copied())
    }
}

/// A truth with its observations, and the first ensemble.
pub struct Data<T> {
    twin: Twin<T, Pointwise>,
    ensemble: Matrix<T>,
    seed: Seed,
}

impl<T: Real> Data<T> {
    pub fn new(percent: usize, gamma: u8, seed: Seed) -> Result<Self> {
        let (model, count) = (Lorenz96::new(SIZE)?, SIZE * percent / 100);
        let errors = Gaussian::isotropic(vec![T::zero(); count], T::of(0.01))?;
        let observe = |cycle| {
            Ok(Some((
                Pointwise::new(
                    SIZE,
                    seed.split(0).split(cycle).stream().choose(count, SIZE),
                    Response::Steepening(gamma),
                )?,
                errors.clone(),
            )))
        };
        let twin = Twin::new(
            &model,
            &model.spun_up(seed.split(1))?,
            &Schedule::every(17.0 / 120.0, CYCLES)?,
            seed.split(2),
            observe,
        )?;
        let members = (0..20)
            .map(|member| model.spun_up(seed.split(3).split(member)))
            .collect::<Result<Vec<_>>>()?;
        Ok(Self { twin, ensemble: Matrix::from_columns(&members)?, seed: seed.split(4) })
    }

    pub fn run(&self, search: Search, cycles: usize) -> Result<Trial> {
        let at_most = |iterations| Stopping::default().with_max_iterations(iterations);
        let search = match search {
            Search::Tabu(proposal, iterations) => {
                LocalSearch::tabu(proposal).with_stopping(at_most(iterations))
            }
            Search::Anneal(proposal, cooling) => LocalSearch::annealing(proposal, cooling),
            Search::Unscaled(gradients) => {
                LocalSearch::tabu(Proposal::MultipleGradients(gradients))
                    .with_scaling(false)
                    .with_stopping(at_most(100))
            }
            Search::GaussNewton => {
                return self.cycle(
                    LevenbergMarquardt::gauss_newton()
                        .with_stopping(at_most(100).with_cost_tolerance(1e-6)),
                    cycles,
                );
            }
        };
        self.cycle(search.with_seed(self.seed.split(0)), cycles)
    }

    fn cycle(&self, minimizer: impl LeastSquares<T>, cycles: usize) -> Result<Trial> {
        let mut filter = ModeFilter::new(ModifiedCholesky::new(Neighbourhood::Ring(2)), minimizer)
            .with_seed(self.seed.split(1));
        let (cycling, model, began, mut errors) = (
            Cycling::default().with_inflation(Inflation::Multiplicative(1.2)),
            Lorenz96::new(SIZE)?,
            Instant::now(),
            Vec::new(),
        );
        // A filter that diverges keeps what it had until then.
        let _ = cycling.run(
            &model,
            &mut filter,
            self.ensemble.clone().view_mut(),
            &self.twin.cycles()[..cycles],
            |step| {
                errors.push(
                    vector::norm(&vector::difference(
                        step.estimate,
                        self.twin.truth().column(step.index),
                    ))
                    .as_f64(),
                );
                Ok(ControlFlow::Continue(()))
            },
        );
        errors.resize(CYCLES, f64::INFINITY);
        Ok(Trial {
            errors,
            history: filter.history().to_vec(),
            seconds: began.elapsed().as_secs_f64() / cycles as f64,
        })
    }
}
