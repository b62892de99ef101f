//! `letkf`: one local analysis of an ensemble of fields.

use super::{Method, promised, read_inflation};
use crate::Outcome;
use crate::model::{CaseModel, Gridded, Sampler};
use crate::outcome::{Fitted, Layer};
use crate::read::Section;
use crate::read::observations::{Cell, Observations, require_some};
use crate::task::{Context, Task};
use varda_core::internal::vector;
use varda_core::{Matrix, Position, Result};
use varda_ensemble::{Letkf, gross_errors};
use varda_linalg::Geometry;

struct LocalAnalysis {
    radius_km: f64,
    vertical_radius: Option<f64>,
    inflation: f64,
    gross_error: Option<f64>,
}

pub fn read(section: &Section) -> Result<Box<dyn Method>> {
    let inflation = read_inflation(section)?;
    let gross_error = section.positive("gross_error")?;
    let radius_km = section.positive("radius_km")?;
    let vertical_radius = section.positive("vertical_radius")?;
    let radius_km = section.required("radius_km", radius_km)?;
    Ok(Box::new(LocalAnalysis { radius_km, vertical_radius, inflation, gross_error }))
}

impl Method for LocalAnalysis {
    fn prepare(&self, section: &Section, task: &Task, model: &dyn CaseModel) -> Result<()> {
        let has_depth = task.data.positions.iter().any(|at| at.z != 0.0);
        if !(has_depth || promised(model.gridded())?.has_levels()) {
            section.ignore("vertical_radius", "no variable has levels");
        }
        task.data.require_stated_errors("letkf")
    }

    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        let fields = promised(model.gridded())?;
        let data = &context.task.data;
        let mut outcome = Outcome::empty(context);
        let mut ensemble = fields.load(context)?;
        let prior_mean = ensemble.view().mean();

        let mut used = fields.sampler(context, &data.used, &ensemble)?;
        let predicted = self.screen(&mut *used, &ensemble, data)?;
        let withheld = fields.sampler(context, &data.withheld, &ensemble)?;
        let withheld_before = withheld.predict(&ensemble)?;
        let fit = &mut outcome.details.fit;
        fit.left_out.extend(used.left_out());
        require_some(used.cells(), &fit.left_out).map_err(|error| error.at(&data.place))?;

        let positions = positions(used.cells(), data);
        let observations = data.gaussian(used.cells())?;
        let filter = self.filter(fields.positions(context.cluster))?;
        filter.update(ensemble.view_mut(), predicted.view(), &observations, &positions)?;
        drop(filter);
        outcome.details.facts = fields.store(context, &mut ensemble)?;

        fit.used = fitted(&*used, &predicted, &ensemble)?;
        fit.withheld = fitted(&*withheld, &withheld_before, &ensemble)?;
        let residuals: Vec<f64> = fit.used.iter().map(Fitted::residual).collect();
        outcome.cost = vector::half_square(&residuals);
        outcome.converged = true;
        outcome.stop = "the analysis is done".into();
        outcome.details.error_bars = Some("the ensemble".into());
        outcome.details.layers = layers(fields, &prior_mean, &ensemble, context)?;
        outcome.details.layers.push(departures(&fit.used, &positions));
        Ok(outcome)
    }
}

impl LocalAnalysis {
    /// Leaves out any gross errors, and gives the members' predictions of the rest.
    fn screen(
        &self,
        sampler: &mut dyn Sampler,
        ensemble: &Matrix<f64>,
        data: &Observations,
    ) -> Result<Matrix<f64>> {
        let predicted = sampler.predict(ensemble)?;
        let Some(threshold) = self.gross_error else { return Ok(predicted) };
        let rejected = gross_errors(predicted.view(), &data.gaussian(sampler.cells())?, threshold)?;
        sampler.leave_out("gross_error", &|index| rejected.binary_search(&index).is_ok());
        sampler.predict(ensemble)
    }

    fn filter(&self, positions: Vec<Position>) -> Result<Letkf> {
        let filter = Letkf::new(Geometry::EARTH, positions, self.radius_km)?;
        let filter = filter.with_inflation(self.inflation);
        Ok(match self.vertical_radius {
            Some(radius) => filter.with_vertical_radius(radius),
            None => filter,
        })
    }
}

/// Where each cell lies. One with no level lies at level 0.
fn positions(cells: &[Cell], data: &Observations) -> Vec<Position> {
    let position = |cell: &Cell| {
        let at = data.positions[cell.row];
        if at.z.is_nan() { at.with_z(0.0) } else { at }
    };
    cells.iter().map(position).collect()
}

fn fitted(
    sampler: &dyn Sampler,
    before: &Matrix<f64>,
    analysis: &Matrix<f64>,
) -> Result<Vec<Fitted>> {
    let after = sampler.predict(analysis)?;
    let after = after.view();
    Ok(Fitted::list(sampler.cells(), &before.view().mean(), &after.mean(), &after.spread()))
}

fn layers(
    fields: &dyn Gridded,
    prior_mean: &[f64],
    analysis: &Matrix<f64>,
    context: Context,
) -> Result<Vec<Layer>> {
    let mean = analysis.view().mean();
    let mut layers = fields.layers("analysis mean", &mean, context.cluster)?;
    let increment = vector::difference(&mean, prior_mean);
    for layer in fields.layers("increment", &increment, context.cluster)? {
        layers.push(Layer { is_change: true, ..layer });
    }
    layers.extend(fields.layers("analysis spread", &analysis.view().spread(), context.cluster)?);
    Ok(layers)
}

fn departures(fit: &[Fitted], positions: &[Position]) -> Layer {
    let point = |(fitted, at): (&Fitted, &Position)| {
        [at.x, at.y, (fitted.cell.value - fitted.before) / fitted.cell.sd]
    };
    let points = fit.iter().zip(positions).map(point).collect();
    Layer { title: "Observed less prior, in sds".into(), is_change: true, points }
}
