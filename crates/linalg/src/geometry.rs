use rstar::RTree;
use rstar::primitives::GeomWithData;
use std::f64::consts::{PI, TAU};
use varda_core::internal::require;
use varda_core::{Error, Position, Result};

/// How horizontal distances between [`Position`]s are measured.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Geometry {
    /// Straight lines in x and y.
    Plane,
    /// x wraps round after this length: a ring, or with y a cylinder.
    Ring(f64),
    /// Great circles on a sphere of this radius. x and y are longitude and latitude, in degrees.
    Sphere(f64),
}

impl Geometry {
    /// The Earth, with distances in km.
    pub const EARTH: Self = Self::Sphere(6371.0);

    /// The horizontal distance along the surface.
    #[inline]
    pub fn distance(self, a: Position, b: Position) -> f64 {
        match self {
            Self::Plane => squared_gap([a.x, a.y, 0.0], [b.x, b.y, 0.0]).sqrt(),
            Self::Ring(length) => {
                let ahead = (a.x - b.x).abs();
                let ahead = if ahead < length { ahead } else { ahead % length };
                squared_gap([ahead.min(length - ahead), a.y, 0.0], [0.0, b.y, 0.0]).sqrt()
            }
            Self::Sphere(radius) => arc(radius, squared_gap(self.embed(a), self.embed(b))),
        }
    }

    /// A point in space, such that straight lines are never longer than distances along the surface.
    pub(crate) fn embed(self, at: Position) -> [f64; 3] {
        match self {
            Self::Plane => [at.x, at.y, 0.0],
            Self::Ring(length) => {
                let (sin, cos) = (TAU * at.x / length).sin_cos();
                [length / TAU * cos, length / TAU * sin, at.y]
            }
            Self::Sphere(radius) => {
                let ((sin_lon, cos_lon), (sin_lat, cos_lat)) =
                    (at.x.to_radians().sin_cos(), at.y.to_radians().sin_cos());
                [radius * cos_lat * cos_lon, radius * cos_lat * sin_lon, radius * sin_lat]
            }
        }
    }

    /// Checks the geometry's size, and that the positions lie on it.
    pub fn check(self, positions: &[Position]) -> Result<()> {
        if let Self::Ring(size) | Self::Sphere(size) = self {
            require::positive("the size of the ring or sphere", size)?;
        }
        let limit = if matches!(self, Self::Sphere(_)) { 90.0 + 1e-4 } else { 1e100 };
        match positions
            .iter()
            .position(|at| !(at.x.abs() < 1e100 && at.y.abs() <= limit && at.z.abs() < 1e100))
        {
            None => Ok(()),
            Some(index) => Err(Error::input(
                format!("position {index} is at ({}, {})", positions[index].x, positions[index].y),
                "Positions must be finite, and latitudes between -90 and 90.",
            )),
        }
    }
}

#[inline]
pub(crate) fn squared_gap(a: [f64; 3], b: [f64; 3]) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2) + (a[2] - b[2]).powi(2)
}

fn arc(radius: f64, squared_chord: f64) -> f64 {
    2.0 * radius * (squared_chord.sqrt() / (2.0 * radius)).min(1.0).asin()
}

type Visit<'a> = dyn FnMut(usize, &[(usize, f64)]) + 'a;

/// A spatial index of positions.
pub struct Neighbours<'a> {
    geometry: Geometry,
    positions: &'a [Position],
    vertical: f64,
    tree: RTree<GeomWithData<[f64; 4], usize>>,
}

impl<'a> Neighbours<'a> {
    /// `vertical` is the horizontal distance that one unit of z counts as; 0 ignores z.
    pub fn new(geometry: Geometry, positions: &'a [Position], vertical: f64) -> Result<Self> {
        geometry.check(positions)?;
        let mut index = Self { geometry, positions, vertical, tree: RTree::new() };
        let points =
            positions.iter().enumerate().map(|(k, &at)| GeomWithData::new(index.point(at), k));
        index.tree = RTree::bulk_load(points.collect());
        Ok(index)
    }

    fn point(&self, at: Position) -> [f64; 4] {
        let [x, y, z] = self.geometry.embed(at);
        [x, y, z, at.z * self.vertical]
    }

    /// Calls `visit` for each of `places`, with the index and horizontal distance of each position nearer than `radius`,
    /// in the order of the indices. Neighbouring places share one search.
    /// The index must ignore z.
    pub fn within(&self, places: &[Position], radius: f64, visit: &mut Visit) {
        let reach = match self.geometry {
            Geometry::Sphere(size) => 2.0 * size * ((radius / size).min(PI) / 2.0).sin(),
            _ => radius,
        };
        let square = |length: f64| (length * length * (1.0 + 1e-9)).min(1e300);
        let (mut searched, mut near, mut found) = (None::<[f64; 3]>, Vec::new(), Vec::new());
        for (index, &at) in places.iter().enumerate() {
            let here = self.geometry.embed(at);
            if searched.is_none_or(|centre| squared_gap(centre, here) > (0.5 * reach).powi(2)) {
                // Centred half a reach ahead, if the places run that way, a search serves twice as many.
                let ahead = places[index..]
                    .iter()
                    .map(|&next| self.geometry.embed(next))
                    .take_while(|&next| squared_gap(next, here) <= (0.5 * reach).powi(2));
                let [x, y, z] = *searched.insert(ahead.last().unwrap_or(here));
                near.clear();
                near.extend(
                    self.tree
                        .locate_within_distance([x, y, z, 0.0], square(1.5 * reach))
                        .map(|hit| (hit.data, [hit.geom()[0], hit.geom()[1], hit.geom()[2]])),
                );
                near.sort_unstable_by_key(|hit| hit.0);
            }
            found.clear();
            for &(other, point) in
                near.iter().filter(|hit| squared_gap(hit.1, here) <= square(reach))
            {
                let distance = match self.geometry {
                    Geometry::Sphere(size) => arc(size, squared_gap(point, here)),
                    flat => flat.distance(at, self.positions[other]),
                };
                if distance < radius {
                    found.push((other, distance));
                }
            }
            visit(index, &found);
        }
    }

    /// Every index with its straight-line distance, the nearest first.
    pub fn nearest(&self, at: Position) -> impl Iterator<Item = (usize, f64)> {
        self.tree
            .nearest_neighbor_iter_with_distance_2(self.point(at))
            .map(|(hit, squared)| (hit.data, squared.sqrt()))
    }
}
