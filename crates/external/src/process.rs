//! One child process: its logs, its time limit and its end.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use varda_core::{Error, ErrorKind, Result};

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
    let log = |name: &str| {
        File::create(folder.join(name))
            .map_err(|error| Error::io("write", &folder.join(name), &error))
    };
    // A program such as ./model is the copy in the run's folder.
    let program =
        if words[0].contains('/') { folder.join(&words[0]) } else { words[0].as_str().into() };
    let mut command = Command::new(program);
    command
        .args(&words[1..])
        .current_dir(folder)
        .stdin(Stdio::null())
        .stdout(log("stdout.log")?)
        .stderr(log(ERROR_LOG)?);
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(&mut command, 0);
    let mut child = spawn(&mut command).map_err(|error| {
        Error::input(format!("cannot start \"{}\": {error}", words[0]), "Name a program on the PATH, or an executable among the copied files as ./name. Give each argument as its own word.")
    })?;
    let began = Instant::now();
    let outcome = loop {
        match child.try_wait() {
            _ if stop.load(Ordering::Relaxed) => break Err(interrupted()),
            Ok(Some(status)) if status.success() => break Ok(()),
            Ok(Some(status)) => break Err(Error::run(format!("the program ended with {status}"))),
            Ok(None) if timeout.is_some_and(|limit| began.elapsed() > limit) => {
                break Err(Error::run(format!(
                    "the program was still running at its time limit of {:?}",
                    timeout.unwrap_or_default()
                )));
            }
            Ok(None) => std::thread::sleep(
                (began.elapsed() / 20).clamp(Duration::from_micros(100), Duration::from_millis(5)),
            ),
            Err(error) => break Err(Error::io("wait for the program in", folder, &error)),
        }
    };
    end(&mut child);
    outcome
}

/// An executable that was just copied counts as busy while another thread's new child still holds it open.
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

/// The last lines of the error output in `folder`, each on a line of its own and indented.
pub(crate) fn last_words(folder: &Path) -> String {
    let mut bytes = Vec::new();
    let _ = File::open(folder.join(ERROR_LOG)).and_then(|mut file| {
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(2000)))?;
        file.take(2000).read_to_end(&mut bytes)
    });
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(8)..]
        .iter()
        .map(|line| format!("\n  | {}", line.replace(char::is_control, " ")))
        .collect()
}
