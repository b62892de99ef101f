//! Where each value of the fields lies, and which of them a rank holds.

use std::ops::Range;
use varda_core::{Matrix, Position, Result};
use varda_external::Cluster;
use varda_io::Fields;
use varda_linalg::internal::{Mesh, require_monotone};

/// A map needs no more nodes than this along either axis.
const MOST_MAPPED_NODES: usize = 120;

/// The fields' grid. A plane is one level of one variable.
pub struct Domain {
    pub fields: Fields,
    pub mesh: Mesh,
    /// Each variable's first plane, and at the end their number.
    first_planes: Vec<usize>,
}

impl Domain {
    pub fn new(fields: Fields) -> Result<Self> {
        let xs = fields.longitudes().to_vec();
        let ys = fields.latitudes().to_vec();
        let mesh = if fields.is_curvilinear() {
            Mesh::curvilinear(xs, ys, fields.cols())?
        } else {
            Mesh::rectilinear(xs, ys)?
        };

        let mut first_planes = vec![0];
        let mut planes = 0;
        for levels in fields.levels() {
            require_monotone("the level", levels.unwrap_or_default())?;
            planes += levels.map_or(1, <[f64]>::len);
            first_planes.push(planes);
        }
        Ok(Self { fields, mesh, first_planes })
    }

    pub fn first_plane(&self, variable: usize) -> usize {
        self.first_planes[variable]
    }

    pub fn planes(&self) -> usize {
        self.first_planes[self.first_planes.len() - 1]
    }

    /// This rank's ensemble.
    pub fn read(&self, cluster: &Cluster) -> Result<Matrix<f64>> {
        self.fields.read(cluster.share(self.fields.rows()))
    }

    /// This rank's nodes.
    pub fn nodes(&self, cluster: &Cluster) -> Range<usize> {
        let rows = cluster.share(self.fields.rows());
        rows.start * self.fields.cols()..rows.end * self.fields.cols()
    }

    /// A variable's rows in this rank's ensemble.
    pub fn part(&self, variable: usize, cluster: &Cluster) -> Range<usize> {
        let nodes = self.nodes(cluster).len();
        self.first_plane(variable) * nodes..self.first_plane(variable + 1) * nodes
    }

    /// The position of each row of this rank's ensemble. A variable without levels lies at level 0.
    pub fn positions(&self, cluster: &Cluster) -> Vec<Position> {
        let mut positions = Vec::with_capacity(self.planes() * self.nodes(cluster).len());
        for &level in self.fields.levels().flat_map(|levels| levels.unwrap_or(&[0.0])) {
            positions
                .extend(self.nodes(cluster).map(|node| self.mesh.position(node).with_z(level)));
        }
        positions
    }

    /// x, y and the value at enough nodes of a variable's first level to draw a map.
    pub fn thinned(&self, variable: usize, values: &[f64], cluster: &Cluster) -> Vec<f64> {
        let columns = self.fields.cols();
        let row_stride = self.fields.rows().div_ceil(MOST_MAPPED_NODES);
        let column_stride = columns.div_ceil(MOST_MAPPED_NODES);

        let mut points = Vec::new();
        for (node, &value) in self.nodes(cluster).zip(&values[self.part(variable, cluster)]) {
            let is_on_row = (node / columns).is_multiple_of(row_stride);
            if is_on_row && (node % columns).is_multiple_of(column_stride) {
                let at = self.mesh.position(node);
                points.extend([at.x, at.y, value]);
            }
        }
        points
    }
}
