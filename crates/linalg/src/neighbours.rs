//! Finds the positions near a place.

use crate::geometry::{Geometry, arc, squared_gap};
use rstar::RTree;
use rstar::primitives::GeomWithData;
use std::f64::consts::PI;
use varda_core::{Position, Result};

/// Takes a place's index, and the index and distance of each of its neighbours.
type Visit<'a> = dyn FnMut(usize, &[(usize, f64)]) + 'a;

/// A position that a search of the tree has found.
struct Candidate {
    index: usize,
    point: [f64; 3],
}

/// The square of a length, widened so that rounding loses no neighbour at the edge.
fn generous_square(length: f64) -> f64 {
    (length * length * (1.0 + 1e-9)).min(1e300)
}

/// A spatial index of positions.
pub struct Neighbours<'a> {
    geometry: Geometry,
    positions: &'a [Position],
    vertical: f64,
    /// Each position in space and height, with its index.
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

    /// Calls `visit` for each of `places`, with the index and horizontal distance of each position
    /// nearer than `radius`, in the order of the indices. The index must ignore z.
    pub fn within(&self, places: &[Position], radius: f64, visit: &mut Visit) {
        // The radius as a straight line.
        let reach = match self.geometry {
            Geometry::Sphere(size) => 2.0 * size * ((radius / size).min(PI) / 2.0).sin(),
            _ => radius,
        };
        // One search of 1.5 reaches serves every place within half a reach of its centre.
        let is_close = |a, b| squared_gap(a, b) <= (0.5 * reach).powi(2);
        let mut last_centre = None;
        let mut candidates = Vec::new();
        let mut found = Vec::new();

        for (place, &at) in places.iter().enumerate() {
            let here = self.geometry.embed(at);
            if !last_centre.is_some_and(|centre| is_close(centre, here)) {
                // Centred ahead, if the places run that way, a search serves twice as many.
                let ahead = places[place..].iter().map(|&next| self.geometry.embed(next));
                let centre = ahead.take_while(|&next| is_close(next, here)).last().unwrap_or(here);
                self.search(centre, 1.5 * reach, &mut candidates);
                last_centre = Some(centre);
            }

            found.clear();
            for &Candidate { index, point } in &candidates {
                let squared_chord = squared_gap(point, here);
                if squared_chord > generous_square(reach) {
                    continue;
                }
                let distance = match self.geometry {
                    Geometry::Sphere(size) => arc(size, squared_chord),
                    flat => flat.distance(at, self.positions[index]),
                };
                if distance < radius {
                    found.push((index, distance));
                }
            }
            visit(place, &found);
        }
    }

    /// Replaces `candidates` by the positions within a straight line of `reach`, in order.
    fn search(&self, [x, y, z]: [f64; 3], reach: f64, candidates: &mut Vec<Candidate>) {
        candidates.clear();
        for hit in self.tree.locate_within_distance([x, y, z, 0.0], generous_square(reach)) {
            let [x, y, z, _] = *hit.geom();
            candidates.push(Candidate { index: hit.data, point: [x, y, z] });
        }
        candidates.sort_unstable_by_key(|candidate| candidate.index);
    }

    /// Every index with its straight-line distance, the nearest first.
    pub fn nearest(&self, at: Position) -> impl Iterator<Item = (usize, f64)> {
        self.tree
            .nearest_neighbor_iter_with_distance_2(self.point(at))
            .map(|(hit, squared)| (hit.data, squared.sqrt()))
    }
}
