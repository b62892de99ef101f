//! Clocks, memory, and child processes.

use serde_json::Value;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use varda_core::{Error, Result};

pub fn timed<R>(job: impl FnOnce() -> Result<R>) -> Result<(f64, R)> {
    let began = Instant::now();
    job().map(|result| (began.elapsed().as_secs_f64(), result))
}

/// The shortest of 5 runs after a warm-up, as the peers are timed, and the result.
pub fn best(job: &mut dyn FnMut() -> Result<f64>) -> Result<(f64, f64)> {
    let (first, result) = timed(&mut *job)?;
    (0..if first < 2.0 { 5 } else { 2 }).try_fold((f64::INFINITY, result), |(best, _), _| {
        Ok((timed(&mut *job)?.0.min(best), result))
    })
}

/// A process's highest resident memory in MiB, on Linux; NaN elsewhere.
pub fn peak(process: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok())
        .map_or(f64::NAN, |kib: f64| kib / 1024.0)
}

pub fn failed(error: impl std::fmt::Display) -> Error {
    Error::input(
        format!("a benchmark failed: {error}"),
        "See docs/performance.md for what it needs.",
    )
}

/// Runs a program, and returns its seconds and peak memory.
pub fn watch(words: &[String]) -> Result<[f64; 2]> {
    let (began, mut most) = (Instant::now(), f64::NAN);
    let mut child =
        Command::new(&words[0]).args(&words[1..]).stdout(Stdio::null()).spawn().map_err(failed)?;
    loop {
        most = most.max(peak(&child.id().to_string()));
        match child.try_wait().map_err(failed)? {
            Some(status) if status.success() => return Ok([began.elapsed().as_secs_f64(), most]),
            Some(status) => return Err(failed(status)),
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    }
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
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter()
        .collect::<std::result::Result<_, _>>()
        .map_err(failed)
}

/// A list's first three numbers, with NaN for any that is not there.
pub fn numbers(list: &Value) -> [f64; 3] {
    [0, 1, 2].map(|index| list[index].as_f64().unwrap_or(f64::NAN))
}
