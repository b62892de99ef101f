//! How the user's program is set up and started.

use super::output::Output;
use crate::read::{Section, names};
use std::path::{Path, PathBuf};
use std::time::Duration;
use varda_core::{Error, Result};
use varda_external::Program;

/// A file in each run's folder.
pub struct Placed {
    pub name: String,
    pub source: PathBuf,
}

pub struct Launch {
    pub words: Vec<String>,
    pub launcher: Vec<String>,
    pub parallel: Option<usize>,
    files: Vec<Placed>,
    templates: Vec<Placed>,
    timeout_seconds: Option<f64>,
    retries: usize,
    digits: Option<usize>,
}

impl Launch {
    /// The caller has asked for its own keys of `model`.
    pub fn read(model: &Section) -> Result<Self> {
        let words = model.texts("run")?;
        let files = model.texts("files")?.unwrap_or_default();
        let templates = model.section("templates")?;
        let timeout_seconds = model.positive("timeout_seconds")?;
        let retries = model.count("retries", 0, 100)?.unwrap_or(0);
        let parallel = model.count("parallel", 1, 4096)?;
        let launcher = model.texts("launcher")?.unwrap_or_default();
        let digits = model.count("digits", 3, 16)?;
        model.refuse_unknown()?;

        let file = |name| Placed { name: name_in_run(name), source: model.resolve(name) };
        let template = |name: &str| {
            let source = model.resolve(templates.need(name, Section::text)?);
            Ok(Placed { name: name.into(), source })
        };
        Ok(Self {
            words: names::owned(model.required("run", words)?),
            launcher: names::owned(launcher),
            parallel,
            files: files.into_iter().map(file).collect(),
            templates: templates.keys().map(template).collect::<Result<_>>()?,
            timeout_seconds,
            retries,
            digits,
        })
    }

    /// The copied files, and then the templates.
    pub fn placed(&self) -> impl Iterator<Item = &Placed> {
        self.files.iter().chain(&self.templates)
    }

    pub fn program(&self, inputs: &[&str], output: Output, folder: &Path) -> Result<Program> {
        let outputs = output.cells.len();
        let read = move |folder: &Path, y: &mut [f64]| output.read(folder, y);
        let mut program = Program::new(&self.words, inputs, outputs, folder, read)?
            .with_retries(self.retries)
            .with_launcher(&self.launcher);
        for Placed { name, source } in &self.files {
            program = program.with_file(name, source)?;
        }
        for Placed { name, source } in &self.templates {
            let bytes = std::fs::read(source).map_err(|error| Error::io("read", source, &error))?;
            program =
                program.with_template(name, &bytes).map_err(|error| error.at(source.display()))?;
        }
        if let Some(seconds) = self.timeout_seconds {
            program = program.with_timeout(Duration::from_secs_f64(seconds.min(1e12)));
        }
        if let Some(digits) = self.digits {
            program = program.with_digits(digits);
        }
        Ok(program)
    }
}

/// A file from outside the case's folder keeps only its own name.
fn name_in_run(name: &str) -> String {
    let path = Path::new(name);
    if name.contains("..") || path.is_absolute() {
        path.file_name().unwrap_or_default().to_string_lossy().into()
    } else {
        name.into()
    }
}
