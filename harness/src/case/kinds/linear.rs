//! `linear` cases: a Jacobian with a row for each observation and a column for each unknown.

use crate::case::file::Section;
use crate::case::fitting::{Checked, Fitting, Solution};
use crate::case::inputs::Inputs;
use crate::case::method::{Algorithm, Method};
use crate::case::observations::{Cell, Needs, Observations};
use crate::case::outcome::{ErrorBars, Found, Outcome};
use crate::case::tables::{self, READER_KEYS};
use crate::case::unknowns::Unknowns;
use crate::case::{Context, Job};
use std::path::Path;
use varda_core::{Chain, Differentiable, Error, Estimate, LinearOperator, Matrix, Result, Stop};
use varda_covariance::{Coordinates, Hessian};
use varda_formula::Scope;
use varda_linalg::{DenseOperator, Geometry};
use varda_report::internal::{Map, Scale};

/// Up to this many unknowns the posterior is exact, unless the case sets a smaller budget.
const EXACT: usize = 4000;
const BUDGET: usize = 400;

/// What a map shows of each unknown.
type Quantity = fn(&Found) -> Option<f64>;

pub struct LinearCase {
    fitting: Fitting,
    used: DenseOperator<f64>,
    withheld: DenseOperator<f64>,
    note: String,
}

/// The Jacobian with its columns in the unknowns' order, and how it was read.
fn read_jacobian(model: &Section, path: &Path, names: &[&str]) -> Result<(Matrix<f64>, String)> {
    match path
        .extension()
        .and_then(|extension| extension.to_str())
        .map(str::to_lowercase)
        .as_deref()
    {
        Some("npy") => return Ok((varda_io::read_npy(path)?, "a NumPy array".into())),
        Some("nc" | "nc4" | "cdf") => {
            return Ok((
                varda_io::read_netcdf_matrix(path, model.text("variable")?)?,
                "a NetCDF variable".into(),
            ));
        }
        _ => {}
    }
    let table = tables::reader(model)?
        .with_expected(names.iter().map(|name| name.to_string()).collect())
        .with_optional_header(true)
        .read(path)?;
    let order: Vec<usize> = match table.has_header() {
        true if table.names().len() >= names.len() => {
            names.iter().map(|name| table.column(name)).collect::<Result<_>>()?
        }
        _ => (0..table.names().len()).collect(),
    };
    // Other columns may label the rows, but numbers in one would be an unknown that the prior lacks.
    let taken: std::collections::HashSet<&usize> = order.iter().collect();
    if let Some(extra) = (0..table.names().len()).find(|column| {
        !taken.contains(column)
            && !table.names()[*column].is_empty()
            && table.numbers(*column).is_ok()
    }) {
        let cause = format!(
            "{} has {} columns for {} unknowns: \"{}\" names none of them",
            path.display(),
            table.names().len(),
            names.len(),
            table.names()[extra]
        );
        return Err(Error::input(cause, "Add it to the unknowns, or remove it."));
    }
    let columns = order
        .into_iter()
        .map(|column| {
            Ok(table.numbers(column)?.into_iter().map(|value| value.unwrap_or(f64::NAN)).collect())
        })
        .collect::<Result<Vec<Vec<f64>>>>()?;
    Ok((
        Matrix::from_columns(&columns)?,
        format!(
            "{}, with columns matched by {}",
            table.layout(),
            if table.has_header() { "name" } else { "order" }
        ),
    ))
}

impl LinearCase {
    pub fn read(root: &Section) -> Result<Self> {
        let (model, unknowns) = (root.section("model")?, Unknowns::read(root)?);
        model.only(&[&["kind", "jacobian", "variable"][..], &READER_KEYS].concat())?;
        let data = Observations::read(
            root,
            Needs { scope: &Scope::default(), names: None, open: false, expected: Vec::new() },
        )?;
        if data.columns.len() > 1 {
            return root.section("observations")?.refuse(
                "columns",
                "a linear case has one column of observations",
                "Put them all in one, in the order of the Jacobian's rows.",
            );
        }
        let path = model.resolve(model.need("jacobian", Section::text)?);
        let (jacobian, layout) =
            model.at("jacobian", read_jacobian(&model, &path, &unknowns.names()))?;
        let (rows, columns) = (data.tables.rows(), unknowns.all.len());
        if (jacobian.rows(), jacobian.cols()) != (rows, columns) {
            let cause = format!(
                "{} is {} × {}, and the tables have {rows} observations × {columns} unknowns",
                path.display(),
                jacobian.rows(),
                jacobian.cols()
            );
            return model.refuse("jacobian", &cause, "It needs a row for each row of the observations, then of any validation file, and a column for each unknown.");
        }
        let operator = |cells: &[Cell]| {
            let part =
                Matrix::from_fn(cells.len(), columns, |row, col| jacobian[(cells[row].row, col)]);
            match part.as_slice().iter().position(|value| !value.is_finite()) {
                Some(k) => model.refuse(
                    "jacobian",
                    &format!(
                        "{} has no number in row {} for \"{}\"",
                        path.display(),
                        cells[k % cells.len()].row + 1,
                        unknowns.all[k / cells.len()].name
                    ),
                    "Write 0 where there is no sensitivity.",
                ),
                None => DenseOperator::new(part),
            }
        };
        let (used, withheld) = (operator(&data.used)?, operator(&data.withheld)?);
        Ok(Self {
            fitting: Fitting { unknowns, data },
            used,
            withheld,
            note: format!("{}: {layout}, {rows} × {columns}", path.display()),
        })
    }

    /// A Gaussian problem with a prior on everything: solved in closed form if small, and else matrix-free.
    fn invert(&self, operator: &dyn Differentiable<f64>, method: &Method) -> Result<Solution> {
        let Fitting { unknowns, data } = &self.fitting;
        let (problem, size) = (self.fitting.problem(operator)?, unknowns.all.len());
        let (start, budget) =
            (problem.start()?, method.budget.unwrap_or(if size <= EXACT { EXACT } else { BUDGET }));
        let hessian = Hessian::at(&problem, &start)?;
        let coordinates = (!unknowns.positions.is_empty())
            .then(|| Coordinates::new(Geometry::EARTH, unknowns.positions.clone(), 50.0))
            .transpose()?;
        let posterior = match method.inversions {
            Some(members) => hessian.monte_carlo(members, method.seed)?,
            None => hessian.posterior(budget, coordinates.as_ref(), method.seed)?,
        };
        let estimate = if method.inversions.is_none() && posterior.estimated_error().is_none() {
            let mean = posterior.linear_mean(&problem)?;
            Estimate::new(mean.clone(), problem.cost(&mean)?, Stop::Finished, Vec::new())
        } else {
            varda_core::Solver::solve(&method.descent(), &problem)?
        };
        let runs = estimate.runs() + 2 * hessian.products();
        Ok(Solution {
            estimate: estimate.with_runs(runs, 0),
            errors: ErrorBars::Posterior(posterior),
            cells: data.used.clone(),
        })
    }
}

impl Job for LinearCase {
    fn fitting(&self) -> &Fitting {
        &self.fitting
    }

    fn describe(&self) -> Vec<String> {
        vec![self.note.clone()]
    }

    fn check(&self) -> Result<Checked> {
        self.fitting.check(&Chain::new(Inputs::new(&self.fitting.unknowns), &self.used)?, true)
    }

    fn run(&mut self, Context { method, .. }: Context) -> Result<Outcome> {
        let Fitting { unknowns, data } = &self.fitting;
        let (used, withheld) = (
            Chain::new(Inputs::new(unknowns), &self.used)?,
            Chain::new(Inputs::new(unknowns), &self.withheld)?,
        );
        let gaussian = unknowns.all.iter().all(|unknown| unknown.sd.is_some() && !unknown.log)
            && unknowns.bounds(unknowns.all.len())?.is_none();
        let solution =
            match gaussian && method.algorithm == Algorithm::FourDVar && !data.columns[0].estimated
            {
                true => self.invert(&self.used, method)?,
                false => self.fitting.solve(&used, method, method)?,
            };
        let mut outcome = self.fitting.outcome(&solution, &used, &withheld)?;
        if let ErrorBars::Posterior(posterior) = &solution.errors {
            outcome.facts.push((
                "degrees_of_freedom",
                "Degrees of freedom for signal",
                posterior.degrees_of_freedom(),
            ));
            outcome.facts.extend(
                posterior
                    .estimated_error()
                    .map(|error| ("sd_error", "Relative error of the sds, in spot checks", error)),
            );
            let rows = self.withheld.to_matrix()?;
            for (row, fitted) in outcome.withheld.iter_mut().enumerate() {
                fitted.sd = posterior.sd_of_total(&rows.view().row(row))?;
            }
            outcome.validation = crate::case::outcome::Validation::of(&outcome.withheld);
        }
        let parts: [(&str, Scale, Quantity); 4] = [
            ("Estimate", Scale::Rising, |found| Some(found.value())),
            ("Change from the prior", Scale::Signed, |found| {
                Some(found.value() - found.unknown.value(found.unknown.mean))
            }),
            ("sd", Scale::Rising, Found::sd),
            ("Error reduction", Scale::Fixed(0.0, 1.0), Found::error_reduction),
        ];
        for (title, scale, part) in parts.into_iter().filter(|_| !unknowns.positions.is_empty()) {
            let points = unknowns
                .positions
                .iter()
                .zip(&outcome.unknowns)
                .map(|(at, found)| [at.x, at.y, part(found).unwrap_or(f64::NAN)]);
            outcome.maps.push(Map::geographic(title, scale, points).into());
        }
        Ok(outcome)
    }
}
