//! The `varda` program, as a user runs it.

mod cases;
#[cfg(unix)]
mod commands;
mod fields;
mod forms;
mod manual;
#[cfg(feature = "mpi")]
mod ranks;

use serde_json::Value;
use std::path::PathBuf;
use std::process::Command;

/// A folder with a case.toml.
struct Case(tempfile::TempDir);

impl Case {
    fn new(files: &[(&str, &str)]) -> Self {
        let case = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(name, text)| case.write(name, text));
        case
    }

    fn init(kind: &str) -> Self {
        let case = Self::new(&[]);
        assert_eq!(case.call(&["init", kind, "."]).0, 0);
        case
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    fn edit(&self, name: &str, old: &str, new: &str) {
        assert!(self.read(name).contains(old), "{name} has no {old}");
        self.write(name, self.read(name).replacen(old, new, 1));
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_varda"));
        command.args(words).current_dir(self.0.path());
        command
    }

    /// The exit code, and all that was printed.
    fn call(&self, words: &[&str]) -> (i32, String) {
        let output = self.command(words).output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }

    fn result(&self) -> Value {
        serde_json::from_str(&self.read("varda-out/result.json")).unwrap()
    }

    fn run(&self, options: &[&str]) -> Value {
        let (code, printed) = self.call(&[&["run", "case.toml"], options].concat());
        assert_eq!(code, 0, "{options:?}: {printed}");
        self.result()
    }

    /// The run is refused as bad input, with all of `words` in its message.
    fn refuses(&self, options: &[&str], words: &[&str]) {
        let (code, printed) = self.call(&[&["run", "case.toml"], options].concat());
        assert!(
            code == 2 && words.iter().all(|word| printed.contains(word)),
            "{words:?}: exit {code}, {printed}"
        );
    }

    fn column(&self, file: &str, name: &str) -> Vec<f64> {
        let table =
            varda_io::TableReader::default().read(&self.path("varda-out").join(file)).unwrap();
        table.complete_numbers(table.column(name).unwrap()).unwrap()
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// The largest gap between two results' unknowns, in the first one's sds.
fn gap(a: &Value, b: &Value) -> f64 {
    let gaps = a["unknowns"].as_object().unwrap().iter().map(|(name, own)| {
        (number(&own["value"]) - number(&b["unknowns"][name]["value"])).abs() / number(&own["sd"])
    });
    gaps.reduce(f64::max).unwrap()
}

fn warns(result: &Value, words: &str) -> bool {
    result["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .any(|warning| warning.as_str().unwrap().contains(words))
}
