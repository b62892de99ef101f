//! The command line.

use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, Subcommand, ValueEnum};
use std::path::PathBuf;
use varda_core::{Error, Result};

const EXAMPLES: &str = "Examples:
  varda init ode mine                  write a working case with simulated data
  varda check mine/case.toml           see how it was read
  varda run mine/case.toml             fit it, and write varda-out/report.html
  varda run mine/case.toml --method envar --json
  varda reproduce --quick              rerun the papers' experiments

Exit codes: 0 done; 1 not converged, or a claim failed; 2 bad input; 130 interrupted.";

/// Estimates a model's state or parameters from observations, with error bars.
#[derive(Parser)]
#[command(name = "varda", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Fits a case. A `command` case runs the program that it names.
    Run(RunOptions),
    /// Reads a case, runs its model once, and says what it understood.
    Check {
        /// The case file.
        case: PathBuf,
    },
    /// Writes a commented case with simulated data.
    Init {
        /// The kind of model.
        #[arg(value_parser = PossibleValuesParser::new(varda_case::internal::kind_names()))]
        kind: String,
        /// The folder for case.toml and its data.
        folder: PathBuf,
    },
    /// Reruns the papers' experiments, and checks their claims.
    Reproduce(ReproduceOptions),
    /// Prints a completion script for a shell.
    Completions {
        /// The shell.
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub struct Common {
    /// The folder for the outputs.
    #[arg(long, default_value = "varda-out", value_name = "DIR")]
    pub out: PathBuf,
    /// The seed of all random numbers.
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub seed: u64,
    /// The number of threads [default: one a core]. Results do not depend on it.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub threads: Option<u16>,
}

impl Common {
    pub fn start_threads(&self) -> Result<()> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads.unwrap_or(0).into());
        pool.build_global().map_err(|error| {
            Error::input(
                format!("cannot start the threads: {error}"),
                "Ask for fewer with --threads.",
            )
        })
    }
}

#[derive(Args)]
pub struct RunOptions {
    /// The case file.
    pub case: PathBuf,
    /// 4dvar, envar, mlef, esmda, tabu, anneal or a filter, in place of the case's own method.
    #[arg(long, value_name = "NAME")]
    pub method: Option<String>,
    /// Prints result.json in place of the table.
    #[arg(long)]
    pub json: bool,
    /// Goes on from the model runs that are recorded in the output folder.
    #[arg(long)]
    pub resume: bool,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct ReproduceOptions {
    /// Which experiments.
    #[arg(default_value = "all")]
    pub paper: Paper,
    /// Fewer trials and smaller grids.
    #[arg(long)]
    pub quick: bool,
    /// The precision of the arithmetic.
    #[arg(long, default_value = "f64")]
    pub precision: Precision,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Paper {
    All,
    Envar,
    Fourdvar,
    Mlef,
    LocalSearch,
    Posterior,
    Filters,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Precision {
    F32,
    F64,
}

/// A value's name on the command line.
pub fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}
