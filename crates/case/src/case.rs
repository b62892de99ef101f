//! A case: read, then check or solve.

use crate::host::{Host, Unattended};
use crate::kinds::{self, Read};
use crate::methods::{self, Chosen};
use crate::model::CaseModel;
use crate::read::observations::{Cell, Observations};
use crate::read::{Columns, Data, Section, Settings, places};
use crate::task::{Context, Task};
use crate::{Checked, Outcome, Warning, diagnose};
use indexmap::IndexMap;
use std::path::Path;
use std::sync::Arc;
use varda_core::internal::prose_list;
use varda_core::{Matrix, Result};
use varda_external::Cluster;

/// What is chosen outside a case's own settings.
#[derive(Clone, Debug)]
pub struct Options {
    method: Option<String>,
    seed: u64,
    data: IndexMap<String, Data>,
}

impl Default for Options {
    fn default() -> Self {
        Self { method: None, seed: 1, data: IndexMap::new() }
    }
}

impl Options {
    /// Uses this method in place of the case's own.
    #[must_use]
    pub fn with_method(self, name: &str) -> Self {
        Self { method: Some(name.into()), ..self }
    }

    /// Sets the seed of all random numbers. The default is 1.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Has a table in memory stand wherever the case names the file `name`.
    #[must_use]
    pub fn with_table(mut self, name: &str, table: Columns) -> Self {
        self.data.insert(name.into(), Data::Table(Arc::new(table)));
        self
    }

    /// Has a matrix in memory, such as a Jacobian, stand for the file `name`.
    #[must_use]
    pub fn with_matrix(mut self, name: &str, matrix: Matrix<f64>) -> Self {
        self.data.insert(name.into(), Data::Matrix(Arc::new(matrix)));
        self
    }
}

/// A model, its unknowns, its observations and a method, which have been read and found sound.
pub struct Case {
    title: String,
    seed: u64,
    task: Task,
    model: Box<dyn CaseModel>,
    method: Chosen,
    idle_keys: Vec<Warning>,
}

varda_core::opaque_debug!(Case);

impl Case {
    /// Reads a case file, and the tables that it names.
    ///
    /// # Errors
    /// Bad input, with the file and the line at fault.
    pub fn from_file(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::read(Settings::from_file(path.as_ref())?, options)
    }

    /// Reads a case from the settings that a case file would hold. Paths are relative to the
    /// working folder.
    ///
    /// # Errors
    /// Bad input, with the key or the row at fault.
    pub fn from_table(settings: toml::Table, options: Options) -> Result<Self> {
        Self::read(Settings::from_table(settings), options)
    }

    fn read(settings: Settings, options: Options) -> Result<Self> {
        let settings = settings.with_data(options.data)?;
        let root = settings.root();
        let title = root.text("title")?.unwrap_or("A fit by varda").into();
        root.allow(&["model", "unknowns", "prior", "observations", "method"]);
        root.refuse_unknown()?;
        methods::refuse_unknown_keys(&root)?;

        let Read { kind, task, model } = kinds::read(&root)?;
        let method = methods::read(&root, options.method.as_deref(), kind, &task, &*model)?;
        if !(model.gridded().is_some() || method.solver.uses_positions(&task)) {
            note_idle_positions(&root, &task.data)?;
        }

        let idle_keys = diagnose::idle_keys(&root, kind, method.name)?;
        Ok(Self { title, seed: options.seed, task, model, method, idle_keys })
    }

    /// The name of the method that will solve it.
    pub fn method(&self) -> &str {
        self.method.name
    }

    /// Whether its outcome will have predictions.
    #[doc(hidden)]
    pub fn predicts(&self) -> bool {
        !self.task.data.predicted_rows().is_empty()
    }

    /// Whether its outcome should have samples.
    #[doc(hidden)]
    pub fn samples(&self) -> bool {
        self.method.samples.is_some()
    }

    /// How the case was understood, a line at a time.
    pub fn describe(&self) -> Vec<String> {
        let Task { unknowns, data } = &self.task;
        let mut lines = vec![self.title.clone()];
        lines.extend(self.notes());
        for (index, column) in data.columns.iter().enumerate() {
            let is_own = |cell: &&Cell| cell.column == index && cell.row < data.observed_rows;
            let [used, withheld] =
                [&data.used, &data.withheld].map(|cells| cells.iter().filter(is_own).count());
            lines.push(format!("\"{}\": {used} values used, {withheld} withheld", column.name));
        }
        lines.extend(crate::check::left_out_lines(&data.left_out));
        let names = prose_list(&unknowns.names());
        lines.push(format!("Unknowns: {names}. Method: {}.", self.method.name));
        lines
    }

    /// What looks wrong in the settings and the tables. The outcome has these warnings too.
    pub fn warnings(&self) -> Vec<Warning> {
        let Task { unknowns, data } = &self.task;
        [&data.tables.remarks().warnings[..], &unknowns.remarks.warnings, &self.idle_keys].concat()
    }

    /// Runs the model once, and tests its derivatives.
    ///
    /// # Errors
    /// Bad input, if the model cannot be run at its start.
    pub fn check(&self, host: &dyn Host) -> Result<Checked> {
        self.model.check(self.context(host, &Cluster::default()))
    }

    /// Solves the case. A method that stops short gives its best point, and the outcome says so.
    ///
    /// # Errors
    /// Bad input that only a run shows, or a breakdown of the computation.
    pub fn solve(&self) -> Result<Outcome> {
        self.solve_with(&Unattended)
    }

    /// As [`solve`](Self::solve), with a host that watches it and has a place for its files.
    pub fn solve_with(&self, host: &dyn Host) -> Result<Outcome> {
        let alone = Cluster::default();
        let context = self.context(host, host.cluster().unwrap_or(&alone));
        let mut outcome = self.method.solver.solve(&*self.model, context)?;
        self.model.finish(context, &mut outcome)?;

        outcome.predictions = outcome.details.fit.take_predictions(&self.task.data);

        let findings = diagnose::outcome(&outcome, &self.task);
        outcome.warnings.splice(..0, self.warnings().into_iter().chain(findings));
        outcome.title.clone_from(&self.title);
        outcome.details.notes = self.notes();
        Ok(outcome)
    }

    fn context<'a>(&'a self, host: &'a dyn Host, cluster: &'a Cluster) -> Context<'a> {
        let Chosen { name: method, samples, .. } = self.method;
        Context { task: &self.task, method, samples, seed: self.seed, host, cluster }
    }

    /// How the files and the model were read.
    fn notes(&self) -> Vec<String> {
        let Task { unknowns, data } = &self.task;
        let observed = data.tables.remarks().notes.clone();
        [observed, unknowns.remarks.notes.clone(), self.model.describe(&self.task)].concat()
    }
}

/// The observations' positions are read for every kind, and only some cases have a use for them.
fn note_idle_positions(root: &Section, data: &Observations) -> Result<()> {
    let leaves_rows_out = !data.positions.iter().take(data.observed_rows).all(places::is_known);
    if !(data.are_correlated_in_space() || leaves_rows_out) {
        for key in places::keys() {
            root.section("observations")?.ignore(key, "nothing here depends on where they lie");
        }
    }
    Ok(())
}
