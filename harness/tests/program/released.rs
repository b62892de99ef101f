//! What release 0.1.0 wrote still opens, and its outputs keep their keys, columns and answers.
//!
//! For each kind, the folder `release-0.1.0` holds that release's example case, its result.json and
//! the headers of its CSV files. The `command` case also has an output folder that was cut short.

use crate::{Case, gap, number};
use serde_json::Value;
use std::path::{Path, PathBuf};

fn stored(kind: &str, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/program/release-0.1.0").join(kind).join(name)
}

fn read(kind: &str, name: &str) -> String {
    std::fs::read_to_string(stored(kind, name)).unwrap()
}

fn stored_result(kind: &str) -> Value {
    serde_json::from_str(&read(kind, "result.json")).unwrap()
}

/// Every key of `old` is in `new`, with the same type of value.
fn assert_keeps_keys(old: &Value, new: &Value, path: &str) {
    assert_eq!(std::mem::discriminant(old), std::mem::discriminant(new), "{path}");
    for (key, value) in old.as_object().into_iter().flatten() {
        let kept = new.get(key).unwrap_or_else(|| panic!("{path}.{key} is gone"));
        assert_keeps_keys(value, kept, &format!("{path}.{key}"));
    }
}

#[test]
fn its_cases_give_its_keys_columns_and_answers() {
    for kind in ["formula", "ode", "linear", "command", "field"] {
        if kind == "command" && cfg!(not(unix)) {
            continue;
        }
        let case = Case::init(kind);
        case.write("case.toml", read(kind, "case.toml"));
        let old = stored_result(kind);
        let new = case.run(&[]);

        assert_keeps_keys(&old, &new, kind);
        assert!((number(&new["cost"]) / number(&old["cost"]) - 1.0).abs() < 1e-3, "{kind}");
        assert!(kind == "field" || gap(&old, &new) < 0.05, "{kind}");
        for line in read(kind, "columns.txt").lines() {
            let (file, header) = line.split_once(": ").unwrap();
            assert!(case.read(&format!("varda-out/{file}")).starts_with(header), "{kind}: {file}");
        }
    }
}

#[cfg(unix)]
#[test]
fn its_record_of_runs_is_resumed() {
    let case = Case::new(&[]);
    for name in ["case.toml", "cooling.awk", "readings.csv", "settings.template"] {
        case.write(name, read("command", name));
    }
    std::fs::create_dir_all(case.path("varda-out/runs")).unwrap();
    for name in [".varda", "runs/record-0.txt"] {
        case.write(&format!("varda-out/{name}"), read("command", &format!("stopped/{name}")));
    }

    // The record is known as this case's own, with every run in it.
    case.refuses(&[], &["holds 6 finished runs of this case"]);
    assert!(gap(&stored_result("command"), &case.run(&["--resume"])) < 0.05);
}
