//! Models that are other programs: runs that fail, breaks, and bounds.

use crate::{Case, assert_has, assert_warns, gap, number};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// The cooling cup, through a script that first runs `before`, and notes each run that ends in
/// the file `log`.
pub fn wrapped(before: &str) -> Case {
    let case = Case::init("command");
    let folder = case.path("").display().to_string();
    let script = format!(
        r#"HOME='{folder}'
{before}
awk -f cooling.awk settings.in
cat settings.in >> "$HOME/log"
"#
    );
    case.write("model.sh", script);
    case.write("log", "");

    let awk = r#"["awk", "-f", "cooling.awk", "settings.in"]"#;
    case.edit("case.toml", awk, r#"["sh", "model.sh"]"#);
    case.edit("case.toml", r#"files = ["cooling.awk"]"#, r#"files = ["cooling.awk", "model.sh"]"#);
    case
}

/// Fails for a fifth of all inputs.
pub const FLAKY: &str = "[ $(( $(cksum < parameters.json | cut -d' ' -f1) % 5 )) = 0 ] && exit 1";

/// Hangs at the eighth run, for as long as the file `hold` is there.
const HOLD: &str = r#"
while [ -e "$HOME/hold" ] && [ $(wc -l < "$HOME/log") -ge 7 ]; do
    touch "$HOME/held"
    sleep 0.05
    [ -e "$HOME/hold" ] || exit 1
done"#;

/// Runs the model and keeps only the first bytes of its output. The shell expands `bytes`.
fn cut_short(bytes: &str) -> String {
    format!(
        r#"
awk -f cooling.awk settings.in
head -c {bytes} temperature.csv > part
mv part temperature.csv
exit"#
    )
}

/// Writes what Fortran does when a number overflows its field.
const STARS: &str = r#"
printf 'minute,temperature\n' > temperature.csv
seq -f '%g,*****' 0 20 >> temperature.csv
exit"#;

#[test]
fn a_fifth_of_the_runs_may_fail() {
    let exact = wrapped("").run(&[]);

    // Each salt makes other inputs fail.
    let mut failed_runs = 0.0;
    for salt in 0..6 {
        let case = wrapped(&format!("echo {salt} >> parameters.json\n{FLAKY}"));
        for method in ["envar", "mlef"] {
            let found = case.run(&["--method", method]);
            assert!(gap(&exact, &found) < 0.1, "{method}: {found}");
            if found["failed_runs"] != 0 {
                assert_warns(&found, "runs/failed-");
            }
            failed_runs += number(&found["failed_runs"]);
        }
    }
    assert!(failed_runs > 20.0, "{failed_runs}");

    let found = wrapped(FLAKY).run(&["--method", "esmda"]);
    assert!(gap(&exact, &found) < 1.0, "esmda: {found}");
}

/// Starts a case that has [`HOLD`], and waits until it hangs.
fn start_and_hold(case: &Case) -> Child {
    case.write("log", "");
    case.write("hold", "");
    let mut command = case.command(&["run", "case.toml", "--threads", "1"]);
    let mut child = command.stderr(Stdio::null()).spawn().unwrap();

    while !case.path("held").exists() {
        assert_eq!(child.try_wait().unwrap(), None, "it ended before the eighth run");
        std::thread::sleep(Duration::from_millis(10));
    }
    child
}

#[test]
fn a_break_repeats_no_finished_run_and_ends_with_the_same_result() {
    for (signal, exit_code) in [("-KILL", None), ("-INT", Some(130))] {
        let case = wrapped(&format!("{HOLD}\n{FLAKY}"));
        let unbroken = case.run(&["--threads", "1"]);
        let unbroken_log = case.read("log");

        let mut child = start_and_hold(&case);
        case.refuses(&["--resume"], &["another run is using"]);

        let kill = format!("kill {signal} {}", child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        assert_eq!(child.wait().unwrap().code(), exit_code);
        std::fs::remove_file(case.path("hold")).unwrap();

        // The record is neither dropped unasked, nor used for another model.
        case.refuses(&[], &["7 finished runs", "--resume"]);
        case.edit("cooling.awk", "90", "91");
        case.refuses(&["--resume"], &["have changed"]);
        case.edit("cooling.awk", "91", "90");

        assert_eq!(case.run(&["--resume", "--threads", "1"]), unbroken);
        assert_eq!(case.read("log"), unbroken_log);
    }
}

#[test]
fn a_record_that_cannot_grow_stops_the_run_and_resumes() {
    let case = wrapped("");
    let unbroken = case.run(&[]);

    // A limit on the size of files stands in for a full disk.
    let script = r#"trap '' XFSZ; ulimit -f 4; exec "$0" run case.toml"#;
    let limited = Command::new("sh")
        .args(["-c", script, env!("CARGO_BIN_EXE_varda")])
        .current_dir(case.path(""))
        .output()
        .unwrap();
    assert_eq!(limited.status.code(), Some(2));
    assert_has(&String::from_utf8_lossy(&limited.stderr), "record-0.txt");

    assert_eq!(case.run(&["--resume"]), unbroken);
}

#[test]
fn a_model_that_never_works_shows_its_last_words() {
    let fails = |script: &str, words: &str| wrapped(script).refuses(&[], &[words, "runs/failed-"]);
    fails("echo no licence >&2; exit 4", "| no licence");
    fails("exit", "temperature.csv");
    fails(&cut_short("150"), "temperature.csv");
    fails(&cut_short("$(( $(wc -c < temperature.csv) - 6 ))"), "middle of a line");
    fails(STARS, r#""*****""#);
}

#[test]
fn a_misspelt_template_is_refused_before_any_run() {
    let case = wrapped("");
    case.edit("settings.template", "rate", "rates");
    case.refuses(&[], &[r#""rates" on line 1 names no unknown"#, "settings.template"]);
    assert_eq!(case.read("log"), "");
}

#[test]
fn no_run_falls_outside_the_bounds() {
    let case = wrapped("");
    case.edit("case.toml", "sd = 5", "sd = 5, min = 19, max = 20.5");
    case.edit("case.toml", "log_sd = 0.7", "log_sd = 0.7, max = 0.12");

    // The true rate is 0.13, so each method presses against the bound.
    for method in ["envar", "mlef", "esmda"] {
        let result = case.run(&["--method", method]);
        let rate = number(&result["unknowns"]["rate"]["value"]);
        assert!(rate > 0.115, "{method}: {rate}");
    }

    let log = case.read("log");
    let values: Vec<f64> = log.split_whitespace().map(|word| word.parse().unwrap()).collect();
    assert!(values.len() > 200);
    for run in values.chunks(2) {
        let &[rate, room] = run else { panic!("a run has two inputs, not {run:?}") };
        assert!(rate <= 0.12, "{rate}");
        assert!((19.0..=20.5).contains(&room), "{room}");
    }
}
