//! Interpolation from a grid to points.

use crate::geometry::Geometry;
use crate::neighbours::Neighbours;
use varda_core::internal::{require, spread};
use varda_core::{Error, Position, Result};

/// The nodes of a grid on the sphere, row after row, and bilinear interpolation between them.
#[derive(Clone, Debug)]
pub struct Mesh {
    columns: usize,
    rows: usize,
    longitudes: Vec<f64>,
    latitudes: Vec<f64>,
    /// Whether each node has a longitude and a latitude of its own.
    curved: bool,
}

/// The four nodes round a point, each with its weight.
pub type Corners = [(usize, f64); 4];

/// The degrees from one longitude to another, the shorter way round.
fn eastward(from: f64, to: f64) -> f64 {
    (to - from + 180.0).rem_euclid(360.0) - 180.0
}

/// Two entries of an axis, and a value's share of the way from the first to the second.
#[derive(Clone, Copy)]
struct Bracket {
    low: usize,
    high: usize,
    share: f64,
}

impl Bracket {
    /// Between `low` and the entry after it.
    fn after(low: usize, share: f64) -> Self {
        Self { low, high: low + 1, share }
    }

    /// On an axis with one entry.
    const ONLY: Self = Self { low: 0, high: 0, share: 0.0 };

    /// Where `value` lies on a rising or falling `axis`, unless it is beyond the ends.
    fn find(axis: &[f64], value: f64) -> Option<Self> {
        let first = *axis.first()?;
        let last = *axis.last()?;
        // Coordinates are often stored in single precision.
        let slack = 1e-6 * first.abs().max(last.abs()).max(1e-3);
        if !(value >= first.min(last) - slack && value <= first.max(last) + slack) {
            return None;
        }
        if axis.len() == 1 {
            return Some(Self::ONLY);
        }

        let comes_before = |&node: &f64| if last > first { node < value } else { node > value };
        let low = axis.partition_point(comes_before).clamp(1, axis.len() - 1) - 1;
        let share = (value - axis[low]) / (axis[low + 1] - axis[low]);
        Some(Self::after(low, share.clamp(0.0, 1.0)))
    }
}

/// The node, level and weight of each value round a point at the height `z`. `None` if it lies
/// beyond the levels.
pub fn between_levels(
    corners: Corners,
    levels: Option<&[f64]>,
    z: f64,
) -> Option<Vec<(usize, usize, f64)>> {
    let Bracket { low, high, share } = match levels {
        Some(levels) => Bracket::find(levels, z)?,
        None => Bracket::ONLY,
    };

    let mut terms = Vec::new();
    for (level, level_weight) in [(low, 1.0 - share), (high, share)] {
        for (node, node_weight) in corners {
            let weight = node_weight * level_weight;
            if weight > 0.0 {
                terms.push((node, level, weight));
            }
        }
    }
    Some(terms)
}

/// Gives the weight of masked nodes to the others. Returns false if the point is masked itself, as
/// its heaviest node is.
pub fn leave_out_masked(
    weights: &mut Vec<(usize, f64)>,
    is_masked: impl Fn(usize) -> bool,
) -> bool {
    let heaviest = weights.iter().max_by(|(_, a), (_, b)| a.total_cmp(b));
    let is_open = heaviest.is_none_or(|&(node, _)| !is_masked(node));

    weights.retain(|&(node, _)| !is_masked(node));
    let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
    for (_, weight) in weights {
        *weight /= total;
    }
    is_open
}

/// An axis must only rise or only fall.
pub fn require_monotone(what: &str, axis: &[f64]) -> Result<()> {
    require::finite(what, axis)?;
    if axis.is_sorted_by(|a, b| a < b) || axis.is_sorted_by(|a, b| a > b) {
        return Ok(());
    }
    Err(Error::input(
        format!("{what} is out of order"),
        "Sort the grid along it, with no value repeated.",
    ))
}

impl Mesh {
    /// A longitude for each column and a latitude for each row, in degrees. Either may rise or
    /// fall, and the longitudes may cross the date line.
    pub fn rectilinear(mut longitudes: Vec<f64>, latitudes: Vec<f64>) -> Result<Self> {
        let columns = longitudes.len();
        let rows = latitudes.len();
        require::at_least("the number of longitudes and of latitudes", columns.min(rows), 1)?;

        // Whole turns take out the jump at the date line.
        for k in 1..longitudes.len() {
            let turns = ((longitudes[k - 1] - longitudes[k]) / 360.0 * (1.0 - 1e-12)).round();
            longitudes[k] += 360.0 * turns;
        }
        require_monotone("the longitude", &longitudes)?;
        require_monotone("the latitude", &latitudes)?;
        let meridian: Vec<_> = latitudes.iter().map(|&y| Position::new(0.0, y)).collect();
        Geometry::EARTH.check(&meridian)?;
        Ok(Self { columns, rows, longitudes, latitudes, curved: false })
    }

    /// A longitude and a latitude for each node, in rows of `columns`.
    pub fn curvilinear(longitudes: Vec<f64>, latitudes: Vec<f64>, columns: usize) -> Result<Self> {
        let rows = latitudes.len() / columns.max(1);
        require::at_least("the number of columns and of rows", columns.min(rows), 2)?;
        require::length("the list of longitudes", longitudes.len(), rows * columns)?;
        require::length("the list of latitudes", latitudes.len(), rows * columns)?;
        let mesh = Self { columns, rows, longitudes, latitudes, curved: true };
        Geometry::EARTH.check(&mesh.nodes())?;
        Ok(mesh)
    }

    /// Where a node lies.
    pub fn position(&self, node: usize) -> Position {
        if self.curved {
            Position::new(self.longitudes[node], self.latitudes[node])
        } else {
            Position::new(self.longitudes[node % self.columns], self.latitudes[node / self.columns])
        }
    }

    fn nodes(&self) -> Vec<Position> {
        (0..self.rows * self.columns).map(|node| self.position(node)).collect()
    }

    /// The corners round each point, or `None` for a point off the grid.
    pub fn locate(&self, points: &[Position]) -> Result<Vec<Option<Corners>>> {
        if !self.curved {
            return Ok(points.iter().map(|&at| self.between_axes(at)).collect());
        }
        let nodes = self.nodes();
        let index = Neighbours::new(Geometry::EARTH, &nodes, 0.0)?;
        Ok(spread(points.to_vec(), true, |at| self.among_cells(at, &index)))
    }

    fn corners(&self, rows: Bracket, columns: Bracket) -> Corners {
        let node = |row: usize, column: usize| row * self.columns + column;
        let up = rows.share;
        let along = columns.share;
        [
            (node(rows.low, columns.low), (1.0 - up) * (1.0 - along)),
            (node(rows.low, columns.high), (1.0 - up) * along),
            (node(rows.high, columns.low), up * (1.0 - along)),
            (node(rows.high, columns.high), up * along),
        ]
    }

    /// On a rectilinear grid, each axis is searched alone.
    fn between_axes(&self, at: Position) -> Option<Corners> {
        if !is_on_earth(at) {
            return None;
        }
        Some(self.corners(Bracket::find(&self.latitudes, at.y)?, self.between_columns(at.x)?))
    }

    fn between_columns(&self, longitude: f64) -> Option<Bracket> {
        let first = self.longitudes[0];
        let last = self.longitudes[self.columns - 1];
        let middle = 0.5 * (first + last);
        let longitude = middle + eastward(middle, longitude);
        if let Some(inside) = Bracket::find(&self.longitudes, longitude) {
            return Some(inside);
        }

        // A global grid also has the cell that joins its last column to its first.
        let span = (last - first).abs();
        let spacing = span / (self.columns as f64 - 1.0);
        let gap = 360.0 - span;
        if !(gap < 1.5 * spacing) {
            return None;
        }
        let share = (eastward(last, longitude).abs() / gap).min(1.0);
        Some(Bracket { low: self.columns - 1, high: 0, share })
    }

    /// On a curvilinear grid, the cells round the four nearest nodes are tried in turn.
    fn among_cells(&self, at: Position, index: &Neighbours) -> Option<Corners> {
        if !is_on_earth(at) {
            return None;
        }
        for (node, _) in index.nearest(at).take(4) {
            for (down, left) in [(0, 0), (1, 0), (0, 1), (1, 1)] {
                // Before the first row or column, an index wraps round to beyond the last.
                let row = (node / self.columns).wrapping_sub(down);
                let column = (node % self.columns).wrapping_sub(left);
                if row < self.rows - 1
                    && column < self.columns - 1
                    && let Some(corners) = self.in_cell(at, row, column)
                {
                    return Some(corners);
                }
            }
        }
        None
    }

    /// The corners of the cell that begins at this row and column, if the point lies in it.
    fn in_cell(&self, at: Position, row: usize, column: usize) -> Option<Corners> {
        let weighted =
            |up, along| self.corners(Bracket::after(row, up), Bracket::after(column, along));
        let nodes = weighted(0.0, 0.0).map(|(node, _)| seen_from(at, self.position(node)));
        let (along, up) = invert_bilinear(nodes);

        // The far side of the sphere falls on the same plane.
        let [_, _, height] = nodes[0];
        let is_inside = |share: f64| (-1e-4..=1.0 + 1e-4).contains(&share);
        if height > 0.0 && is_inside(along) && is_inside(up) {
            Some(weighted(up.clamp(0.0, 1.0), along.clamp(0.0, 1.0)))
        } else {
            None
        }
    }
}

fn is_on_earth(at: Position) -> bool {
    at.x.is_finite() && at.y.abs() <= 90.0
}

/// A node on the unit sphere, along the axes that point east, north and up at `origin`.
fn seen_from(origin: Position, node: Position) -> [f64; 3] {
    let (sin_east, cos_east) = (node.x - origin.x).to_radians().sin_cos();
    let (sin_node, cos_node) = node.y.to_radians().sin_cos();
    let (sin_origin, cos_origin) = origin.y.to_radians().sin_cos();
    [
        cos_node * sin_east,
        cos_origin * sin_node - sin_origin * cos_node * cos_east,
        sin_origin * sin_node + cos_origin * cos_node * cos_east,
    ]
}

/// One coordinate of a bilinear map at a point, and its two slopes there.
struct Linearized {
    value: f64,
    by_along: f64,
    by_up: f64,
}

/// The shares along and up at which a cell's bilinear map meets the origin of the plane that
/// touches the sphere, by Newton's method.
fn invert_bilinear([a, b, c, d]: [[f64; 3]; 4]) -> (f64, f64) {
    let mut along = 0.5;
    let mut up = 0.5;
    for _ in 0..12 {
        let [east, north] = [0, 1].map(|k| {
            let twist = a[k] - b[k] - c[k] + d[k];
            Linearized {
                value: a[k] + along * (b[k] - a[k]) + up * (c[k] - a[k]) + along * up * twist,
                by_along: b[k] - a[k] + up * twist,
                by_up: c[k] - a[k] + along * twist,
            }
        });

        // Cramer's rule.
        let determinant = east.by_along * north.by_up - east.by_up * north.by_along;
        along -= (east.value * north.by_up - east.by_up * north.value) / determinant;
        up -= (east.by_along * north.value - east.value * north.by_along) / determinant;
    }
    (along, up)
}
