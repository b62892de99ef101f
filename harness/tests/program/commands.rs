use crate::{Case, gap, number, warns};
use std::process::{Command, Stdio};

/// The cooling cup, through a script that first runs `before`, and notes each run that ends in `log`.
pub fn wrapped(before: &str) -> Case {
    let case = Case::init("command");
    let text = format!(
        "HOME='{}'\n{before}\nawk -f cooling.awk settings.in\ncat settings.in >> \"$HOME/log\"\n",
        case.path("").display()
    );
    case.write("model.sh", text);
    case.edit(
        "case.toml",
        r#"["awk", "-f", "cooling.awk", "settings.in"]"#,
        r#"["sh", "model.sh"]"#,
    );
    case.edit("case.toml", r#"files = ["cooling.awk"]"#, r#"files = ["cooling.awk", "model.sh"]"#);
    case.write("log", "");
    case
}

/// Fails for a fifth of all inputs.
pub const FLAKY: &str = "[ $(( $(cksum < parameters.json | cut -d' ' -f1) % 5 )) = 0 ] && exit 1";
/// Hangs at the eighth run, for as long as the file `hold` is there.
const HOLD: &str = "while [ -e \"$HOME/hold\" ] && [ $(wc -l < \"$HOME/log\") -ge 7 ]; do touch \"$HOME/held\"; sleep 0.05; [ -e \"$HOME/hold\" ] || exit 1; done";

#[test]
fn a_fifth_of_the_runs_may_fail() {
    let (exact, mut failed) = (wrapped("").run(&[]), 0.0);
    for salt in 0..6 {
        let case = wrapped(&format!("echo {salt} >> parameters.json\n{FLAKY}"));
        for method in ["envar", "mlef"] {
            let found = case.run(&["--method", method]);
            assert!(
                gap(&exact, &found) < 0.1
                    && (found["failed_runs"] == 0 || warns(&found, "runs/failed-")),
                "{method}: {found}"
            );
            failed += number(&found["failed_runs"]);
        }
    }
    assert!(failed > 20.0 && gap(&exact, &wrapped(FLAKY).run(&["--method", "esmda"])) < 1.0);
}

#[test]
fn a_break_repeats_no_finished_run_and_ends_with_the_same_result() {
    for signal in ["-KILL", "-INT"] {
        let case = wrapped(&format!("{HOLD}\n{FLAKY}"));
        let (unbroken, runs) = (case.run(&["--threads", "1"]), case.read("log"));
        case.write("log", "");
        case.write("hold", "");
        let mut child = case
            .command(&["run", "case.toml", "--threads", "1"])
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        while !case.path("held").exists() {
            assert!(child.try_wait().unwrap().is_none());
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        case.refuses(&["--resume"], &["another run is using"]);
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill {signal} {}", child.id())])
                .status()
                .unwrap()
                .success()
        );
        assert_eq!(child.wait().unwrap().code(), (signal == "-INT").then_some(130));
        std::fs::remove_file(case.path("hold")).unwrap();

        case.refuses(&[], &["7 finished runs", "--resume"]);
        case.edit("cooling.awk", "90", "91");
        case.refuses(&["--resume"], &["have changed"]);
        case.edit("cooling.awk", "91", "90");
        assert_eq!((case.run(&["--resume", "--threads", "1"]), case.read("log")), (unbroken, runs));
    }
}

#[test]
fn a_record_that_cannot_grow_stops_the_run_and_resumes() {
    let case = wrapped("");
    let unbroken = case.run(&[]);
    // A limit on the size of files stands in for a full disk.
    let limited = Command::new("sh")
        .args([
            "-c",
            "trap '' XFSZ; ulimit -f 4; exec \"$0\" run case.toml",
            env!("CARGO_BIN_EXE_varda"),
        ])
        .current_dir(case.path(""))
        .output()
        .unwrap();
    assert!(
        limited.status.code() == Some(2)
            && String::from_utf8_lossy(&limited.stderr).contains("record-0.txt")
    );
    assert_eq!(case.run(&["--resume"]), unbroken);
}

#[test]
fn a_model_that_never_works_shows_its_last_words() {
    let half = "awk -f cooling.awk settings.in; head -c 150 temperature.csv > half; mv half temperature.csv; exit";
    let nearly = "awk -f cooling.awk settings.in; head -c $(( $(wc -c < temperature.csv) - 6 )) temperature.csv > half; mv half temperature.csv; exit";
    let stars = "printf 'minute,temperature\\n' > temperature.csv; seq -f '%g,*****' 0 20 >> temperature.csv; exit";
    for (before, words) in [
        ("echo no licence >&2; exit 4", "| no licence"),
        ("exit", "temperature.csv"),
        (half, "temperature.csv"),
        (nearly, "middle of a line"),
        (stars, "\"*****\""),
    ] {
        wrapped(before).refuses(&[], &[words, "runs/failed-"]);
    }
    let case = wrapped("");
    case.edit("settings.template", "rate", "rates");
    case.refuses(&[], &["\"rates\" on line 1 names no unknown", "settings.template"]);
    assert_eq!(case.read("log"), "");
}

#[test]
fn no_run_falls_outside_the_bounds() {
    let case = wrapped("");
    case.edit("case.toml", "sd = 5", "sd = 5, min = 19, max = 20.5");
    case.edit("case.toml", "log_sd = 0.7", "log_sd = 0.7, max = 0.12");
    for method in ["envar", "mlef", "esmda"] {
        assert!(number(&case.run(&["--method", method])["unknowns"]["rate"]["value"]) > 0.115);
    }
    let values: Vec<f64> =
        case.read("log").split_whitespace().map(|word| word.parse().unwrap()).collect();
    assert!(
        values.len() > 200
            && values.chunks(2).all(|run| run[0] <= 0.12 && (19.0..=20.5).contains(&run[1]))
    );
}
