//! Reads a `command` case.

use super::Command;
use super::launch::Launch;
use super::output::{Output, Wanted};
use super::runs::recorded_settings;
use crate::kinds::Reading;
use crate::read::names::{self, Definitions};
use crate::read::observations::{Cell, Equals, Needs, Observations};
use crate::read::unknowns::Unknowns;
use crate::read::{Section, tables};
use crate::task::Task;
use indexmap::IndexSet;
use std::path::Path;
use varda_core::Result;
use varda_formula::Scope;
use varda_io::TableReader;

pub fn read(root: &Section) -> Result<Reading> {
    let model = root.section("model")?;
    let output = model.text("output")?;
    let definitions = Definitions::read(&model)?;
    let reader = tables::reader(&model)?;
    let launch = Launch::read(&model)?;

    let unknowns = Unknowns::read(root)?;
    let scope = definitions.scope(&[])?;
    let data = Observations::read(root, &Needs::new(&scope, Equals::Open))?;
    let output = describe_output(model.required("output", output)?, reader, &data, &scope)?;
    if launch.placed().any(|file| Path::new(&file.name) == Path::new(&output.name)) {
        return model.refuse(
            "output",
            "the output is also one of the copied files",
            "Leave it out of `files`, or a run that wrote nothing would pass.",
        );
    }

    // A word of the command may name a script that lies beside the case.
    let named = launch.words.iter().map(|word| model.resolve(word)).filter(|path| path.is_file());
    let inputs = launch.placed().map(|file| file.source.clone()).chain(named).collect();
    let settings = recorded_settings(root.whole_case());
    let command = Command { launch, output, settings, inputs };

    // Setting the program up finds any fault in its files and templates, and writes nothing.
    let task = Task { unknowns, data };
    model.at("run", command.program(&task, &std::env::temp_dir().join("varda")))?;
    Ok((task, Box::new(command)))
}

fn describe_output(
    name: &str,
    reader: TableReader,
    data: &Observations,
    scope: &Scope,
) -> Result<Output> {
    let formulas = data.columns.iter().flat_map(|column| &column.equals);
    let mut needed: IndexSet<&str> =
        formulas.flat_map(|formula| scope.free_names(formula)).collect();
    needed.shift_remove("pi");
    let columns = names::owned(needed);

    let time_column = data.clock.as_ref().map(|clock| clock.name.clone());
    let wanted = |cell: &Cell| Wanted {
        time: data.time(cell.row).unwrap_or(cell.row as f64),
        column: cell.column,
    };
    Ok(Output {
        name: name.into(),
        reader: reader.with_expected(columns.iter().chain(&time_column).cloned().collect()),
        compiled: data.compile(&[], &names::borrowed(&columns), scope)?,
        columns,
        time_column,
        origin: data.origin(),
        cells: data.used.iter().chain(&data.withheld).map(wanted).collect(),
        rows: data.tables.rows(),
    })
}
