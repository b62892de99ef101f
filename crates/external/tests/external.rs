//! Programs that work, fail and hang, and the record of their runs.
#![cfg(unix)]

use std::fs;
use std::path::{Path, PathBuf};
use varda_core::{Error, ErrorKind, Matrix, Operator, Result};
use varda_external::{Cluster, Distributed, Program, Record};

/// A command with the one input k, whose one output is the number that it prints.
fn command(words: &[&str], runs: &Path) -> Program {
    let read = |folder: &Path, y: &mut [f64]| {
        let printed = fs::read_to_string(folder.join("stdout.log")).unwrap();
        y[0] = printed.trim().parse().map_err(|_| Error::run("no number"))?;
        Ok(())
    };
    Program::new(words, &["k"], 1, runs, read).unwrap()
}

/// A shell script that gets k in the file `k`.
fn script(text: &str, runs: &Path) -> Program {
    command(&["sh", "-c", text], runs).with_template("k", b"{{k}}").unwrap()
}

fn once(program: &Program, k: f64) -> Result<f64> {
    let mut y = [0.0];
    program.apply(&[k], &mut y)?;
    Ok(y[0])
}

/// The folders that the runs have left.
fn kept(runs: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(runs).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.is_dir()).collect()
}

#[track_caller]
fn assert_fails<R: std::fmt::Debug>(outcome: Result<R>, cause: &str) {
    let error = outcome.unwrap_err();
    assert!(error.cause().contains(cause), "{error}");
}

#[test]
fn failed_members_are_listed_with_their_logs_and_the_rest_go_on() {
    let runs = tempfile::tempdir().unwrap();
    let text = "case $(cat k) in
        1.0) echo out of cheese >&2; exit 3;;
        2.0) ;;
        3.0) echo NaN;;
        4.0) echo '*****';;
        *) cat k;;
    esac";
    let cluster = Cluster::default();
    let program = Distributed::new(script(text, runs.path()).with_parallel_runs(3), &cluster);
    let xs = Matrix::from_fn(1, 6, |_, member| member as f64);
    let mut ys = Matrix::zeros(1, 6);
    let failures = program.apply_many(xs.view(), ys.view_mut()).unwrap();

    let failed: Vec<_> = (0..6).filter(|&member| failures.reason(member).is_some()).collect();
    assert_eq!(failed, [1, 2, 3, 4]);
    assert_eq!(ys[(0, 5)], 5.0);
    assert_eq!(kept(runs.path()).len(), 4);
    assert_fails(failures.require_survivors(6, 3), "| out of cheese");
}

#[test]
fn templates_keep_their_columns_and_words_meet_no_shell() {
    let runs = tempfile::tempdir().unwrap();
    let template = b"\xe9|{{ k:8.3f }}|{{k:11.3e}}|{{k:6}}|{{k}}\r\n";
    let program = command(&["ls", "$HOME; *"], runs.path()).with_template("in/put", template);

    // `ls` fails on the word as it stands, so the run's folder is kept.
    assert_fails(once(&program.unwrap(), -1.0 / 3.0), "$HOME; *");
    let read = |name: &str| fs::read(kept(runs.path())[0].join(name)).unwrap();
    assert_eq!(read("in/put"), b"\xe9|  -0.333|  -3.333e-1|-0.333|-0.3333333333333333\r\n");
    assert_eq!(read("parameters.json"), b"{\n  \"k\": -0.3333333333333333\n}\n");
}

#[test]
fn a_bad_template_or_a_value_too_wide_for_one_is_named() {
    let runs = tempfile::tempdir().unwrap();
    let with = |name, template: &[u8]| script("cat k", runs.path()).with_template(name, template);

    assert_fails(once(&with("narrow", b"{{k:4.2f}}").unwrap(), 123.0), "does not fit");
    assert_fails(with("a", b"\n{{kk}}"), "\"kk\" on line 2");
    assert_fails(with("a", b"{{k\n}}\n{{k:g}}"), "on line 3 has a bad format");
    assert_fails(with("a", b"{{k}}\n{{k}"), "on line 2 is never closed");
    assert_fails(with("../a", b""), "does not lie inside");
}

#[cfg(target_os = "linux")]
#[test]
fn a_time_limit_ends_the_whole_process_group() {
    use std::time::Duration;
    let runs = tempfile::tempdir().unwrap();
    let program = script("sleep 600 & echo $! > child; wait", runs.path())
        .with_timeout(Duration::from_secs(1));
    assert_fails(once(&program, 0.0), "time limit");

    // A process that has ended is gone, or is a zombie.
    let child = fs::read_to_string(kept(runs.path())[0].join("child")).unwrap();
    let status = format!("/proc/{}/stat", child.trim());
    for _ in 0..1000 {
        match fs::read_to_string(&status) {
            Ok(stat) if !stat.contains(") Z") => std::thread::sleep(Duration::from_millis(10)),
            _ => return,
        }
    }
    panic!("the program's child is still running");
}

#[test]
fn retries_and_the_launcher_take_effect() {
    let runs = tempfile::tempdir().unwrap();
    let program = script("mkdir ../once && exit 1; echo $VIA", runs.path())
        .with_launcher(&["env", "VIA=7"])
        .with_retries(1);
    assert_eq!(once(&program, 0.0).unwrap(), 7.0);

    let missing = command(&["./no-such-model"], runs.path());
    assert_eq!(once(&missing, 0.0).unwrap_err().kind(), ErrorKind::Input);
}

#[test]
fn a_stored_record_opens_with_its_torn_line_ignored_and_refuses_other_inputs() {
    let runs = tempfile::tempdir().unwrap();
    fs::write(runs.path().join("record-0.txt"), include_str!("record-1.txt")).unwrap();
    let record = Record::open(runs.path(), b"model", 0).unwrap();
    let program = script("echo 9", runs.path()).with_record(record);

    // The record has a success at 1 and a failure at 2. The run at 3 is made, and added.
    assert_eq!(once(&program, 1.0).unwrap(), 0.1);
    assert_eq!(once(&program, 2.0).unwrap_err().cause(), "it crashed\n  | badly");
    assert_eq!(once(&program, 3.0).unwrap(), 9.0);
    assert_eq!(Record::open(runs.path(), b"model", 1).unwrap().finished_runs(), 2);

    assert_fails(Record::open(runs.path(), b"another model", 0), "changed");
}
