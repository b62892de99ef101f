//! Large problems, each in a process of its own.

mod library;
mod program;

use crate::measure::{Usage, answers, failed, myself};
use crate::{is_chosen, print_header};
use varda_core::Result;

struct Large {
    name: &'static str,
    /// What is run and, after the colon, what its size counts.
    title: &'static str,
    sizes: &'static [usize],
    run: fn(usize) -> Result<Usage>,
}

const ALL: [Large; 11] = [
    Large {
        name: "forward",
        title: "a cost: variables, over 100 steps",
        sizes: &[4000],
        run: |size| library::cost(size, false),
    },
    Large {
        name: "adjoint",
        title: "that cost with its gradient",
        sizes: &[4000],
        run: |size| library::cost(size, true),
    },
    Large {
        name: "checkpoints",
        title: "a gradient of 100,000 variables: steps",
        sizes: &[10_000],
        run: library::checkpoints,
    },
    Large {
        name: "enkf-mc",
        title: "an EnKF-MC analysis with 20 members: variables",
        sizes: &[10_000, 100_000],
        run: library::enkf_mc,
    },
    Large {
        name: "ts-mga",
        title: "a TS-MGA analysis, K = 10, 100 iterations: variables",
        sizes: &[10_000, 100_000],
        run: library::ts_mga,
    },
    Large {
        name: "last-diag",
        title: "a LAST_DIAG cycle with 140 pairs: unknowns",
        sizes: &[39_744],
        run: library::last_diag,
    },
    Large {
        name: "letkf",
        title: "an LETKF analysis, 40 members, an observation for 10 points: points",
        sizes: &[100_000, 1_000_000],
        run: library::letkf,
    },
    Large {
        name: "overhead",
        title: "recorded runs of a program that does nothing, one at a time: runs",
        sizes: &[1000],
        run: library::overhead,
    },
    Large {
        name: "formula-rows",
        title: "varda run, a formula case: rows",
        sizes: &[100_000, 1_000_000],
        run: |rows| program::decay(rows, program::FORMULA_CASE),
    },
    Large {
        name: "ode-rows",
        title: "varda run, an ode case: rows",
        sizes: &[100_000, 1_000_000],
        run: |rows| program::decay(rows, program::ODE_CASE),
    },
    Large {
        name: "ranks",
        title: "varda run, 1,000,000 points and 40 members, the largest rank: ranks",
        sizes: &[1, 2, 3],
        run: program::ranks,
    },
];

/// Prints a row for each chosen problem at each of its sizes.
pub fn all(names: &[String]) -> Result<()> {
    print_header(&["problem", "size", "seconds", "peak MiB"]);
    for large in ALL.iter().filter(|large| is_chosen(large.name, names)) {
        for size in large.sizes {
            let printed = answers(myself()?.args(["one", large.name, &size.to_string()]))?;
            let Usage { seconds, peak_mib } = Usage::from_json(&printed[0]);
            let decimals = if seconds < 0.1 { 4 } else { 2 };
            println!("| {} | {size} | {seconds:.decimals$} | {peak_mib:.0} |", large.title);
        }
    }
    Ok(())
}

/// Runs one problem in this process, and prints what it took as JSON.
pub fn one(name: &str, size: usize) -> Result<()> {
    let large = ALL.iter().find(|large| large.name == name).ok_or_else(|| failed(name))?;
    let usage = (large.run)(size)?;
    println!("{}", usage.to_json());
    Ok(())
}
