//! Incremental 4D-Var, with and without a limited-memory preconditioner for its inner loops.

use crate::reproduce::experiment::{trials, twin};
use std::ops::ControlFlow;
use varda_core::internal::stats::median;
use varda_core::{Gaussian, Iteration, Real, Result, Schedule, Seed, Solver, Window};
use varda_models::{Lorenz96, Pointwise, Response};
use varda_optim::{DiagonalRule, LimitedMemory};
use varda_variational::FourDVar;

pub const OUTER_LOOPS: usize = 5;
const VARIABLES: usize = 60;
/// The runs of an outer loop outside its inner one, which takes a tangent and an adjoint an
/// iteration.
const OVERHEAD: f64 = 4.0;

/// Medians over the twins.
pub struct InnerLoops {
    /// The iterations of each inner loop. Each ends at a residual of 1% of the gradient.
    pub iterations: Vec<f64>,
    /// The cost after the last.
    pub cost: f64,
}

impl InnerLoops {
    pub fn total(&self) -> f64 {
        self.iterations.iter().sum()
    }
}

/// Five twins of Lorenz-96, with every second variable observed at 6 times.
pub fn count<T: Real>(memory: Option<LimitedMemory>, seed: Seed) -> Result<InnerLoops> {
    let model = Lorenz96::new(VARIABLES)?;
    let seen = Pointwise::new(VARIABLES, (0..VARIABLES).step_by(2).collect(), Response::Linear)?;
    let window = Window::new(model, Schedule::every(0.05, 6)?, seen)?;
    let mut solver = FourDVar::incremental(200).with_error_bars(false);
    if let Some(memory) = memory {
        solver = solver.with_preconditioner(memory);
    }

    let histories = trials(5, &|trial| {
        let seed = seed.split(trial);
        let prior = Gaussian::isotropic(model.spun_up(seed.split(0))?, T::of(0.5))?;
        let truth = prior.sample(1, seed.split(1)).into_vec();
        let problem = twin(window.clone(), &truth, 0.1, prior, seed.split(2))?;
        let mut enough = |at: &Iteration, _: &[T]| {
            if at.index < OUTER_LOOPS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        Ok(solver.solve_monitored(&problem, &mut enough)?.history().to_vec())
    })?;

    // A solve that has converged takes no further iterations.
    let in_loop = |history: &[Iteration], outer: usize| match history.get(outer..outer + 2) {
        Some([before, after]) => ((after.runs - before.runs) as f64 - OVERHEAD) / 2.0,
        _ => 0.0,
    };
    let typical = |outer| median(histories.iter().map(|history| in_loop(history, outer)));
    Ok(InnerLoops {
        iterations: (0..OUTER_LOOPS).map(typical).collect(),
        cost: median(histories.iter().filter_map(|history| Some(history.last()?.cost))),
    })
}

/// The preconditioner round each of two diagonals, with the same number of pairs.
pub struct Memories {
    pub pairs: usize,
    /// Oren and Spedicato's scalar.
    pub scalar: InnerLoops,
    /// LAST_DIAG_CYC, which Bousserez et al. (2015) propose for it.
    pub cycled: InnerLoops,
}

pub fn memories<T: Real>(pairs: usize, seed: Seed) -> Result<Memories> {
    let scalar = LimitedMemory::new(pairs);
    let cycled = scalar.with_diagonal(DiagonalRule::LastDiag, 60);
    Ok(Memories {
        pairs,
        scalar: count::<T>(Some(scalar), seed)?,
        cycled: count::<T>(Some(cycled), seed)?,
    })
}
