//! Large problems, each in a process of its own.

use crate::measure::{answers, best, failed, myself, numbers, peak, timed, watch};
use std::fmt::Write;
use std::path::Path;
use varda_benches::{noise, noise_matrix, window_problem};
use varda_core::{
    Differentiable, Filter, Gaussian, Identity, Matrix, Operator, Position, Problem, Result,
    Schedule, SparseMatrix, Window,
};
use varda_covariance::{BfgsEstimator, Hessian, ModifiedCholesky, Neighbourhood};
use varda_ensemble::{CholeskyEnKf, Letkf, ModeFilter};
use varda_external::{Program, Record};
use varda_models::{Lorenz96, Pointwise, Response};
use varda_optim::{DiagonalRule, LocalSearch, Pairs, Proposal, Stopping};

/// Runs at a size, and returns its seconds and its memory in MiB.
type Large = fn(usize) -> Result<[f64; 2]>;

#[rustfmt::skip]
const ALL: [(&str, &str, &[usize], Large); 11] = [
    ("forward", "a cost: variables, over 100 steps", &[4000], |size| cost_and_gradient(size, false)),
    ("adjoint", "that cost with its gradient", &[4000], |size| cost_and_gradient(size, true)),
    ("checkpoints", "a gradient of 100,000 variables: steps", &[10_000], checkpoints),
    ("enkf-mc", "an EnKF-MC analysis with 20 members: variables", &[10_000, 100_000], |size| sparse(size, &mut CholeskyEnKf::stochastic(estimator()))),
    ("ts-mga", "a TS-MGA analysis, K = 10, 100 iterations: variables", &[10_000, 100_000], |size| sparse(size, &mut ModeFilter::new(estimator(), LocalSearch::tabu(Proposal::MultipleGradients(10)).with_stopping(Stopping::after(100))))),
    ("last-diag", "a LAST_DIAG cycle with 140 pairs: unknowns", &[39_744], last_diag),
    ("letkf", "an LETKF analysis, 40 members, an observation for 10 points: points", &[100_000, 1_000_000], letkf),
    ("overhead", "recorded runs of a program that does nothing, one at a time: runs", &[1000], overhead),
    ("formula-rows", "varda run, a formula case: rows", &[100_000, 1_000_000], |size| rows(size, FORMULA)),
    ("ode-rows", "varda run, an ode case: rows", &[100_000, 1_000_000], |size| rows(size, ODE)),
    ("ranks", "varda run, 1,000,000 points and 40 members, the largest rank: ranks", &[1, 2, 3], ranks),
];

pub fn all(names: &[String]) -> Result<()> {
    println!("| problem | size | seconds | peak MiB |\n|---|---|---|---|");
    for (name, words, sizes, _) in
        ALL.iter().filter(|large| names.is_empty() || names.iter().any(|name| name == large.0))
    {
        for size in *sizes {
            let [seconds, memory, _] =
                numbers(&answers(myself()?.args(["one", name, &size.to_string()]))?[0]);
            println!(
                "| {words} | {size} | {seconds:.*} | {memory:.0} |",
                if seconds < 0.1 { 4 } else { 2 }
            );
        }
    }
    Ok(())
}

pub fn one(name: &str, size: usize) -> Result<()> {
    println!(
        "{}",
        serde_json::json!(ALL.iter().find(|large| large.0 == name).ok_or_else(|| failed(name))?.3(
            size
        )?)
    );
    Ok(())
}

fn here(job: impl FnOnce() -> Result<()>) -> Result<[f64; 2]> {
    Ok([timed(job)?.0, peak("self")])
}

fn cost_and_gradient(size: usize, adjoint: bool) -> Result<[f64; 2]> {
    let problem = window_problem::<f64>(size, 100)?;
    let residuals = varda_core::Residuals::new(&problem)?;
    let (mut misfits, mut gradient) = (vec![0.0; residuals.shape().outputs], vec![0.0; size]);
    let mut job = || match adjoint {
        true => residuals
            .linearize(residuals.start(), &mut misfits)?
            .adjoint(&misfits, &mut gradient)
            .map(|()| 0.0),
        false => residuals.apply(residuals.start(), &mut misfits).map(|()| 0.0),
    };
    Ok([
        (0..20)
            .try_fold(f64::INFINITY, |least, _| best(&mut job).map(|found| least.min(found.0)))?,
        peak("self"),
    ])
}

fn checkpoints(steps: usize) -> Result<[f64; 2]> {
    let window = Window::new(
        Lorenz96::new(100_000)?.with_time_step(1e-4)?,
        Schedule::every(1e-5 * steps as f64, 10)?,
        Identity::new(100_000),
    )?;
    let (mut x, mut y) = (noise(0, 100_000, 2.0, 3.0), vec![0.0; 1_000_000]);
    here(|| window.linearize(&x, &mut y)?.adjoint(&y, &mut x))
}

fn estimator() -> ModifiedCholesky {
    ModifiedCholesky::new(Neighbourhood::Ring(2))
}

fn sparse(size: usize, filter: &mut dyn Filter<f64, Pointwise>) -> Result<[f64; 2]> {
    let seen: Vec<usize> = (0..size).filter(|k| k % 10 < 7).collect();
    let (observations, ensemble) = (
        Gaussian::isotropic(noise(1, seen.len(), 2.0, 3.0), 0.1)?,
        noise_matrix(0, size, 20, 2.0, 3.0)?,
    );
    let operator = Pointwise::new(size, seen, Response::Steepening(3))?;
    Ok([
        best(&mut || {
            filter.analyze(ensemble.clone().view_mut(), &operator, &observations).map(|()| 0.0)
        })?
        .0,
        peak("self"),
    ])
}

fn last_diag(size: usize) -> Result<[f64; 2]> {
    let (prior, mut pairs) = (Gaussian::isotropic(vec![0.0; size], 1.0)?, Pairs::default());
    let (problem, curvatures) = (
        Problem::new(Identity::new(size), prior.clone())?.with_prior(prior)?,
        noise::<f64>(0, size, 5.0, 2.0),
    );
    for step in (1..=140).map(|stream| noise::<f64>(stream, size, 0.0, 1.0)) {
        pairs.push(
            step.clone(),
            step.iter().zip(&curvatures).map(|(step, curvature)| step * curvature).collect(),
        )?;
    }
    let hessian = Hessian::at(&problem, &vec![0.0; size])?;
    here(|| BfgsEstimator::new(DiagonalRule::LastDiag).posterior(&hessian, &pairs).map(drop))
}

fn letkf(points: usize) -> Result<[f64; 2]> {
    let side = (points as f64).sqrt() as usize;
    let positions: Vec<Position> =
        (0..points).map(|k| Position::new((k % side) as f64, (k / side) as f64)).collect();
    let nodes: Vec<usize> = noise::<f64>(2, points / 10, 0.5, 12f64.sqrt().recip())
        .into_iter()
        .map(|share| (share * (points - 1) as f64) as usize)
        .collect();
    let (places, mut ensemble): (Vec<_>, _) = (
        nodes.iter().map(|&node| positions[node]).collect(),
        noise_matrix::<f64>(0, points, 40, 0.0, 1.0)?,
    );
    let (observations, mut predicted) = (
        Gaussian::isotropic(noise(1, nodes.len(), 0.0, 1.0), 1.0)?,
        Matrix::zeros(nodes.len(), 40),
    );
    SparseMatrix::from_rows(points, nodes.iter().map(|&node| [(node, 1.0)]))?
        .apply_many(ensemble.view(), predicted.view_mut())?;
    // This radius holds 50 observations.
    here(|| {
        Letkf::new(varda_linalg::Geometry::Plane, positions, 12.6)?.update(
            ensemble.view_mut(),
            predicted.view(),
            &observations,
            &places,
        )
    })
}

fn overhead(runs: usize) -> Result<[f64; 2]> {
    let folder = tempfile::tempdir().map_err(failed)?;
    let read = |folder: &Path, y: &mut [f64]| {
        varda_io::TableReader::default()
            .read(&folder.join("table.csv"))?
            .complete_numbers(0)
            .map(|values| y.copy_from_slice(&values))
    };
    let program = Program::new(&["true"], &["k"], 1, folder.path(), read)?
        .with_template("table.csv", b"y\n{{k}}\n")?
        .with_record(Record::open(folder.path(), b"", 0)?)
        .with_parallel_runs(1);
    here(|| {
        program
            .apply_many(
                noise_matrix::<f64>(0, 1, runs, 0.0, 1.0)?.view(),
                Matrix::zeros(1, runs).view_mut(),
            )?
            .into_result()
    })
}

const FORMULA: &str = "model.kind = 'formula'\nunknowns = { k = { start = 1 }, y = { start = 3 } }\nobservations = { file = 'data.csv', columns.y = { equals = 'y * exp(-k * t)', sd = 0.1 } }";
const ODE: &str = "model = { kind = 'ode', equations.y = '-k * y' }\nunknowns = { k = { start = 1 }, y = { start = 3 } }\nobservations = { file = 'data.csv', time = 't', columns.y = { equals = 'y', sd = 0.1 } }";

/// Writes a case with its data, and returns the words that run it.
fn case(folder: &Path, text: &str, data: &str) -> Result<Vec<String>> {
    std::fs::write(folder.join("case.toml"), text)
        .and_then(|()| std::fs::write(folder.join("data.csv"), data))
        .map_err(failed)?;
    let varda = std::env::current_exe().map_err(failed)?.with_file_name("varda");
    Ok([varda, "run".into(), folder.join("case.toml"), "--out".into(), folder.join("out")]
        .map(|word| word.display().to_string())
        .to_vec())
}

fn rows(count: usize, text: &str) -> Result<[f64; 2]> {
    let (folder, mut data) = (tempfile::tempdir().map_err(failed)?, "t,y\n".to_string());
    for (row, error) in noise::<f64>(0, count, 0.0, 0.1).into_iter().enumerate() {
        let time = 5.0 * row as f64 / count as f64;
        writeln!(data, "{time},{:.5}", 4.0 * (-0.7 * time).exp() + error).map_err(failed)?;
    }
    watch(&case(folder.path(), text, &data)?)
}

/// Needs `varda` built with the `mpi` feature, and mpirun.
fn ranks(count: usize) -> Result<[f64; 2]> {
    const CASE: &str = "model.kind = 'field'\nmethod.radius_km = 200\nprior = { file = 'prior.nc', variables = ['v'], member_dimension = 'member' }\nobservations = { file = 'data.csv', longitude = 'x', latitude = 'y', columns.v = { equals = 'v', sd = 1 } }";
    let (folder, axis) = (
        tempfile::tempdir().map_err(failed)?,
        (0..1000).map(|k| 0.05 * f64::from(k)).collect::<Vec<_>>(),
    );
    let (fields, prior) = (
        varda_io::Fields::on_grid(axis.clone(), axis, &["v"], 40)?,
        folder.path().join("prior.nc"),
    );
    fields.create(&prior)?;
    fields.write(&prior, 0..1000, noise_matrix(0, 1_000_000, 40, 0.0, 1.0)?.view())?;
    let data: String = noise::<f64>(1, 20_000, 25.0, 14.0)
        .chunks(2)
        .map(|at| format!("{},{},0.5\n", at[0], at[1]))
        .collect();
    let words = [
        case(folder.path(), CASE, &format!("x,y,v\n{data}"))?,
        vec!["--threads".into(), "1".into()],
    ]
    .concat();
    let mut mpirun = std::process::Command::new("mpirun");
    let each = answers(
        mpirun
            .args(["--oversubscribe", "--bind-to", "none", "-n", &count.to_string()])
            .arg(myself()?.get_program())
            .arg("watch")
            .args(words),
    )?;
    Ok([0, 1].map(|part| each.iter().map(|rank| numbers(rank)[part]).fold(0.0, f64::max)))
}
