//! varda against its peers.

use crate::measure::{ALL_THREADS, Run, failed};
use crate::{is_chosen, print_header};
use std::path::Path;
use std::process::Command;
use varda_core::Result;
use varda_core::internal::stats::{median, quantile};

struct Race {
    job: &'static str,
    peer: &'static str,
    /// The peer's job in this program. Without one, peers.py runs it.
    rival: Option<&'static str>,
    /// The relative gap that the two results may have. Random results have none.
    tolerance: Option<f64>,
}

const RACES: [Race; 12] = [
    Race::new("forecast", "JAX").within(1e-9),
    Race::new("forecast", "a plain loop").run_by("forecast_loop").within(1e-9),
    Race::new("gradient", "JAX").within(1e-9),
    // The step is random, so this compares the cost at the start.
    Race::new("envar", "JAX and numpy").within(1e-9),
    Race::new("etkf_twin", "DAPPER").within(1e-8),
    // DAPPER drops observations whose taper is below 0.001.
    Race::new("letkf_twin", "DAPPER").within(1e-3),
    Race::new("letkf_lapack", "LAPACK, one thread").within(1e-9),
    Race::new("esmda", "iterative_ensemble_smoother"),
    // The line searches differ, so this compares the logarithm of the last cost.
    Race::new("lbfgs", "scipy").within(0.05),
    Race::new("lbfgs", "argmin").run_by("lbfgs_argmin").within(0.05),
    Race::new("ode_fit", "scipy").within(1e-5),
    Race::new("gemm", "OpenBLAS").within(1e-9),
];

/// One turn of each side.
struct Round {
    theirs: Run,
    ours: Run,
}

impl Round {
    fn relative_gap(&self) -> f64 {
        (self.theirs.result / self.ours.result - 1.0).abs()
    }
}

impl Race {
    const fn new(job: &'static str, peer: &'static str) -> Self {
        Self { job, peer, rival: None, tolerance: None }
    }

    const fn run_by(self, rival: &'static str) -> Self {
        Self { rival: Some(rival), ..self }
    }

    const fn within(self, tolerance: f64) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    fn round(&self, python: &Path) -> Result<Round> {
        let theirs = match self.rival {
            Some(rival) => Run::of_job(rival, &[], ALL_THREADS)?,
            None => run_in_python(python, self.job)?,
        };
        let ours = Run::of_job(self.job, &[], ALL_THREADS)?;
        Ok(Round { theirs, ours })
    }

    fn agrees(&self, round: &Round) -> bool {
        self.tolerance.is_none_or(|tolerance| round.relative_gap() <= tolerance)
    }

    fn print_row(&self, rounds: &[Round]) {
        let Self { job, peer, .. } = self;
        let their_ms = 1e3 * median(rounds.iter().map(|round| round.theirs.seconds));
        let our_ms = 1e3 * median(rounds.iter().map(|round| round.ours.seconds));

        let ratios: Vec<f64> =
            rounds.iter().map(|round| round.theirs.seconds / round.ours.seconds).collect();
        let ratio = quantile(&ratios, 0.5);
        let range = format!("{:.1} to {:.1}", quantile(&ratios, 0.0), quantile(&ratios, 1.0));

        let gap = match self.tolerance {
            Some(_) => format!("{:.0e}", rounds[0].relative_gap()),
            None => "random".into(),
        };
        println!("| {job} | {peer} | {their_ms:.0} | {our_ms:.1} | {ratio:.1} | {range} | {gap} |");
    }
}

fn run_in_python(python: &Path, job: &str) -> Result<Run> {
    let mut command = Command::new(python);
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/peers.py")).arg(job);

    // OpenBLAS is left to choose its kernels for this processor.
    command.env_remove("OPENBLAS_CORETYPE").env_remove("OPENBLAS_L2_SIZE");
    Run::of_command(&mut command, job)
}

/// Prints the table of the race, and fails if a peer's result differs from varda's.
pub fn race(python: &Path, round_count: usize, jobs: &[String]) -> Result<()> {
    print_header(&["job", "peer", "peer, ms", "varda, ms", "ratio", "range", "results differ by"]);

    let mut differing = Vec::new();
    for race in RACES.iter().filter(|race| is_chosen(race.job, jobs)) {
        let rounds = (0..round_count).map(|_| race.round(python)).collect::<Result<Vec<_>>>()?;
        race.print_row(&rounds);
        if !race.agrees(&rounds[0]) {
            differing.push(race.job);
        }
    }

    if !differing.is_empty() {
        return Err(failed(format!("the results differ in {}", differing.join(", "))));
    }
    Ok(())
}
