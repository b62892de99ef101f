//! Clocks, memory, and child processes.

use serde_json::{Value, json};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use varda_core::{Error, Result};

/// The number of threads that stands for all of them.
pub const ALL_THREADS: usize = 0;

/// What a piece of work took.
#[derive(Clone, Copy)]
pub struct Usage {
    pub seconds: f64,
    pub peak_mib: f64,
}

impl Usage {
    /// Work that was done in this process.
    pub fn here(seconds: f64) -> Self {
        Self { seconds, peak_mib: peak_mib("self") }
    }

    pub fn to_json(self) -> Value {
        json!([self.seconds, self.peak_mib])
    }

    pub fn from_json(list: &Value) -> Self {
        Self { seconds: number(&list[0]), peak_mib: number(&list[1]) }
    }
}

/// What a job took, and the number that it gave.
#[derive(Clone, Copy)]
pub struct Run {
    pub seconds: f64,
    pub result: f64,
    pub peak_mib: f64,
}

impl Run {
    pub fn to_json(self) -> Value {
        json!([self.seconds, self.result, self.peak_mib])
    }

    /// Runs a command that prints `{job: [seconds, result, peak MiB]}`. The peers give no memory.
    pub fn of_command(command: &mut Command, job: &str) -> Result<Self> {
        let printed = answers(command)?;
        let list = &printed[0][job];
        Ok(Self { seconds: number(&list[0]), result: number(&list[1]), peak_mib: number(&list[2]) })
    }

    /// Runs one of this program's jobs in a process of its own.
    pub fn of_job(job: &str, options: &[&str], threads: usize) -> Result<Self> {
        let mut command = myself()?;
        command.args([job, "--details"]).args(options);
        command.env("RAYON_NUM_THREADS", threads.to_string());
        Self::of_command(&mut command, job)
    }
}

/// JSON has no NaN, and holds null in its place.
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

/// The seconds that one run takes.
pub fn timed<R>(job: impl FnOnce() -> Result<R>) -> Result<f64> {
    let began = Instant::now();
    job()?;
    Ok(began.elapsed().as_secs_f64())
}

/// The shortest of 5 runs after a warm-up (2 of a slow job), as the peers are timed.
pub fn best(job: &mut dyn FnMut() -> Result<f64>) -> Result<Run> {
    let began = Instant::now();
    let result = job()?;
    let repeats = if began.elapsed() < Duration::from_secs(2) { 5 } else { 2 };

    let mut seconds = f64::INFINITY;
    for _ in 0..repeats {
        seconds = seconds.min(timed(&mut *job)?);
    }
    Ok(Run { seconds, result, peak_mib: peak_mib("self") })
}

/// A process's highest resident memory, on Linux; NaN elsewhere.
fn peak_mib(process: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let Some(amount) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) else {
        return f64::NAN;
    };
    let kib = amount.trim_end_matches("kB").trim().parse().unwrap_or(f64::NAN);
    kib / 1024.0
}

pub fn failed(error: impl std::fmt::Display) -> Error {
    let cause = format!("a benchmark failed: {error}");
    Error::input(cause, "See docs/performance.md for what it needs.")
}

/// Runs a program, and reads its memory every 2 ms: the figure is gone once it has ended.
pub fn watch(words: &[String]) -> Result<Usage> {
    let began = Instant::now();
    let mut child =
        Command::new(&words[0]).args(&words[1..]).stdout(Stdio::null()).spawn().map_err(failed)?;

    let mut highest = f64::NAN;
    loop {
        highest = highest.max(peak_mib(&child.id().to_string()));
        match child.try_wait().map_err(failed)? {
            Some(status) if status.success() => break,
            Some(status) => return Err(failed(status)),
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    }
    Ok(Usage { seconds: began.elapsed().as_secs_f64(), peak_mib: highest })
}

/// This program again, so that each measurement has its own memory and threads.
pub fn myself() -> Result<Command> {
    std::env::current_exe().map(Command::new).map_err(failed)
}

/// Each JSON value that a command prints.
pub fn answers(command: &mut Command) -> Result<Vec<Value>> {
    let output = command.output().map_err(failed)?;
    if !output.status.success() {
        return Err(failed(String::from_utf8_lossy(&output.stderr)));
    }
    let values = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    values.map(|value| value.map_err(failed)).collect()
}
