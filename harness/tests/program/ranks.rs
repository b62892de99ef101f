use crate::Case;
use crate::commands::{FLAKY, wrapped};

fn mpirun(case: &Case, ranks: usize) -> Option<i32> {
    let mut command = std::process::Command::new("mpirun");
    command.args([
        "--oversubscribe",
        "--timeout",
        "200",
        "-n",
        &ranks.to_string(),
        env!("CARGO_BIN_EXE_varda"),
        "run",
        "case.toml",
    ]);
    command.current_dir(case.path("")).output().unwrap().status.code()
}

#[test]
fn results_have_the_same_bits_on_one_two_and_three_ranks() {
    let esmda = wrapped(FLAKY);
    esmda.edit("case.toml", "\"envar\"", "\"esmda\"\nmembers = 20");
    for case in [wrapped(FLAKY), esmda, Case::init("field"), crate::fields::ocean()] {
        let outputs = || {
            ["result.json", "fit.csv", "analysis.nc", "report.html"]
                .map(|name| std::fs::read(case.path("varda-out").join(name)).ok())
        };
        case.run(&[]);
        let alone = outputs();
        for ranks in 1..=3 {
            std::fs::remove_dir_all(case.path("varda-out")).unwrap();
            assert!(mpirun(&case, ranks) == Some(0) && outputs() == alone, "{ranks} ranks");
        }
    }
}

#[test]
fn the_ranks_share_out_the_runs() {
    let case = wrapped("echo $OMPI_COMM_WORLD_RANK >> \"$HOME/ranks\"");
    assert_eq!(mpirun(&case, 2), Some(0));
    assert!(
        case.read("ranks").contains('0')
            && case.read("ranks").contains('1')
            && case.read("ranks").lines().count() as u64
                <= case.result()["evaluations"].as_u64().unwrap()
    );
}

#[test]
fn an_error_on_one_rank_ends_them_all() {
    let case = Case::init("field");
    case.write("varda-out", "a file where the first rank wants its folder");
    assert_eq!(mpirun(&case, 3), Some(2));
}
