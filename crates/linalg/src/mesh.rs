use crate::geometry::{Geometry, Neighbours};
use varda_core::internal::{require, spread};
use varda_core::{Error, Position, Result};

/// The nodes of a grid on the sphere, row after row, and bilinear interpolation between them.
#[derive(Clone, Debug)]
pub struct Mesh {
    columns: usize,
    rows: usize,
    longitudes: Vec<f64>,
    latitudes: Vec<f64>,
    curved: bool,
}

/// The four nodes round a point, each with its weight.
pub type Corners = [(usize, f64); 4];

fn eastward(from: f64, to: f64) -> f64 {
    (to - from + 180.0).rem_euclid(360.0) - 180.0
}

/// The two entries of a rising or falling `axis` that `value` lies between, and its share of the way to the second.
fn bracket(axis: &[f64], value: f64) -> Option<(usize, usize, f64)> {
    let (first, last) = (*axis.first()?, *axis.last()?);
    // Coordinates are often stored in single precision.
    let slack = 1e-6 * first.abs().max(last.abs()).max(1e-3);
    if !(value >= first.min(last) - slack && value <= first.max(last) + slack) {
        return None;
    }
    let high = axis
        .partition_point(|&node| if last > first { node < value } else { node > value })
        .max(1)
        .min(axis.len() - 1);
    let low = high.saturating_sub(1);
    Some((
        low,
        high,
        if low == high {
            0.0
        } else {
            ((value - axis[low]) / (axis[high] - axis[low])).clamp(0.0, 1.0)
        },
    ))
}

/// The nodes and levels round a point at the height `z`, with their weights. `None` if it lies beyond the levels.
pub fn between_levels(
    corners: Corners,
    levels: Option<&[f64]>,
    z: f64,
) -> Option<Vec<(usize, usize, f64)>> {
    let (low, high, up) = levels.map_or(Some((0, 0, 0.0)), |levels| bracket(levels, z))?;
    let on_level =
        |(level, share): (usize, f64)| corners.map(|(node, weight)| (node, level, weight * share));
    Some(
        [(low, 1.0 - up), (high, up)]
            .into_iter()
            .flat_map(on_level)
            .filter(|term| term.2 > 0.0)
            .collect(),
    )
}

/// Gives the weight of masked nodes to the others. Returns false if the point is masked itself, as its heaviest node is.
pub fn leave_out_masked(
    weights: &mut Vec<(usize, f64)>,
    is_masked: impl Fn(usize) -> bool,
) -> bool {
    let is_open = weights
        .iter()
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .is_none_or(|heaviest| !is_masked(heaviest.0));
    weights.retain(|term| !is_masked(term.0));
    let total: f64 = weights.iter().map(|term| term.1).sum();
    weights.iter_mut().for_each(|term| term.1 /= total);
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
    /// A longitude for each column and a latitude for each row, in degrees. Either may rise or fall, and the longitudes
    /// may cross the date line.
    pub fn rectilinear(mut longitudes: Vec<f64>, latitudes: Vec<f64>) -> Result<Self> {
        require::at_least(
            "the number of longitudes and of latitudes",
            longitudes.len().min(latitudes.len()),
            1,
        )?;
        for k in 1..longitudes.len() {
            let turns = ((longitudes[k - 1] - longitudes[k]) / 360.0 * (1.0 - 1e-12)).round();
            longitudes[k] += 360.0 * turns;
        }
        require_monotone("the longitude", &longitudes)?;
        require_monotone("the latitude", &latitudes)?;
        Geometry::EARTH
            .check(&latitudes.iter().map(|&y| Position::new(0.0, y)).collect::<Vec<_>>())?;
        Ok(Self {
            columns: longitudes.len(),
            rows: latitudes.len(),
            longitudes,
            latitudes,
            curved: false,
        })
    }

    /// A longitude and a latitude for each node, in rows of `columns`.
    pub fn curvilinear(longitudes: Vec<f64>, latitudes: Vec<f64>, columns: usize) -> Result<Self> {
        require::at_least(
            "the number of columns and of rows",
            columns.min(latitudes.len() / columns.max(1)),
            2,
        )?;
        let rows = latitudes.len() / columns;
        require::length("the list of longitudes", longitudes.len(), rows * columns)?;
        require::length("the list of latitudes", latitudes.len(), rows * columns)?;
        let mesh = Self { columns, rows, longitudes, latitudes, curved: true };
        Geometry::EARTH.check(&mesh.nodes()).map(|()| mesh)
    }

    /// Where a node lies.
    pub fn position(&self, node: usize) -> Position {
        let (x, y) =
            if self.curved { (node, node) } else { (node % self.columns, node / self.columns) };
        Position::new(self.longitudes[x], self.latitudes[y])
    }

    fn nodes(&self) -> Vec<Position> {
        (0..self.rows * self.columns).map(|node| self.position(node)).collect()
    }

    /// The corners round each point, or `None` for a point off the grid.
    pub fn locate(&self, points: &[Position]) -> Result<Vec<Option<Corners>>> {
        let on_earth = |at: &&Position| at.x.is_finite() && at.y.abs() <= 90.0;
        if !self.curved {
            return Ok(points
                .iter()
                .map(|at| Some(at).filter(on_earth).and_then(|&at| self.between_axes(at)))
                .collect());
        }
        let nodes = self.nodes();
        let index = Neighbours::new(Geometry::EARTH, &nodes, 0.0)?;
        Ok(spread(points.iter().collect(), true, |at| {
            let mut cells =
                index.nearest(*Some(at).filter(on_earth)?).take(4).flat_map(|(node, _)| {
                    [(0, 0), (1, 0), (0, 1), (1, 1)].map(|(down, left)| {
                        (
                            (node / self.columns).wrapping_sub(down),
                            (node % self.columns).wrapping_sub(left),
                        )
                    })
                });
            cells.find_map(|(row, column)| {
                (row < self.rows - 1 && column < self.columns - 1)
                    .then(|| self.in_cell(*at, row, column))
                    .flatten()
            })
        }))
    }

    fn corners(
        &self,
        (low, high, up): (usize, usize, f64),
        (left, right, along): (usize, usize, f64),
    ) -> Corners {
        [
            (low, left, (1.0 - up) * (1.0 - along)),
            (low, right, (1.0 - up) * along),
            (high, left, up * (1.0 - along)),
            (high, right, up * along),
        ]
        .map(|(row, column, weight)| (row * self.columns + column, weight))
    }

    fn between_axes(&self, at: Position) -> Option<Corners> {
        let (first, last) = (self.longitudes[0], self.longitudes[self.columns - 1]);
        let middle = 0.5 * (first + last);
        let x = middle + eastward(middle, at.x);
        // A global grid also has the cell that joins its last column to its first.
        let (gap, spacing) =
            (360.0 - (last - first).abs(), (last - first).abs() / (self.columns as f64 - 1.0));
        let across = bracket(&self.longitudes, x).or_else(|| {
            (gap < 1.5 * spacing)
                .then(|| (self.columns - 1, 0, (eastward(last, x).abs() / gap).min(1.0)))
        })?;
        Some(self.corners(bracket(&self.latitudes, at.y)?, across))
    }

    /// Inverts the cell's bilinear map by Newton's method, in the plane that touches the sphere at the point.
    fn in_cell(&self, at: Position, row: usize, column: usize) -> Option<Corners> {
        let [a, b, c, d] =
            self.corners((row, row + 1, 0.0), (column, column + 1, 0.0)).map(|(node, _)| {
                let node = self.position(node);
                let ((sin_x, cos_x), (sin_y, cos_y), (sin_0, cos_0)) = (
                    (node.x - at.x).to_radians().sin_cos(),
                    node.y.to_radians().sin_cos(),
                    at.y.to_radians().sin_cos(),
                );
                [
                    cos_y * sin_x,
                    cos_0 * sin_y - sin_0 * cos_y * cos_x,
                    sin_0 * sin_y + cos_0 * cos_y * cos_x,
                ]
            });
        let (mut along, mut up) = (0.5, 0.5);
        for _ in 0..12 {
            let [x, y] = [0, 1].map(|k| {
                let twist = a[k] - b[k] - c[k] + d[k];
                [
                    a[k] + along * (b[k] - a[k]) + up * (c[k] - a[k]) + along * up * twist,
                    b[k] - a[k] + up * twist,
                    c[k] - a[k] + along * twist,
                ]
            });
            let determinant = x[1] * y[2] - x[2] * y[1];
            (along, up) = (
                along - (x[0] * y[2] - x[2] * y[0]) / determinant,
                up - (x[1] * y[0] - x[0] * y[1]) / determinant,
            );
        }
        let inside =
            a[2] > 0.0 && [along, up].iter().all(|share| (-1e-4..=1.0 + 1e-4).contains(share));
        inside.then(|| {
            self.corners(
                (row, row + 1, up.clamp(0.0, 1.0)),
                (column, column + 1, along.clamp(0.0, 1.0)),
            )
        })
    }
}
