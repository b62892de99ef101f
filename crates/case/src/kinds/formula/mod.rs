//! `formula` cases: each observation is a formula of the unknowns and of its row.

use super::Reading;
use super::example::{Files, table};
use super::inputs::Inputs;
use crate::check::{self, Checked};
use crate::model::{CaseModel, Forward, Operators};
use crate::read::Section;
use crate::read::names::{self, Definitions};
use crate::read::observations::{Cell, Equals, Needs, Observations};
use crate::read::unknowns::Unknowns;
use crate::task::{Context, Task, run_once};
use varda_core::{Chain, Result, Stream};
use varda_formula::Rows;

struct Formulas {
    used: Chain<Inputs, Rows>,
    withheld: Chain<Inputs, Rows>,
}

pub fn read(root: &Section) -> Result<Reading> {
    let model = root.section("model")?;
    let definitions = Definitions::read(&model)?;
    model.refuse_unknown()?;

    let unknowns = Unknowns::read(root)?;
    let variables = unknowns.names();
    let scope = definitions.scope(&variables)?;

    // `t` is the time, unless the case has another use for that name.
    let is_taken = variables.contains(&"t") || names::defines(&scope, "t");
    let has_clock = root.section("observations")?.has("time") && !is_taken;
    let clock: &[&str] = if has_clock { &["t"] } else { &[] };
    let known = [&variables, clock].concat();
    let data = Observations::read(root, &Needs::new(&scope, Equals::Over(&known)))?;

    let compiled = data.compile(&variables, clock, &scope)?;
    let operator = |cells: &[Cell]| {
        let time = |index: usize| data.time(cells[index].row).filter(|_| has_clock);
        Chain::new(Inputs::new(&unknowns), data.at_cells(&compiled, cells, time)?)
    };
    let model = Formulas { used: operator(&data.used)?, withheld: operator(&data.withheld)? };
    Ok((Task { unknowns, data }, Box::new(model)))
}

impl CaseModel for Formulas {
    fn check(&self, context: Context) -> Result<Checked> {
        check::test_derivatives(context.task, &self.used)
    }

    fn forward(&self) -> Option<&dyn Forward> {
        Some(self)
    }
}

impl Forward for Formulas {
    fn operators<'a>(&'a self, context: Context<'a>) -> Result<Operators<'a>> {
        let start = context.task.problem(&self.used)?.start()?;
        check::require_finite(context.task, &run_once(&self.used, &start)?)?;
        Ok(Operators::new(&self.used, &self.withheld))
    }
}

pub fn example(noise: &mut Stream) -> Result<Files> {
    let doses = (1..=25).map(|step| f64::from(step * step) / 25.0);
    let rate = |dose: f64| 12.0 * dose / (3.0 + dose);
    let rows = doses.map(|dose| vec![dose, rate(dose) + 0.3 * noise.normal::<f64>()]);
    Ok(vec![
        ("case.toml", include_bytes!("example.toml").into()),
        ("rates.csv", table(&["dose", "rate"], rows)),
    ])
}
