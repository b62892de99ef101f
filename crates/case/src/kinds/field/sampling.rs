//! Interpolates the fields to the observations.
//!
//! The values that any observation sees are shared among the ranks. Each has a key, which runs node
//! by node and then plane by plane, so that the ranks' values follow one another in the keys'
//! order.

use super::FieldModel;
use crate::model::Sampler;
use crate::read::observations::{Cell, LeftOut};
use crate::task::Context;
use varda_core::{Matrix, Operator, Result};
use varda_linalg::internal::{between_levels, leave_out_masked};

/// One variable at one place, as a weighted sum of shared values.
struct Stencil {
    variable: usize,
    /// Each value's index among the shared ones, and its weight.
    weights: Vec<(usize, f64)>,
}

/// Predicts some cells from the nodes round each that are not masked.
pub struct Interpolation<'a> {
    model: &'a FieldModel,
    context: Context<'a>,
    cells: Vec<Cell>,
    /// For each cell, the variables that it needs.
    stencils: Vec<Vec<Stencil>>,
    left_out: LeftOut,
    /// The rows of this rank's ensemble that it shares.
    shared_rows: Vec<usize>,
}

impl<'a> Interpolation<'a> {
    pub fn new(
        model: &'a FieldModel,
        context: Context<'a>,
        cells: &[Cell],
        ensemble: &Matrix<f64>,
    ) -> Result<Self> {
        let located = keyed_stencils(model, context, cells)?;
        let is_off_grid: Vec<bool> = located.iter().map(Option::is_none).collect();
        let mut stencils: Vec<_> = located.into_iter().map(Option::unwrap_or_default).collect();
        let keys = number_keys(&mut stencils);

        let nodes = model.domain.nodes(context.cluster);
        let planes = model.domain.planes();
        let own_keys = keys.iter().filter(|&key| nodes.contains(&(key / planes)));
        let row = |key: &usize| key % planes * nodes.len() + key / planes - nodes.start;
        let shared_rows: Vec<usize> = own_keys.map(row).collect();

        // A value is masked if any member lacks it, which makes their sum NaN.
        let sum = |&row: &usize| ensemble.columns().map(|member| member[row]).sum();
        let sums = context.cluster.gather(shared_rows.iter().map(sum).collect())?;

        let cells = cells.to_vec();
        let mut all =
            Self { model, context, cells, stencils, left_out: LeftOut::new(), shared_rows };
        all.leave_out("off_grid", &|index| is_off_grid[index]);
        let unmask =
            |stencil: &mut Stencil| leave_out_masked(&mut stencil.weights, |k| sums[k].is_nan());
        let is_open: Vec<bool> =
            all.stencils.iter_mut().map(|stencils| stencils.iter_mut().all(unmask)).collect();
        all.leave_out("masked", &|index| !is_open[index]);
        Ok(all)
    }

    /// Every variable of a member at the first cell, then at the second, and so on.
    fn sample(&self, member: &[f64]) -> Result<Vec<f64>> {
        let own = self.shared_rows.iter().map(|&row| member[row]).collect();
        let shared = self.context.cluster.gather(own)?;

        let variables = self.model.variables.len();
        let mut samples = vec![0.0; self.cells.len() * variables];
        for (values, stencils) in samples.chunks_mut(variables).zip(&self.stencils) {
            for Stencil { variable, weights } in stencils {
                values[*variable] = weights.iter().map(|&(k, weight)| weight * shared[k]).sum();
            }
        }
        Ok(samples)
    }
}

impl Sampler for Interpolation<'_> {
    fn cells(&self) -> &[Cell] {
        &self.cells
    }

    fn left_out(&self) -> &LeftOut {
        &self.left_out
    }

    fn leave_out(&mut self, reason: &'static str, unfit: &dyn Fn(usize) -> bool) {
        let all =
            std::mem::take(&mut self.cells).into_iter().zip(std::mem::take(&mut self.stencils));
        for (index, (cell, stencils)) in all.enumerate() {
            if unfit(index) {
                *self.left_out.entry(reason).or_default() += 1;
            } else {
                self.cells.push(cell);
                self.stencils.push(stencils);
            }
        }
    }

    fn predict(&self, ensemble: &Matrix<f64>) -> Result<Matrix<f64>> {
        let data = &self.context.task.data;
        let variables = self.model.variables.len();
        let mut predicted = Matrix::zeros(self.cells.len(), ensemble.cols());
        for (member, y) in ensemble.columns().zip(predicted.columns_mut()) {
            let samples = self.sample(member)?;
            let at_cell = |index: usize| samples[index * variables..][..variables].iter().copied();
            data.at_cells(&self.model.compiled, &self.cells, at_cell)?.apply(&[], y)?;
        }
        Ok(predicted)
    }
}

/// Each cell's stencils, with keys for indices. A cell that is off the grid has none.
fn keyed_stencils(
    model: &FieldModel,
    context: Context,
    cells: &[Cell],
) -> Result<Vec<Option<Vec<Stencil>>>> {
    let domain = &model.domain;
    let levels: Vec<_> = domain.fields.levels().collect();
    let positions: Vec<_> =
        cells.iter().map(|cell| context.task.data.positions[cell.row]).collect();

    let mut all = Vec::new();
    for (index, corners) in domain.mesh.locate(&positions)?.into_iter().enumerate() {
        let Some(corners) = corners else {
            all.push(None);
            continue;
        };
        let stencil = |&variable: &usize| {
            let key = |node, level| node * domain.planes() + domain.first_plane(variable) + level;
            let terms = between_levels(corners, levels[variable], positions[index].z)?.into_iter();
            let weights = terms.map(|(node, level, weight)| (key(node, level), weight)).collect();
            Some(Stencil { variable, weights })
        };
        all.push(model.needed[cells[index].column].iter().map(stencil).collect());
    }
    Ok(all)
}

/// Replaces each key by its index among all the keys, and returns those in order.
fn number_keys(stencils: &mut [Vec<Stencil>]) -> Vec<usize> {
    let terms = stencils.iter().flatten().flat_map(|stencil| &stencil.weights);
    let mut keys: Vec<usize> = terms.map(|&(key, _)| key).collect();
    keys.sort_unstable();
    keys.dedup();
    for (key, _) in stencils.iter_mut().flatten().flat_map(|stencil| &mut stencil.weights) {
        *key = keys.partition_point(|other| other < key);
    }
    keys
}
