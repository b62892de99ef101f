//! Times varda's jobs, races them against the peers, and measures how they scale.

mod large;
mod measure;
mod race;
mod scaling;

use clap::{Parser, Subcommand};
use serde_json::{Map, json};
use std::path::PathBuf;
use varda_benches::{RIVALS, jobs};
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
    /// Each job on one thread, in f32, and at ten times its size, and its distance from the
    /// hardware's limit.
    Scaling { jobs: Vec<String> },
    /// Time and memory of large problems. Some need the `varda` program beside this one.
    Large { names: Vec<String> },
    /// Prints the seconds and memory of one large problem.
    #[command(hide = true)]
    One { name: String, size: usize },
    /// Prints the seconds and memory of another program.
    #[command(hide = true)]
    Watch {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        words: Vec<String>,
    },
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    match &cli.command {
        None => time_jobs(&cli),
        Some(Command::Race { python, rounds, jobs }) => race::race(python, (*rounds).max(1), jobs),
        Some(Command::Scaling { jobs }) => scaling::scaling(jobs),
        Some(Command::Large { names }) => large::all(names),
        Some(Command::One { name, size }) => large::one(name, *size),
        Some(Command::Watch { words }) => {
            println!("{}", measure::watch(words)?.to_json());
            Ok(())
        }
    }
}

fn time_jobs(cli: &Cli) -> Result<()> {
    let own = if cli.f32 { jobs::<f32>() } else { jobs::<f64>() };
    let own_names = own.map(|job| job.name.to_string());
    let names = if cli.jobs.is_empty() { &own_names[..] } else { &cli.jobs[..] };

    let mut figures = Map::new();
    for name in names {
        let Some(benchmark) = own.iter().chain(&RIVALS).find(|job| job.name == name) else {
            let remedy = format!("The jobs are {}.", own_names.join(", "));
            return Err(Error::input(format!("no job \"{name}\""), remedy));
        };
        let mut job = (benchmark.prepare)(cli.scale)?;
        let run = measure::best(&mut job)?;
        figures.insert(name.clone(), if cli.details { run.to_json() } else { json!(run.seconds) });
    }
    println!("{:#}", json!(figures));
    Ok(())
}

/// An empty choice stands for everything.
fn is_chosen(name: &str, choice: &[String]) -> bool {
    choice.is_empty() || choice.iter().any(|chosen| chosen == name)
}

/// Begins a table in Markdown.
fn print_header(columns: &[&str]) {
    println!("| {} |", columns.join(" | "));
    println!("|{}", "---|".repeat(columns.len()));
}
