//! `formula` cases: each observation is a formula of the unknowns and of its row.

use crate::case::file::Section;
use crate::case::fitting::{Checked, Fitting, run_once};
use crate::case::inputs::Inputs;
use crate::case::observations::{Cell, Needs, Observations};
use crate::case::outcome::Outcome;
use crate::case::unknowns::Unknowns;
use crate::case::{Context, Job, names};
use varda_core::{Chain, Result};
use varda_formula::Rows;

pub struct FormulaCase {
    fitting: Fitting,
    used: Chain<Inputs, Rows>,
    withheld: Chain<Inputs, Rows>,
}

impl FormulaCase {
    pub fn read(root: &Section) -> Result<Self> {
        let (model, unknowns) = (root.section("model")?, Unknowns::read(root)?);
        model.only(&["kind", "constants", "define"])?;
        let (variables, scope) = (unknowns.names(), names::scope(&model, &unknowns.names())?);
        let clock = if root.section("observations")?.has("time")
            && !variables.contains(&"t")
            && !names::defines(&scope, "t")
        {
            &["t"][..]
        } else {
            &[]
        };
        let data = Observations::read(
            root,
            Needs {
                scope: &scope,
                names: Some(&[&variables, clock].concat()),
                open: false,
                expected: Vec::new(),
            },
        )?;
        let compiled = data.compile(&variables, clock, &scope)?;
        let operator = |cells: &[Cell]| {
            Chain::new(
                Inputs::new(&unknowns),
                data.at_cells(&compiled, cells, |k| {
                    data.time(cells[k].row).filter(|_| !clock.is_empty())
                })?,
            )
        };
        let (used, withheld) = (operator(&data.used)?, operator(&data.withheld)?);
        Ok(Self { fitting: Fitting { unknowns, data }, used, withheld })
    }
}

impl Job for FormulaCase {
    fn fitting(&self) -> &Fitting {
        &self.fitting
    }

    fn describe(&self) -> Vec<String> {
        Vec::new()
    }

    fn check(&self) -> Result<Checked> {
        self.fitting.check(&self.used, true)
    }

    fn run(&mut self, Context { method, .. }: Context) -> Result<Outcome> {
        self.fitting
            .require_finite(&run_once(&self.used, &self.fitting.problem(&self.used)?.start()?)?)?;
        self.fitting.outcome(
            &self.fitting.solve(&self.used, method, method)?,
            &self.used,
            &self.withheld,
        )
    }
}
