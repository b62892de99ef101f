//! Cases that are built and solved from Rust.

mod hosts;
mod keys;
mod large;
mod memory;
mod predictions;
mod priors;
mod saddles;

use tempfile::TempDir;
use varda_case::varda_core::Result;
use varda_case::{Case, Columns, Options, Outcome};

/// y = a + b·x, whose least-squares slope is 2.2 with an sd of 1/√5.
const LINE: &str = "
model.kind = 'formula'
unknowns.a = { start = 0 }
unknowns.b = { start = 1 }
observations.file = 'data'
observations.columns.y = { equals = 'a + b * x', sd = 1 }
";

fn line_data() -> Options {
    let data = Columns::default()
        .with_numbers("x", [0.0, 1.0, 2.0, 3.0, 4.0])
        .with_numbers("y", [1.0, 3.0, 4.0, 8.0, f64::NAN]);
    Options::default().with_table("data", data)
}

fn read(text: &str, options: Options) -> Result<Case> {
    Case::from_table(text.parse().unwrap(), options)
}

#[track_caller]
fn solve(text: &str, options: Options) -> Outcome {
    read(text, options).unwrap().solve().unwrap()
}

/// The whole message that a case is refused with.
#[track_caller]
fn refusal(text: &str, options: Options) -> String {
    read(text, options).unwrap_err().to_string()
}

/// A folder with a kind's example.
fn example(kind: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in varda_case::internal::example(kind).unwrap() {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    folder
}

/// Reads the example in `folder`, with the dotted keys of `extra` added.
fn read_with(folder: &TempDir, extra: &str, options: Options) -> Result<Case> {
    let text = std::fs::read_to_string(folder.path().join("case.toml")).unwrap();
    let mut settings = text.parse().unwrap();
    merge(&mut settings, extra.parse().unwrap());
    let path = folder.path().join("edited.toml");
    std::fs::write(&path, settings.to_string()).unwrap();
    Case::from_file(path, options)
}

fn merge(settings: &mut toml::Table, extra: toml::Table) {
    for (key, value) in extra {
        match (settings.get_mut(&key), value) {
            (Some(toml::Value::Table(inner)), toml::Value::Table(extra)) => merge(inner, extra),
            (_, value) => drop(settings.insert(key, value)),
        }
    }
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not {expected} ± {tolerance}");
}
