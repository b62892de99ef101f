//! A folder in which the tests call the program.

use crate::assert_has;
use serde_json::Value;
use std::path::PathBuf;
use std::process::Command;
use varda_io::TableReader;

/// Some refusals name a line of this text.
pub const LINE: &str = r#"model.kind = 'formula'
[unknowns]
a = { start = 0 }
b = { start = 1 }
[observations]
file = 'data.csv'
columns.y = { equals = 'a + b * x', sd = 'estimate' }
"#;

const LINE_DATA: &str = "\
x,y
0,1
1,3
2,4
3,8
4,NA
,5
";

/// A folder with a case.toml.
pub struct Case {
    folder: tempfile::TempDir,
}

/// How a call of the program ended.
pub struct Exit {
    pub code: i32,
    /// Its standard output, and then its standard error.
    pub printed: String,
}

impl Case {
    /// A folder with these files, each a name and its text.
    pub fn new(files: &[(&str, &str)]) -> Self {
        let case = Self { folder: tempfile::tempdir().unwrap() };
        for (name, text) in files {
            case.write(name, text);
        }
        case
    }

    /// A case.toml and its data.csv.
    pub fn with_data(settings: &str, data: &str) -> Self {
        Self::new(&[("case.toml", settings), ("data.csv", data)])
    }

    /// The example that `varda init` writes.
    pub fn init(kind: &str) -> Self {
        let case = Self::new(&[]);
        case.succeeds(&["init", kind, "."]);
        case
    }

    /// A straight line through four points. Two more rows each lack a value.
    pub fn line() -> Self {
        Self::with_data(LINE, LINE_DATA)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The path of a file in the output folder.
    pub fn output(&self, name: &str) -> PathBuf {
        self.path("varda-out").join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    /// Replaces the first `old` in a file, which must have one.
    #[track_caller]
    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let text = self.read(name);
        assert!(text.contains(old), "{name} has no {old}");
        self.write(name, text.replacen(old, new, 1));
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_varda"));
        command.args(words).current_dir(self.folder.path());
        command
    }

    pub fn call(&self, words: &[&str]) -> Exit {
        let output = self.command(words).output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        Exit { code: output.status.code().unwrap(), printed }
    }

    /// What a call prints. It must exit with 0.
    #[track_caller]
    pub fn succeeds(&self, words: &[&str]) -> String {
        let Exit { code, printed } = self.call(words);
        assert_eq!(code, 0, "{words:?}: {printed}");
        printed
    }

    /// The result of a run, which must exit with 0.
    #[track_caller]
    pub fn run(&self, options: &[&str]) -> Value {
        self.succeeds(&[&["run", "case.toml"], options].concat());
        self.result()
    }

    /// The run is refused as bad input, with all of `words` in its message.
    #[track_caller]
    pub fn refuses(&self, options: &[&str], words: &[&str]) {
        let Exit { code, printed } = self.call(&[&["run", "case.toml"], options].concat());
        assert_eq!(code, 2, "{words:?}: {printed}");
        for word in words {
            assert_has(&printed, word);
        }
    }

    /// The last run's result.json.
    pub fn result(&self) -> Value {
        self.json("varda-out/result.json")
    }

    /// A column of a table that the last run wrote.
    pub fn column(&self, file: &str, name: &str) -> Vec<f64> {
        let table = TableReader::default().read(&self.output(file)).unwrap();
        table.complete_numbers(table.column(name).unwrap()).unwrap()
    }
}
