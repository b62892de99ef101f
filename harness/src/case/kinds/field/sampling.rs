//! Where each value of a field lies, and which of them an observation sees.

use crate::case::observations::Cell;
use indexmap::IndexMap;
use std::ops::Range;
use varda_core::{Matrix, Position, Result};
use varda_external::Cluster;
use varda_io::Fields;
use varda_linalg::internal::{Corners, Mesh, between_levels, leave_out_masked, require_monotone};

/// The fields' grid. A plane is one level of one variable.
pub struct Domain {
    pub fields: Fields,
    mesh: Mesh,
    /// Each variable's first plane, and at the end their number.
    planes: Vec<usize>,
}

impl Domain {
    pub fn new(fields: Fields) -> Result<Self> {
        let (xs, ys, mut planes) =
            (fields.longitudes().to_vec(), fields.latitudes().to_vec(), vec![0]);
        let mesh = if fields.is_curvilinear() {
            Mesh::curvilinear(xs, ys, fields.cols())?
        } else {
            Mesh::rectilinear(xs, ys)?
        };
        for levels in fields.levels() {
            require_monotone("the level", levels.unwrap_or_default())?;
            planes.push(planes[planes.len() - 1] + levels.map_or(1, <[f64]>::len));
        }
        Ok(Self { fields, mesh, planes })
    }

    /// This rank's nodes.
    fn nodes(&self, cluster: &Cluster) -> Range<usize> {
        let rows = cluster.share(self.fields.rows());
        rows.start * self.fields.cols()..rows.end * self.fields.cols()
    }

    /// A variable's rows in this rank's ensemble.
    pub fn part(&self, variable: usize, cluster: &Cluster) -> Range<usize> {
        self.planes[variable] * self.nodes(cluster).len()
            ..self.planes[variable + 1] * self.nodes(cluster).len()
    }

    /// The position of each row of this rank's ensemble. A variable without levels lies at level 0.
    pub fn positions(&self, cluster: &Cluster) -> Vec<Position> {
        let levels = self.fields.levels().flat_map(|levels| levels.unwrap_or(&[0.0]));
        levels
            .flat_map(|&level| {
                self.nodes(cluster).map(move |node| self.mesh.position(node).with_z(level))
            })
            .collect()
    }

    /// x, y and the value at enough nodes of a variable's first level to draw a map.
    pub fn thinned(&self, variable: usize, values: &[f64], cluster: &Cluster) -> Vec<f64> {
        let (rows, columns) = (self.fields.rows(), self.fields.cols());
        let kept = |node: usize| {
            (node / columns).is_multiple_of(rows.div_ceil(120))
                && (node % columns).is_multiple_of(columns.div_ceil(120))
        };
        let nodes = self
            .nodes(cluster)
            .zip(&values[self.part(variable, cluster)])
            .filter(|(node, _)| kept(*node));
        nodes
            .flat_map(|(node, &value)| {
                [self.mesh.position(node).x, self.mesh.position(node).y, value]
            })
            .collect()
    }
}

/// A variable, and some of the shared values with their weights.
type Stencil = (usize, Vec<(usize, f64)>);

/// Interpolates the fields to some cells, from the nodes round each that are not masked.
pub struct Sampler {
    pub cells: Vec<Cell>,
    pub left_out: IndexMap<&'static str, usize>,
    /// For each cell, the variables that it needs.
    terms: Vec<Vec<Stencil>>,
    variables: usize,
    /// The rows of this rank's ensemble that it shares. The shared values are all ranks', end to end.
    own: Vec<usize>,
}

impl Sampler {
    pub fn new(
        domain: &Domain,
        cells: &[Cell],
        positions: &[Position],
        needed: &[Vec<usize>],
        ensemble: &Matrix<f64>,
        cluster: &Cluster,
    ) -> Result<Self> {
        let (levels, planes) =
            (domain.fields.levels().collect::<Vec<_>>(), domain.planes[domain.planes.len() - 1]);
        let located = domain
            .mesh
            .locate(&cells.iter().map(|cell| positions[cell.row]).collect::<Vec<_>>())?;
        // A value's key runs node by node, so that the ranks' values follow one another in the order of their keys.
        let stencils = |(cell, corners): (&Cell, Option<Corners>)| -> Option<Vec<Stencil>> {
            let corners = corners?;
            let stencil = |&variable: &usize| {
                let keyed = |(node, level, weight)| {
                    (node * planes + domain.planes[variable] + level, weight)
                };
                let weights = between_levels(corners, levels[variable], positions[cell.row].z)?;
                Some((variable, weights.into_iter().map(keyed).collect()))
            };
            needed[cell.column].iter().map(stencil).collect()
        };
        let terms: Vec<_> = cells.iter().zip(located).map(stencils).collect();
        let mut keys: Vec<usize> =
            terms.iter().flatten().flatten().flat_map(|term| &term.1).map(|term| term.0).collect();
        keys.sort_unstable();
        keys.dedup();
        let nodes = domain.nodes(cluster);
        let own: Vec<usize> = keys
            .iter()
            .filter(|&key| nodes.contains(&(key / planes)))
            .map(|key| key % planes * nodes.len() + key / planes - nodes.start)
            .collect();
        let sums = cluster.gather(
            own.iter().map(|&row| ensemble.columns().map(|member| member[row]).sum()).collect(),
        )?;

        let off_grid: Vec<bool> = terms.iter().map(Option::is_none).collect();
        let mut terms: Vec<Vec<Stencil>> =
            terms.into_iter().map(Option::unwrap_or_default).collect();
        for (key, _) in terms.iter_mut().flatten().flat_map(|term| &mut term.1) {
            *key = keys.partition_point(|other| other < key);
        }
        let mut sampler = Self {
            cells: cells.to_vec(),
            left_out: IndexMap::new(),
            terms,
            variables: levels.len(),
            own,
        };
        sampler.leave_out("off_grid", |k| off_grid[k]);
        let unmask =
            |term: &mut Stencil| leave_out_masked(&mut term.1, |index| sums[index].is_nan());
        let is_open: Vec<bool> =
            sampler.terms.iter_mut().map(|terms| terms.iter_mut().all(unmask)).collect();
        sampler.leave_out("masked", |k| !is_open[k]);
        Ok(sampler)
    }

    /// Drops the cells whose index is `unfit`, and counts them.
    pub fn leave_out(&mut self, reason: &'static str, unfit: impl Fn(usize) -> bool) {
        let before = self.cells.len();
        let all = std::mem::take(&mut self.cells).into_iter().zip(std::mem::take(&mut self.terms));
        (self.cells, self.terms) =
            all.enumerate().filter(|(index, _)| !unfit(*index)).map(|(_, kept)| kept).unzip();
        self.left_out
            .extend((before > self.cells.len()).then_some((reason, before - self.cells.len())));
    }

    /// For each member a column, with every variable at the first cell, then at the second, and so on.
    pub fn sample(&self, ensemble: &Matrix<f64>, cluster: &Cluster) -> Result<Matrix<f64>> {
        let mut samples = Matrix::zeros(self.cells.len() * self.variables, ensemble.cols());
        for (member, samples) in ensemble.columns().zip(samples.columns_mut()) {
            let shared = cluster.gather(self.own.iter().map(|&row| member[row]).collect())?;
            for (values, terms) in samples.chunks_mut(self.variables).zip(&self.terms) {
                for (variable, weights) in terms {
                    values[*variable] =
                        weights.iter().map(|&(index, weight)| weight * shared[index]).sum();
                }
            }
        }
        Ok(samples)
    }
}
