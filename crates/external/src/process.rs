//! One child process: its logs, its time limit and its end.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use varda_core::{Error, ErrorKind, Result};

const OUTPUT_LOG: &str = "stdout.log";
const ERROR_LOG: &str = "stderr.log";

pub(crate) fn interrupted() -> Error {
    Error::new(
        ErrorKind::Interrupted,
        "the run was interrupted",
        "Finished model runs are recorded: resume to go on.",
    )
}

/// Runs `words` in `folder`, with no shell. Whatever it started ends with it.
pub(crate) fn run(
    words: &[String],
    folder: &Path,
    timeout: Option<Duration>,
    stop: &AtomicBool,
) -> Result<()> {
    let mut child = start(words, folder)?;
    let outcome = wait(&mut child, folder, timeout, stop);
    end(&mut child);
    outcome
}

/// Starts the program in a process group of its own, with its output going to the logs.
fn start(words: &[String], folder: &Path) -> Result<Child> {
    let log = |name: &str| {
        let path = folder.join(name);
        File::create(&path).map_err(|error| Error::io("write", &path, &error))
    };
    // A program such as ./model is the copy in the run's folder.
    let name = &words[0];
    let program = if name.contains('/') { folder.join(name) } else { name.into() };

    let mut command = Command::new(program);
    command
        .args(&words[1..])
        .current_dir(folder)
        .stdin(Stdio::null())
        .stdout(log(OUTPUT_LOG)?)
        .stderr(log(ERROR_LOG)?);
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(&mut command, 0);

    spawn(&mut command).map_err(|error| {
        let remedy = "Name a program on the PATH, or an executable among the copied files as \
                      ./name. Give each argument as its own word.";
        Error::input(format!("cannot start \"{name}\": {error}"), remedy)
    })
}

/// Waits until the program ends, its time is up, or `stop` is set.
fn wait(
    child: &mut Child,
    folder: &Path,
    timeout: Option<Duration>,
    stop: &AtomicBool,
) -> Result<()> {
    let began = Instant::now();
    loop {
        let status = child.try_wait();
        if stop.load(Ordering::Relaxed) {
            return Err(interrupted());
        }
        match status.map_err(|error| Error::io("wait for the program in", folder, &error))? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(Error::run(format!("the program ended with {status}"))),
            None => {}
        }
        if let Some(limit) = timeout
            && began.elapsed() > limit
        {
            let cause = format!("the program was still running at its time limit of {limit:?}");
            return Err(Error::run(cause));
        }

        // A short run is looked at more often, so that the pauses add little to it.
        let pause = began.elapsed() / 20;
        std::thread::sleep(pause.clamp(Duration::from_micros(100), Duration::from_millis(5)));
    }
}

/// An executable that was just copied counts as busy while another thread's new child still holds
/// it open.
fn spawn(command: &mut Command) -> std::io::Result<Child> {
    for _ in 0..200 {
        match command.spawn() {
            Err(error) if error.kind() == std::io::ErrorKind::ExecutableFileBusy => {
                std::thread::sleep(Duration::from_millis(5))
            }
            outcome => return outcome,
        }
    }
    command.spawn()
}

/// Errors here only say that the processes have ended already.
fn end(child: &mut Child) {
    #[cfg(unix)]
    let _ = rustix::process::kill_process_group(
        rustix::process::Pid::from_child(child),
        rustix::process::Signal::KILL,
    );
    let _ = child.kill();
    let _ = child.wait();
}

/// Up to the last `length` bytes of a file.
fn tail(path: &Path, length: u64) -> std::io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(length)))?;
    let mut bytes = Vec::new();
    file.take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The last lines of the error output in `folder`, each on a line of its own and indented.
pub(crate) fn last_words(folder: &Path) -> String {
    let bytes = tail(&folder.join(ERROR_LOG), 2000).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(8)..]
        .iter()
        .map(|line| format!("\n  | {}", line.replace(char::is_control, " ")))
        .collect()
}
