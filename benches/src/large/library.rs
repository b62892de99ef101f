//! Large problems that call the library.

use crate::measure::{Usage, best, failed, timed};
use std::path::Path;
use varda_benches::{noise, noise_matrix, window_problem};
use varda_core::{
    Differentiable, Filter, Gaussian, Identity, Matrix, Operator, Position, Problem, Residuals,
    Result, Schedule, SparseMatrix, Window,
};
use varda_covariance::{BfgsEstimator, Hessian, ModifiedCholesky, Neighbourhood};
use varda_ensemble::{CholeskyEnKf, Letkf, ModeFilter};
use varda_external::{Program, Record};
use varda_io::TableReader;
use varda_linalg::Geometry;
use varda_models::{Lorenz96, Pointwise, Response};
use varda_optim::{DiagonalRule, LocalSearch, Pairs, Proposal, Stopping};

fn once<R>(job: impl FnOnce() -> Result<R>) -> Result<Usage> {
    timed(job).map(Usage::here)
}

pub fn cost(size: usize, with_gradient: bool) -> Result<Usage> {
    let problem = window_problem::<f64>(size, 100)?;
    let residuals = Residuals::new(&problem)?;
    let mut misfits = vec![0.0; residuals.shape().outputs];
    let mut gradient = vec![0.0; size];

    let mut job = || {
        let start = residuals.start();
        if with_gradient {
            residuals.linearize(start, &mut misfits)?.adjoint(&misfits, &mut gradient)?;
        } else {
            residuals.apply(start, &mut misfits)?;
        }
        Ok(0.0)
    };

    // A run is so short that the best of a few would be noisy.
    let mut seconds = f64::INFINITY;
    for _ in 0..20 {
        seconds = seconds.min(best(&mut job)?.seconds);
    }
    Ok(Usage::here(seconds))
}

/// A gradient over a window whose states are too many to keep.
pub fn checkpoints(steps: usize) -> Result<Usage> {
    const SIZE: usize = 100_000;
    const TIMES: usize = 10;
    let model = Lorenz96::new(SIZE)?.with_time_step(1e-4)?;
    let schedule = Schedule::every(1e-5 * steps as f64, TIMES)?;
    let window = Window::new(model, schedule, Identity::new(SIZE))?;

    let mut state = noise(0, SIZE, 2.0, 3.0);
    let mut outputs = vec![0.0; TIMES * SIZE];
    once(|| window.linearize(&state, &mut outputs)?.adjoint(&outputs, &mut state))
}

pub fn enkf_mc(size: usize) -> Result<Usage> {
    sparse_analysis(size, &mut CholeskyEnKf::stochastic(estimator()))
}

pub fn ts_mga(size: usize) -> Result<Usage> {
    let search =
        LocalSearch::tabu(Proposal::MultipleGradients(10)).with_stopping(Stopping::after(100));
    sparse_analysis(size, &mut ModeFilter::new(estimator(), search))
}

fn estimator() -> ModifiedCholesky {
    ModifiedCholesky::new(Neighbourhood::Ring(2))
}

/// 20 members, with 7 variables in 10 observed through a nonlinear response.
fn sparse_analysis(size: usize, filter: &mut dyn Filter<f64, Pointwise>) -> Result<Usage> {
    let observed: Vec<usize> = (0..size).filter(|variable| variable % 10 < 7).collect();
    let observations = Gaussian::isotropic(noise(1, observed.len(), 2.0, 3.0), 0.1)?;
    let ensemble = noise_matrix(0, size, 20, 2.0, 3.0)?;
    let operator = Pointwise::new(size, observed, Response::Steepening(3))?;

    let run = best(&mut || {
        filter.analyze(ensemble.clone().view_mut(), &operator, &observations)?;
        Ok(0.0)
    })?;
    Ok(Usage::here(run.seconds))
}

pub fn last_diag(size: usize) -> Result<Usage> {
    let prior = Gaussian::isotropic(vec![0.0; size], 1.0)?;
    let problem = Problem::new(Identity::new(size), prior.clone())?.with_prior(prior)?;

    // Random steps, each with the change of gradient that a diagonal Hessian gives.
    let curvatures = noise::<f64>(0, size, 5.0, 2.0);
    let mut pairs = Pairs::default();
    for stream in 1..=140 {
        let step = noise::<f64>(stream, size, 0.0, 1.0);
        let change = step.iter().zip(&curvatures).map(|(step, curvature)| step * curvature);
        pairs.push(step.clone(), change.collect())?;
    }

    let hessian = Hessian::at(&problem, &vec![0.0; size])?;
    once(|| BfgsEstimator::new(DiagonalRule::LastDiag).posterior(&hessian, &pairs))
}

/// A square grid, observed at random nodes.
pub fn letkf(points: usize) -> Result<Usage> {
    const MEMBERS: usize = 40;
    // This radius holds 50 observations.
    const RADIUS: f64 = 12.6;
    let side = points.isqrt();
    let positions: Vec<Position> =
        (0..points).map(|node| Position::new((node % side) as f64, (node / side) as f64)).collect();

    // This mean and sd make the noise uniform on [0, 1).
    let nodes: Vec<usize> = noise::<f64>(2, points / 10, 0.5, 12f64.sqrt().recip())
        .into_iter()
        .map(|share| (share * (points - 1) as f64) as usize)
        .collect();
    let places: Vec<Position> = nodes.iter().map(|&node| positions[node]).collect();

    let mut ensemble = noise_matrix::<f64>(0, points, MEMBERS, 0.0, 1.0)?;
    let observations = Gaussian::isotropic(noise(1, nodes.len(), 0.0, 1.0), 1.0)?;
    let mut predicted = Matrix::zeros(nodes.len(), MEMBERS);
    SparseMatrix::from_rows(points, nodes.iter().map(|&node| [(node, 1.0)]))?
        .apply_many(ensemble.view(), predicted.view_mut())?;

    once(|| {
        let filter = Letkf::new(Geometry::Plane, positions, RADIUS)?;
        filter.update(ensemble.view_mut(), predicted.view(), &observations, &places)
    })
}

/// The program does nothing, and its input file is read back as its output.
pub fn overhead(runs: usize) -> Result<Usage> {
    let folder = tempfile::tempdir().map_err(failed)?;
    let read = |folder: &Path, outputs: &mut [f64]| {
        let table = TableReader::default().read(&folder.join("table.csv"))?;
        outputs.copy_from_slice(&table.complete_numbers(0)?);
        Ok(())
    };
    let program = Program::new(&["true"], &["k"], 1, folder.path(), read)?
        .with_template("table.csv", b"y\n{{k}}\n")?
        .with_record(Record::open(folder.path(), b"", 0)?)
        .with_parallel_runs(1);

    once(|| {
        let inputs = noise_matrix::<f64>(0, 1, runs, 0.0, 1.0)?;
        let mut outputs = Matrix::zeros(1, runs);
        program.apply_many(inputs.view(), outputs.view_mut())?.into_result()
    })
}
