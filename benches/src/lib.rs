//! The jobs that varda and its peers both do. Their inputs are the same numbers on both sides.

mod rivals;

use varda_core::internal::vector::{self, cast};
use varda_core::{
    Chain, Differentiable, Gaussian, Identity, Matrix, Model, Position, Problem, Real, Residuals,
    Result, Schedule, Seed, Solver, Window,
};
use varda_ensemble::{
    Cycle, Cycling, EnKf, EnVar, ErrorBars, EsMda, Inflation, Letkf, Penalty, Scores, Update,
};
use varda_formula::{Compiled, Formula, Ode, Scope};
use varda_linalg::Geometry;
use varda_linalg::internal::{LocalBatch, LocalObservation, multiply_into};
use varda_models::Lorenz96;
use varda_optim::{Descent, Stopping};
use varda_variational::FourDVar;

pub use rivals::RIVALS;

/// The manual's code runs as tests here, where every crate is at hand.
#[cfg(doctest)]
#[doc = concat!(include_str!("../../README.md"), include_str!("../../docs/library.md"))]
struct Manual;

/// One run of a job. It returns a number that the peer's run should also give.
pub type Job = Box<dyn FnMut() -> Result<f64>>;

/// Sets up a job at a multiple of its size.
pub type Prepare = fn(usize) -> Result<Job>;

/// Every job, by name.
pub fn jobs<T: Real>() -> [(&'static str, Prepare); 10] {
    [
        ("forecast", forecast::<T>),
        ("gradient", gradient::<T>),
        ("envar", envar::<T>),
        ("etkf_twin", etkf_twin::<T>),
        ("letkf_twin", letkf_twin::<T>),
        ("letkf_lapack", letkf_kernel::<T>),
        ("esmda", esmda::<T>),
        ("lbfgs", lbfgs::<T>),
        ("ode_fit", ode_fit::<T>),
        ("gemm", gemm::<T>),
    ]
}

/// Uniform values with this mean and sd, from the SplitMix64 hash of their index, as peers.py draws them.
pub fn noise<T: Real>(stream: u64, count: usize, mean: f64, sd: f64) -> Vec<T> {
    let value = |index: u64| {
        let mut bits = (index + 1 + (stream << 40)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        T::of(
            mean + sd
                * 12f64.sqrt()
                * (((bits ^ (bits >> 31)) >> 11) as f64 / (1u64 << 53) as f64 - 0.5),
        )
    };
    (0..count as u64).map(value).collect()
}

/// A matrix of [`noise`], column by column.
pub fn noise_matrix<T: Real>(
    stream: u64,
    rows: usize,
    cols: usize,
    mean: f64,
    sd: f64,
) -> Result<Matrix<T>> {
    Matrix::from_vec(noise(stream, rows * cols, mean, sd), rows, cols)
}

fn forecast<T: Real>(scale: usize) -> Result<Job> {
    let (model, start) = (Lorenz96::new(400)?, noise_matrix::<T>(0, 400, 200 * scale, 2.0, 3.0)?);
    let mut members = start.clone();
    Ok(Box::new(move || {
        members.as_mut_slice().copy_from_slice(start.as_slice());
        model.advance_many(members.view_mut(), 0.0, 1.0)?;
        Ok(vector::norm(members.as_slice()).as_f64())
    }))
}

/// Lorenz-96 from the prior N(0, 5²), with every variable observed at each step.
pub fn window_problem<T: Real>(
    size: usize,
    steps: usize,
) -> Result<Problem<T, Window<T, Lorenz96, Identity>>> {
    let window =
        Window::new(Lorenz96::new(size)?, Schedule::every(0.01, steps)?, Identity::new(size))?;
    let problem =
        Problem::new(window, Gaussian::isotropic(noise(1, size * steps, 2.0, 3.0), T::of(0.5))?)?;
    problem
        .with_prior(Gaussian::isotropic(vec![T::zero(); size], T::of(5.0))?)?
        .with_start(noise(0, size, 2.0, 3.0))
}

fn gradient<T: Real>(scale: usize) -> Result<Job> {
    let problem = window_problem::<T>(4000 * scale, 100)?;
    let (mut misfits, mut gradient) = (vec![T::zero(); 101 * problem.size()], problem.start()?);
    Ok(Box::new(move || {
        let residuals = Residuals::new(&problem)?;
        residuals.linearize(residuals.start(), &mut misfits)?.adjoint(&misfits, &mut gradient)?;
        // The gradient by the controls is that by the unknowns, times the prior's sd.
        Ok(vector::half_square(&misfits).as_f64() + vector::norm(&gradient).as_f64() / 5.0)
    }))
}

fn envar<T: Real>(scale: usize) -> Result<Job> {
    let problem = window_problem::<T>(400 * scale, 80)?;
    let method = EnVar::new(200)
        .with_update(Update::Resampled)
        .with_penalty(Penalty::Constant(1e-6))
        .with_error_bars(ErrorBars::Skip)
        .with_stopping(Stopping::after(1));
    Ok(Box::new(move || Ok(method.solve(&problem)?.history()[0].cost)))
}

/// Cycles with their statistics. The result is the error of the tenth analysis.
fn twin<T: Real, F: varda_core::Filter<T, Identity> + 'static>(
    mut filter: F,
    size: usize,
    members: usize,
    count: usize,
) -> Result<Job> {
    let (model, mut state) =
        (Lorenz96::new(size)?.with_time_step(0.05)?, noise::<T>(0, size, 2.0, 3.0));
    let mut first = noise_matrix::<T>(1, size, members, 0.0, 0.1f64.sqrt())?;
    first.columns_mut().for_each(|member| vector::add_scaled(member, T::one(), &state));
    let (mut truth, mut cycles) = (Vec::new(), Vec::new());
    for (index, errors) in noise_matrix::<T>(2, size, count, 0.0, 1.0)?.columns_mut().enumerate() {
        model.advance(&mut state, 0.0, 0.05)?;
        vector::add_scaled(errors, T::one(), &state);
        cycles.push(Cycle::new(
            0.05 * (index + 1) as f64,
            Identity::new(size),
            Gaussian::isotropic(errors.to_vec(), T::one())?,
        ));
        truth.push(state.clone());
    }
    Ok(Box::new(move || {
        let (cycling, mut scores) =
            (Cycling::default().with_inflation(Inflation::Multiplicative(1.02)), Scores::default());
        cycling.run(&model, &mut filter, first.clone().view_mut(), &cycles, |step| {
            scores.record(step, Some(&truth[step.index])).map(std::ops::ControlFlow::Continue)
        })?;
        Ok(scores.errors()[9])
    }))
}

fn etkf_twin<T: Real>(scale: usize) -> Result<Job> {
    twin::<T, _>(EnKf::default(), 40, 24, 1000 * scale)
}

fn letkf_twin<T: Real>(scale: usize) -> Result<Job> {
    // DAPPER's radius of 8 is a taper that reaches 0 at 2 × 1.82 × 8.
    twin::<T, _>(
        Letkf::new(Geometry::Ring((400 * scale) as f64), Position::along_line(400 * scale), 29.12)?,
        400 * scale,
        40,
        10,
    )
}

/// The whole local analysis of a row at each point, on one thread.
fn letkf_kernel<T: Real>(scale: usize) -> Result<Job> {
    let (points, mut table) = (2000 * scale, noise::<T>(0, 2000 * scale * 50 * 41, 0.0, 1.0));
    for row in table.chunks_mut(41) {
        let mean = row[..40].iter().copied().sum::<T>() / T::of(40.0);
        row[..40].iter_mut().for_each(|value| *value -= mean);
    }
    let (seen, prior): (Vec<_>, _) = (
        (0..50 * points).map(|index| LocalObservation { index, weight: 1.0 }).collect(),
        noise::<T>(1, 40 * points, 0.0, 1.0),
    );
    Ok(Box::new(move || {
        let mut rows = prior.clone();
        LocalBatch { members: 40, table: &table, points: seen.chunks(50).zip(rows.chunks_mut(40)) }
            .analyze();
        Ok(vector::norm(&rows).as_f64())
    }))
}

fn esmda<T: Real>(scale: usize) -> Result<Job> {
    let (mut ensemble, predicted) = (
        noise_matrix::<T>(0, 1_000_000 * scale, 100, 0.0, 1.0)?,
        noise_matrix::<T>(1, 10_000, 100, 0.0, 1.0)?,
    );
    let observations = Gaussian::isotropic(vec![T::zero(); 10_000], T::one())?;
    Ok(Box::new(move || {
        EsMda::default().with_seed(Seed::new(1)).update(
            0,
            ensemble.view_mut(),
            predicted.view(),
            &observations,
        )?;
        Ok(f64::NAN)
    }))
}

/// The curvatures of the L-BFGS job.
fn curvatures(size: usize) -> Vec<f64> {
    (0..size).map(|k| 1e4f64.powf(k as f64 / (size - 1) as f64)).collect()
}

fn lbfgs<T: Real>(scale: usize) -> Result<Job> {
    let curvatures: Vec<T> = cast(&curvatures(100_000 * scale));
    Ok(Box::new(move || {
        let mut offsets = curvatures.clone();
        let cost = |x: &[T], gradient: &mut [T]| {
            vector::update(&mut offsets, x, |_, x| x - T::one());
            vector::combine(gradient, &offsets, &curvatures, |offset, curvature| {
                offset * curvature
            });
            vector::dot(gradient, &offsets) * T::of(0.5)
        };
        Ok(Descent::default()
            .with_stopping(Stopping::after(100))
            .minimize(cost, &vec![T::zero(); curvatures.len()])?
            .cost()
            .as_f64()
            .ln())
    }))
}

/// Predators and prey over 21 years. The timed part includes parsing and compiling the equations.
fn ode_fit<T: Real>(scale: usize) -> Result<Job> {
    let forward = move || {
        let parse = |texts: &[&str]| {
            texts.iter().map(|text| Formula::parse(text)).collect::<Result<Vec<_>>>()
        };
        let (names, scope) = (["u", "v", "a", "b", "c", "d"], Scope::default());
        let equations: Vec<_> =
            names.into_iter().zip(parse(&["(a - b * v) * u", "(d * u - c) * v"])?).collect();
        let logs = Compiled::new(&parse(&["log(u)", "log(v)"])?, &names, &[], &scope)?
            .at_all(Vec::new(), 1)?;
        let values = Compiled::new(
            &parse(&["exp(u)", "exp(v)", "exp(a)", "exp(b)", "exp(c)", "exp(d)"])?,
            &names,
            &[],
            &scope,
        )?
        .at_all(Vec::new(), 1)?;
        let years = Schedule::at(0.0, (0..21 * scale).map(|k| k as f64 / scale as f64).collect())?;
        Chain::new::<T>(
            values,
            Window::<T, _, _>::new(Ode::new(&equations, &names[2..], &[], &scope)?, years, logs)?,
        )
    };
    let [truth, median]: [Vec<T>; 2] =
        [[34.0, 5.8, 0.54, 0.027, 0.8, 0.024], [30.0, 4.0, 0.7, 0.03, 0.7, 0.03]]
            .map(|values| cast(&values.map(f64::ln)));
    let mut counts = vec![T::zero(); 42 * scale];
    varda_core::Operator::apply(&forward()?, &truth, &mut counts)?;
    vector::add_scaled(&mut counts, T::one(), &noise(0, 42 * scale, 0.0, 0.25));
    Ok(Box::new(move || {
        let problem = Problem::new(forward()?, Gaussian::isotropic(counts.clone(), T::of(0.25))?)?
            .with_prior(Gaussian::isotropic(median.clone(), T::of(0.5))?)?;
        Ok(FourDVar::default().solve(&problem)?.cost().as_f64())
    }))
}

fn gemm<T: Real>(scale: usize) -> Result<Job> {
    let (left, right) = (
        noise_matrix::<T>(0, 2000 * scale, 2000, 0.0, 1.0)?,
        noise_matrix::<T>(1, 2000, 2000, 0.0, 1.0)?,
    );
    let mut product = left.clone();
    Ok(Box::new(move || {
        multiply_into(left.view(), right.view(), product.view_mut());
        Ok(vector::norm(product.column(0)).as_f64())
    }))
}
