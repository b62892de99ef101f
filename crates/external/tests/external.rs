//! Programs that work, fail and hang, and the record of their runs.
#![cfg(unix)]

use std::path::Path;
use std::time::Duration;
use varda_core::{Error, ErrorKind, Matrix, Operator};
use varda_external::*;

/// A shell script that gets k in the file `k`, and prints one number.
fn script(text: &str, folder: &Path) -> Program {
    let read = |folder: &Path, y: &mut [f64]| {
        std::fs::read_to_string(folder.join("stdout.log"))
            .unwrap()
            .trim()
            .parse()
            .map(|value| y[0] = value)
            .map_err(|_| Error::run("no number"))
    };
    Program::new(&["sh", "-c", text], &["k"], 1, folder, read)
        .unwrap()
        .with_template("k", b"{{k}}")
        .unwrap()
}

fn once(program: &Program, k: f64) -> varda_core::Result<f64> {
    let mut y = [0.0];
    program.apply(&[k], &mut y).map(|()| y[0])
}

fn kept(folder: &Path) -> Vec<std::path::PathBuf> {
    std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
        .collect()
}

#[test]
fn failed_members_are_listed_with_their_logs_and_the_rest_go_on() {
    let folder = tempfile::tempdir().unwrap();
    let program = script("case $(cat k) in 1.0) echo out of cheese >&2; exit 3;; 2.0) ;; 3.0) echo NaN;; 4.0) echo '*****';; *) cat k;; esac", folder.path()).with_parallel_runs(3);
    let (xs, mut ys) = (Matrix::from_fn(1, 6, |_, member| member as f64), Matrix::zeros(1, 6));
    let failures = Distributed::new(program, &Cluster::default())
        .apply_many(xs.view(), ys.view_mut())
        .unwrap();
    assert_eq!(
        (
            failures.iter().map(|failure| failure.0).collect::<Vec<_>>(),
            ys[(0, 5)],
            kept(folder.path()).len()
        ),
        (vec![1, 2, 3, 4], 5.0, 4)
    );
    assert!(failures.require_survivors(6, 3).unwrap_err().cause().contains("| out of cheese"));
}

#[test]
fn templates_keep_their_columns_and_words_meet_no_shell() {
    let folder = tempfile::tempdir().unwrap();
    let program =
        Program::new(&["ls", "$HOME; *"], &["k"], 1, folder.path(), |_, _| Ok(())).unwrap();
    assert!(
        once(
            &program
                .with_template("in/put", b"\xe9|{{ k:8.3f }}|{{k:11.3e}}|{{k:6}}|{{k}}\r\n")
                .unwrap(),
            -1.0 / 3.0
        )
        .unwrap_err()
        .cause()
        .contains("$HOME; *")
    );
    let read = |name: &str| std::fs::read(kept(folder.path())[0].join(name)).unwrap();
    assert_eq!(read("in/put"), b"\xe9|  -0.333|  -3.333e-1|-0.333|-0.3333333333333333\r\n");
    assert_eq!(read("parameters.json"), b"{\n  \"k\": -0.3333333333333333\n}\n");
    assert!(
        once(
            &script("cat k", folder.path()).with_template("narrow", b"{{k:4.2f}}").unwrap(),
            123.0
        )
        .unwrap_err()
        .cause()
        .contains("does not fit")
    );
    assert!(
        script("", folder.path())
            .with_template("a", b"\n{{kk}}")
            .is_err_and(|error| error.cause().contains("\"kk\" on line 2"))
    );
    assert!(script("", folder.path()).with_template("../a", b"").is_err());
}

#[cfg(target_os = "linux")]
#[test]
fn a_time_limit_ends_the_whole_process_group() {
    let folder = tempfile::tempdir().unwrap();
    let program = script("sleep 600 & echo $! > child; wait", folder.path())
        .with_timeout(Duration::from_secs(1));
    assert!(once(&program, 0.0).unwrap_err().cause().contains("time limit"));
    let status = format!(
        "/proc/{}/stat",
        std::fs::read_to_string(kept(folder.path())[0].join("child")).unwrap().trim()
    );
    let has_ended = || std::fs::read_to_string(&status).map_or(true, |stat| stat.contains(") Z"));
    assert!((0..1000).any(|_| has_ended() || {
        std::thread::sleep(Duration::from_millis(10));
        false
    }));
}

#[test]
fn retries_and_the_launcher_take_effect() {
    let folder = tempfile::tempdir().unwrap();
    let program = script("mkdir ../once && exit 1; echo $VIA", folder.path())
        .with_launcher(&["env", "VIA=7"])
        .with_retries(1);
    assert_eq!(once(&program, 0.0).unwrap(), 7.0);
    let missing =
        Program::new(&["./no-such-model"], &["k"], 1, folder.path(), |_, _| Ok(())).unwrap();
    assert_eq!(once(&missing, 0.0).unwrap_err().kind(), ErrorKind::Input);
}

#[test]
fn a_stored_record_opens_with_its_torn_line_ignored_and_refuses_other_inputs() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("record-0.txt"), include_str!("record-1.txt")).unwrap();
    let program = script("echo 9", folder.path())
        .with_record(Record::open(folder.path(), b"model", 0).unwrap());
    assert_eq!((once(&program, 1.0).unwrap(), once(&program, 3.0).unwrap()), (0.1, 9.0));
    assert_eq!(once(&program, 2.0).unwrap_err().cause(), "it crashed\n  | badly");
    assert_eq!(Record::open(folder.path(), b"model", 1).unwrap().finished_runs(), 2);
    assert!(
        Record::open(folder.path(), b"another model", 0)
            .is_err_and(|error| error.cause().contains("changed"))
    );
}
