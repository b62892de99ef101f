//! varda against the hardware: threads, precision, size, and the limits of arithmetic and memory.

use crate::measure::{ALL_THREADS, Run};
use crate::{is_chosen, print_header};
use varda_core::Result;

/// 2·n³, with n = 2,000.
const GEMM_OPERATIONS: f64 = 16e9;
/// What the job `copy` reads and writes.
const COPY_BYTES: f64 = 512e6;
/// The cell of a figure that is not measured.
const BLANK: &str = "–";

/// The arithmetic operations that a job needs, or for L-BFGS the bytes that it moves.
fn work(job: &str) -> Option<f64> {
    // A step of Lorenz-96, for each variable.
    let step = 30.0;
    // A local analysis with 40 members: the Gram matrix, and its reduction to tridiagonal form.
    let local = |observations: f64| 41.0 * 42.0 * observations + 4.0 / 3.0 * 40f64.powi(3);

    Some(match job {
        "forecast" => step * 400.0 * 200.0 * 100.0,
        "gradient" => 3.5 * step * 4000.0 * 100.0,
        "envar" => step * 400.0 * 202.0 * 80.0 + 32_400.0 * 200.0 * 201.0,
        "letkf_twin" => 4000.0 * local(59.0),
        "letkf_lapack" => 2000.0 * local(50.0),
        "esmda" => 2e4 * (1e6 + 1.5e4),
        "gemm" => GEMM_OPERATIONS,
        // Each iteration reads every pair twice, and about 16 more vectors.
        "lbfgs" => 100.0 * 56.0 * 8e5,
        _ => return None,
    })
}

/// What this machine does in a second.
struct Limits {
    operations: f64,
    operations_on_one_thread: f64,
    bytes: f64,
}

impl Limits {
    fn measure() -> Result<Self> {
        Ok(Self {
            operations: GEMM_OPERATIONS / Run::of_job("gemm", &[], ALL_THREADS)?.seconds,
            operations_on_one_thread: GEMM_OPERATIONS / Run::of_job("gemm", &[], 1)?.seconds,
            bytes: COPY_BYTES / Run::of_job("copy", &[], 1)?.seconds,
        })
    }

    /// How near a job comes to the limit that binds it.
    fn share(&self, job: &str, seconds: f64) -> String {
        let Some(work) = work(job) else { return BLANK.into() };
        let percent_of = |limit: f64| 100.0 * work / seconds / limit;
        match job {
            "lbfgs" => format!("{:.0}% of a copy", percent_of(self.bytes)),
            "letkf_lapack" => {
                format!("{:.0}% of gemm on one thread", percent_of(self.operations_on_one_thread))
            }
            _ => format!("{:.0}% of gemm", percent_of(self.operations)),
        }
    }
}

/// A job as it is, on one thread, and in `f32`.
struct Variants {
    plain: Run,
    one_thread: Run,
    in_f32: Run,
}

impl Variants {
    /// The three run by turns, and each counts with the best of its three rounds.
    fn measure(job: &str, scale: &str) -> Result<Self> {
        let faster = |best: Run, next: Run| if next.seconds < best.seconds { next } else { best };
        let mut best = Self::round(job, scale)?;
        for _ in 1..3 {
            let next = Self::round(job, scale)?;
            best.plain = faster(best.plain, next.plain);
            best.one_thread = faster(best.one_thread, next.one_thread);
            best.in_f32 = faster(best.in_f32, next.in_f32);
        }
        Ok(best)
    }

    fn round(job: &str, scale: &str) -> Result<Self> {
        Ok(Self {
            plain: Run::of_job(job, &["--scale", scale], ALL_THREADS)?,
            one_thread: Run::of_job(job, &["--scale", scale], 1)?,
            in_f32: Run::of_job(job, &["--scale", scale, "--f32"], ALL_THREADS)?,
        })
    }

    fn gains(&self) -> String {
        let of_threads = self.one_thread.seconds / self.plain.seconds;
        let of_f32 = self.plain.seconds / self.in_f32.seconds;
        format!("{of_threads:.2}, {of_f32:.2}")
    }
}

/// A job at ten times its size.
struct Tenfold {
    plain: Run,
    gains: String,
}

impl Tenfold {
    fn measure(job: &str) -> Result<Self> {
        // These two fill seconds and gigabytes at ten times their size, and are large as they are.
        if matches!(job, "esmda" | "gemm") {
            let plain = Run::of_job(job, &["--scale", "10"], ALL_THREADS)?;
            return Ok(Self { plain, gains: BLANK.into() });
        }
        let variants = Variants::measure(job, "10")?;
        Ok(Self { plain: variants.plain, gains: variants.gains() })
    }
}

/// Prints the machine's limits, and a row for each job.
pub fn scaling(jobs: &[String]) -> Result<()> {
    let limits = Limits::measure()?;
    println!(
        "gemm: {:.0} GFLOP/s, and {:.0} on one thread. A copy: {:.0} GB/s.\n",
        limits.operations / 1e9,
        limits.operations_on_one_thread / 1e9,
        limits.bytes / 1e9
    );

    print_header(&[
        "job",
        "ms",
        "MiB",
        "ms at 10×",
        "MiB at 10×",
        "gain of all threads, of f32",
        "those gains at 10×",
        "share of the limit",
    ]);
    let names = varda_benches::jobs::<f64>().map(|job| job.name);
    for job in names.into_iter().filter(|job| is_chosen(job, jobs)) {
        let usual = Variants::measure(job, "1")?;
        let tenfold = Tenfold::measure(job)?;
        println!(
            "| {job} | {:.1} | {:.0} | {:.0} | {:.0} | {} | {} | {} |",
            1e3 * usual.plain.seconds,
            usual.plain.peak_mib,
            1e3 * tenfold.plain.seconds,
            tenfold.plain.peak_mib,
            usual.gains(),
            tenfold.gains,
            limits.share(job, usual.plain.seconds)
        );
    }
    Ok(())
}
