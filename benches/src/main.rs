//! Times varda's jobs, races them against the peers, and measures how they scale.

mod large;
mod measure;
mod race;

use clap::{Parser, Subcommand};
use serde_json::{Map, json};
use std::path::PathBuf;
use varda_core::{Error, Result};

#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// The jobs to time; all by default. Prints {job: seconds}.
    jobs: Vec<String>,
    /// Computes in f32.
    #[arg(long)]
    f32: bool,
    /// Multiplies each job's size.
    #[arg(long, default_value_t = 1)]
    scale: usize,
    /// Prints [seconds, result, peak MiB] for each job.
    #[arg(long)]
    details: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Runs varda and its peers by turns, checks that they agree, and prints the ratios.
    Race {
        /// A Python that has benches/requirements.txt.
        #[arg(long, default_value = "python3")]
        python: PathBuf,
        #[arg(long, default_value_t = 3)]
        rounds: usize,
        jobs: Vec<String>,
    },
    /// Each job on one thread, in f32, and at ten times its size, and its distance from the hardware's limit.
    Scaling { jobs: Vec<String> },
    /// Time and memory of large problems. Some need the `varda` program beside this one.
    Large { names: Vec<String> },
    #[command(hide = true)]
    One { name: String, size: usize },
    #[command(hide = true)]
    Watch {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        words: Vec<String>,
    },
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    match cli.command {
        Some(Command::Race { python, rounds, jobs }) => {
            return race::race(&python, rounds.max(1), &jobs);
        }
        Some(Command::Scaling { jobs }) => return race::scaling(&jobs),
        Some(Command::Large { names }) => return large::all(&names),
        Some(Command::One { name, size }) => return large::one(&name, size),
        Some(Command::Watch { words }) => {
            return measure::watch(&words).map(|figures| println!("{}", json!(figures)));
        }
        None => {}
    }
    let own = if cli.f32 { varda_benches::jobs::<f32>() } else { varda_benches::jobs::<f64>() };
    let (names, mut seconds) = (
        if cli.jobs.is_empty() { own.map(|job| job.0.to_string()).to_vec() } else { cli.jobs },
        Map::new(),
    );
    for name in names {
        let unknown = || {
            Error::input(
                format!("no job \"{name}\""),
                format!("The jobs are {}.", own.map(|job| job.0).join(", ")),
            )
        };
        let prepare = own
            .iter()
            .chain(&varda_benches::RIVALS)
            .find(|job| job.0 == name)
            .ok_or_else(unknown)?
            .1;
        let (best, result) = measure::best(&mut prepare(cli.scale)?)?;
        seconds.insert(
            name,
            if cli.details { json!([best, result, measure::peak("self")]) } else { json!(best) },
        );
    }
    println!("{:#}", json!(seconds));
    Ok(())
}
