//! The program under `mpirun`.

use crate::Case;
use crate::commands::{FLAKY, wrapped};
use crate::fields::ocean;
use std::process::Command;

/// The exit code of a run on this many ranks.
fn mpirun(case: &Case, ranks: usize) -> Option<i32> {
    let mut command = Command::new("mpirun");
    command.args(["--oversubscribe", "--timeout", "200", "-n", &ranks.to_string()]);
    command.args([env!("CARGO_BIN_EXE_varda"), "run", "case.toml"]);
    command.current_dir(case.path("")).output().unwrap().status.code()
}

#[test]
fn results_have_the_same_bits_on_one_two_and_three_ranks() {
    let esmda = wrapped(FLAKY);
    esmda.edit("case.toml", "\"envar\"", "\"esmda\"\nmembers = 20");

    for case in [wrapped(FLAKY), esmda, Case::init("field"), ocean()] {
        // Only a field has an analysis.nc.
        let names = ["result.json", "fit.csv", "analysis.nc", "report.html"];
        let outputs = || names.map(|name| std::fs::read(case.output(name)).ok());
        case.run(&[]);
        let alone = outputs();

        for ranks in 1..=3 {
            std::fs::remove_dir_all(case.path("varda-out")).unwrap();
            assert_eq!(mpirun(&case, ranks), Some(0), "{ranks} ranks");
            assert!(outputs() == alone, "{ranks} ranks");
        }
    }
}

#[test]
fn the_ranks_share_out_the_runs() {
    let case = wrapped(r#"echo $OMPI_COMM_WORLD_RANK >> "$HOME/ranks""#);
    assert_eq!(mpirun(&case, 2), Some(0));

    let ranks = case.read("ranks");
    assert!(ranks.contains('0'));
    assert!(ranks.contains('1'));

    let evaluations = case.result()["evaluations"].as_u64().unwrap();
    assert!(ranks.lines().count() as u64 <= evaluations, "no run is made twice");
}

#[test]
fn an_error_on_one_rank_ends_them_all() {
    let case = Case::init("field");
    case.write("varda-out", "a file where the first rank wants its folder");
    assert_eq!(mpirun(&case, 3), Some(2));
}
