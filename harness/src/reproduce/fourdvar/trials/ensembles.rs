//! The adjoint against the methods that need none.

use super::{arrival, diagonal, has_arrived, swing};
use crate::reproduce::experiment::{range, rms_gap, twin};
use std::ops::ControlFlow;
use varda_core::internal::vector::cast;
use varda_core::{
    Estimate, Filter, Gaussian, Identity, Iteration, Model, Position, Problem, Real, Result,
    Schedule, Seed, Solver, Window,
};
use varda_ensemble::{Centre, EnKf, EnVar, ErrorBars, Letkf, Penalty, Scheme, Update};
use varda_linalg::Geometry;
use varda_models::{Lorenz96, Pendulum};
use varda_optim::{Descent, Stopping};
use varda_variational::FourDVar;

/// The lecture leaves the spread of its iterated ensemble open.
pub const SPREADS: [f64; 3] = [0.2, 0.06, 0.02];

/// How far each form of 4DEnVar ends from the minimum that it aims at, in that minimum's sds.
pub struct Gaps {
    /// Eq. 71, from 4D-Var's.
    pub one_shot: f64,
    /// The lecture's iteration at each of [`SPREADS`], from Levenberg-Marquardt's on the misfit
    /// alone.
    pub printed: Vec<f64>,
    /// varda's default, from 4D-Var's.
    pub default: f64,
}

fn gap_in_sds<T: Real>(found: &Estimate<T>, exact: &Estimate<T>) -> f64 {
    let sd = exact.sd();
    let gap = |i: usize| (found.mean()[i] - exact.mean()[i]).abs() / sd[i].unwrap_or(T::nan());
    let (_, largest) = range((0..sd.len()).map(|i| gap(i).as_f64()));
    largest
}

/// A pendulum that swings far enough to be nonlinear. The lecture's iteration takes `iterations`.
pub fn without_adjoint<T: Real>(iterations: usize, seed: Seed) -> Result<Gaps> {
    let prior = diagonal::<T>(&[1.2, 0.0], &[0.4, 0.4])?;
    let start = prior.mean().to_vec();
    let window = swing(Pendulum::new(2.0)?, 12)?;
    let problem = twin(window.clone(), &cast(&[1.8, 0.3]), 0.05, prior, seed)?;
    let exact = FourDVar::default().solve(&problem)?;

    // ŵ = (ΓᵀR⁻¹Γ + I)⁻¹·ΓᵀR⁻¹·(y − g(x̂)), from new members round x̂, whose mean output stands for
    // g(x̂) (Eq. 70).
    let misfit_alone = Problem::new(window, problem.observations().clone())?.with_start(start)?;
    let best_fit = FourDVar::default().solve(&misfit_alone)?;
    let lecture = EnVar::new(20)
        .with_update(Update::Resampled)
        .with_centre(Centre::Members)
        .with_penalty(Penalty::Constant(1.0))
        .with_error_bars(ErrorBars::Skip)
        .with_stopping(Stopping::after(iterations))
        .with_seed(seed);
    let mut printed = Vec::new();
    for spread in SPREADS {
        printed.push(gap_in_sds(&lecture.with_spread(spread).solve(&misfit_alone)?, &best_fit));
    }

    Ok(Gaps {
        one_shot: gap_in_sds(&EnVar::one_shot(50).with_seed(seed).solve(&problem)?, &exact),
        printed,
        default: gap_in_sds(&EnVar::default().solve(&problem)?, &exact),
    })
}

/// One window of Lorenz-96. A run is one pass of the model, or of its adjoint, over the window.
pub struct RunCounts {
    pub variables: usize,
    /// The runs to come within 0.1% of the lowest cost; infinite if that never happens.
    pub adjoint: f64,
    pub few_members: f64,
    pub member_a_variable: f64,
    /// The RMS errors at the window's end. The filters have a member for each of the adjoint's
    /// runs.
    pub adjoint_error: f64,
    pub etkf_error: f64,
    pub letkf_error: f64,
}

const TIMES: usize = 5;
const NOISE: f64 = 0.5;

pub fn run_counts<T: Real>(variables: usize, seed: Seed) -> Result<RunCounts> {
    let model = Lorenz96::new(variables)?;
    let schedule = Schedule::every(0.05, TIMES)?;
    let all = Identity::new(variables);
    let prior = Gaussian::isotropic(model.spun_up(seed.split(0))?, T::one())?;
    let truth = prior.sample(1, seed.split(1)).into_vec();
    let window = Window::new(model, schedule.clone(), all)?;
    let problem = twin(window.clone(), &truth, NOISE, prior.clone(), seed.split(2))?;

    let adjoint = FourDVar::new(Descent::default()).with_error_bars(false).solve(&problem)?;
    let lowest = adjoint.cost();
    let runs = |estimate: &Estimate<T>| {
        arrival(estimate, lowest).map_or(f64::INFINITY, |at| at.runs as f64)
    };
    let envar = |members: usize| {
        let mut until_there = |at: &Iteration, _: &[T]| {
            if has_arrived(at, lowest) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let solver = EnVar::new(members).with_error_bars(ErrorBars::Skip);
        solver.solve_monitored(&problem, &mut until_there)
    };

    let true_end = window.trajectory(&truth)?.column(TIMES - 1).to_vec();
    let members = runs(&adjoint) as usize;
    let filter_error = |filter: &mut dyn Filter<T, Identity>| -> Result<f64> {
        let mut ensemble = prior.sample(members, seed.split(3));
        for ((from, to), seen) in
            schedule.legs().zip(problem.observations().mean().chunks(variables))
        {
            model.advance_many(ensemble.view_mut(), from, to)?.into_result()?;
            let observations = Gaussian::isotropic(seen.to_vec(), T::of(NOISE))?;
            filter.analyze(ensemble.view_mut(), &all, &observations)?;
        }
        Ok(rms_gap(&ensemble.view().mean(), &true_end))
    };
    let ring = Geometry::Ring(variables as f64);

    Ok(RunCounts {
        variables,
        adjoint: runs(&adjoint),
        few_members: runs(&envar(30)?),
        member_a_variable: runs(&envar(variables)?),
        adjoint_error: rms_gap(window.trajectory(adjoint.mean())?.column(TIMES - 1), &true_end),
        etkf_error: filter_error(&mut EnKf::new(Scheme::Transform))?,
        letkf_error: filter_error(&mut Letkf::new(ring, Position::along_line(variables), 5.0)?)?,
    })
}
