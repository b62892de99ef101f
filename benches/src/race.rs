//! The comparisons: against the peers, and against the hardware.

use crate::measure::{answers, failed, myself, numbers};
use std::path::Path;
use std::process::Command;
use varda_core::Result;
use varda_core::internal::stats::{median, quantile};

/// A job, its peer, that peer's name if it runs in this program, and how closely their results must agree.
#[rustfmt::skip]
const RACES: [(&str, &str, Option<&str>, Option<f64>); 12] = [
    ("forecast", "JAX", None, Some(1e-9)),
    ("forecast", "a plain loop", Some("forecast_loop"), Some(1e-9)),
    ("gradient", "JAX", None, Some(1e-9)),
    // The step is random, so this compares the cost at the start.
    ("envar", "JAX and numpy", None, Some(1e-9)),
    ("etkf_twin", "DAPPER", None, Some(1e-8)),
    // DAPPER drops observations whose taper is below 0.001.
    ("letkf_twin", "DAPPER", None, Some(1e-3)),
    ("letkf_lapack", "LAPACK, one thread", None, Some(1e-9)),
    ("esmda", "iterative_ensemble_smoother", None, None),
    // The line searches differ, so this compares the logarithm of the last cost.
    ("lbfgs", "scipy", None, Some(0.05)),
    ("lbfgs", "argmin", Some("lbfgs_argmin"), Some(0.05)),
    ("ode_fit", "scipy", None, Some(1e-5)),
    ("gemm", "OpenBLAS", None, Some(1e-9)),
];

/// A job's seconds, result and memory.
fn run(job: &str, options: &[&str], threads: usize) -> Result<[f64; 3]> {
    Ok(numbers(
        &answers(
            myself()?
                .args([job, "--details"])
                .args(options)
                .env("RAYON_NUM_THREADS", threads.to_string()),
        )?[0][job],
    ))
}

fn is_chosen(job: &str, jobs: &[String]) -> bool {
    jobs.is_empty() || jobs.iter().any(|name| name == job)
}

pub fn race(python: &Path, rounds: usize, jobs: &[String]) -> Result<()> {
    println!(
        "| job | peer | peer, ms | varda, ms | ratio | range | results differ by |\n|---|---|---|---|---|---|---|"
    );
    let mut disagree = Vec::new();
    for (job, peer, rival, tolerance) in RACES.into_iter().filter(|race| is_chosen(race.0, jobs)) {
        let theirs = || match rival {
            Some(rival) => run(rival, &[], 0),
            None => {
                let mut command = Command::new(python);
                command
                    .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/peers.py"))
                    .arg(job)
                    .env_remove("OPENBLAS_CORETYPE")
                    .env_remove("OPENBLAS_L2_SIZE");
                Ok(numbers(&answers(&mut command)?[0][job]))
            }
        };
        let pairs =
            (0..rounds).map(|_| Ok([theirs()?, run(job, &[], 0)?])).collect::<Result<Vec<_>>>()?;
        let (ratios, gap): (Vec<f64>, _) = (
            pairs.iter().map(|[theirs, ours]| theirs[0] / ours[0]).collect(),
            (pairs[0][0][1] / pairs[0][1][1] - 1.0).abs(),
        );
        let ([theirs, ours], [low, middle, high]) = (
            [0, 1].map(|side| 1e3 * median(pairs.iter().map(|pair| pair[side][0]))),
            [0.0, 0.5, 1.0].map(|share| quantile(&ratios, share)),
        );
        println!(
            "| {job} | {peer} | {theirs:.0} | {ours:.1} | {middle:.1} | {low:.1} to {high:.1} | {} |",
            tolerance.map_or("random".into(), |_| format!("{gap:.0e}"))
        );
        disagree.extend(tolerance.filter(|tolerance| !(gap <= *tolerance)).map(|_| job));
    }
    if disagree.is_empty() {
        Ok(())
    } else {
        Err(failed(format!("the results differ in {}", disagree.join(", "))))
    }
}

/// The arithmetic operations that a job needs, or for L-BFGS the bytes that it moves.
fn work(job: &str) -> Option<f64> {
    let (step, local) =
        (30.0, |observations: f64| 41.0 * 42.0 * observations + 4.0 / 3.0 * 40f64.powi(3));
    Some(match job {
        "forecast" => step * 400.0 * 200.0 * 100.0,
        "gradient" => 3.5 * step * 4000.0 * 100.0,
        "envar" => step * 400.0 * 202.0 * 80.0 + 32_400.0 * 200.0 * 201.0,
        "letkf_twin" => 4000.0 * local(59.0),
        "letkf_lapack" => 2000.0 * local(50.0),
        "esmda" => 2e4 * (1e6 + 1.5e4),
        "gemm" => 16e9,
        // Each iteration reads every pair twice, and about 16 more vectors.
        "lbfgs" => 100.0 * 56.0 * 8e5,
        _ => return None,
    })
}

/// A job as it is, on one thread, and in `f32`. They run by turns, and each counts with its best round.
fn three_ways(job: &str, scale: &str) -> Result<[[f64; 3]; 3]> {
    let (plain, single) = (["--scale", scale], ["--scale", scale, "--f32"]);
    let rounds = (0..3)
        .map(|_| Ok([run(job, &plain, 0)?, run(job, &plain, 1)?, run(job, &single, 0)?]))
        .collect::<Result<Vec<_>>>()?;
    Ok([0, 1, 2].map(|k| {
        rounds
            .iter()
            .map(|round| round[k])
            .fold(rounds[0][k], |best, next| if next[0] < best[0] { next } else { best })
    }))
}

pub fn scaling(jobs: &[String]) -> Result<()> {
    let (flops, flops_alone, bytes) = (
        16e9 / run("gemm", &[], 0)?[0],
        16e9 / run("gemm", &[], 1)?[0],
        512e6 / run("copy", &[], 1)?[0],
    );
    println!(
        "gemm: {:.0} GFLOP/s, and {:.0} on one thread. A copy: {:.0} GB/s.\n",
        flops / 1e9,
        flops_alone / 1e9,
        bytes / 1e9
    );
    println!(
        "| job | ms | MiB | ms at 10× | MiB at 10× | gain of all threads, of f32 | those gains at 10× | share of the limit |\n|---|---|---|---|---|---|---|---|"
    );
    for (job, _) in varda_benches::jobs::<f64>().into_iter().filter(|job| is_chosen(job.0, jobs)) {
        let [plain, alone, single] = three_ways(job, "1")?;
        // These two fill seconds and gigabytes at ten times their size, and are large as they are.
        let (large, gains) = match job {
            "esmda" | "gemm" => (run(job, &["--scale", "10"], 0)?, "–".into()),
            _ => three_ways(job, "10").map(|[plain, alone, single]| {
                (plain, format!("{:.2}, {:.2}", alone[0] / plain[0], plain[0] / single[0]))
            })?,
        };
        let (limit, name) = match job {
            "lbfgs" => (bytes, "a copy"),
            "letkf_lapack" => (flops_alone, "gemm on one thread"),
            _ => (flops, "gemm"),
        };
        let share = work(job).map_or("–".into(), |work| {
            format!("{:.0}% of {name}", 100.0 * work / plain[0] / limit)
        });
        println!(
            "| {job} | {:.1} | {:.0} | {:.0} | {:.0} | {:.2}, {:.2} | {gains} | {share} |",
            1e3 * plain[0],
            plain[2],
            1e3 * large[0],
            large[2],
            alone[0] / plain[0],
            plain[0] / single[0]
        );
    }
    Ok(())
}
