//! The `varda` program: cases, reproductions and their reports.

mod cli;
mod folder;
mod init;
mod reproduce;
mod run;
mod terminal;

use clap::{CommandFactory, Parser};
use cli::{Cli, Command};
use std::process::ExitCode;
use varda_core::{Error, ErrorKind, Result};
use varda_external::Cluster;

/// Whether all went well: the fit converged, or no claim failed.
fn run(command: Command, cluster: &Cluster) -> Result<bool> {
    match command {
        Command::Run(options) => run::run(&options, cluster),
        _ if cluster.size() > 1 => Err(Error::input(
            "only `varda run` works on several ranks",
            "Start this command without mpirun.",
        )),
        Command::Check { case } => run::check(&case),
        Command::Init { kind, folder } => init::write(&kind, &folder).map(|()| true),
        Command::Reproduce(options) => reproduce::run(&options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "varda", &mut script);
            terminal::say(&String::from_utf8_lossy(&script));
            Ok(true)
        }
    }
}

/// Prints an error, and gives its exit code.
fn complain(error: &Error) -> u8 {
    eprintln!("error: {error}");
    match error.kind() {
        ErrorKind::Run | ErrorKind::Numerical => 1,
        ErrorKind::Interrupted => 130,
        _ => 2,
    }
}

/// Runs the program with the arguments of this process.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let cluster = match Cluster::join() {
        Ok(cluster) => cluster,
        Err(error) => return complain(&error).into(),
    };
    match run(command, &cluster) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        // The other ranks may be waiting for this one.
        Err(error) if cluster.size() > 1 => cluster.abort(complain(&error)),
        Err(error) => complain(&error).into(),
    }
}
