//! Which observations each place sees, and how strongly.

use super::Letkf;
use varda_core::Position;
use varda_linalg::gaspari_cohn;
use varda_linalg::internal::{LocalObservation, Neighbours};

/// The observations of each place in a batch.
#[derive(Clone, Debug)]
pub(super) struct Reach {
    seen: Vec<LocalObservation>,
    /// Where each place's observations begin, and at the end their number.
    starts: Vec<usize>,
}

impl Reach {
    /// `index` finds neighbours among the `observed` positions.
    pub fn find(
        filter: &Letkf,
        places: &[Position],
        index: &Neighbours,
        observed: &[Position],
    ) -> Self {
        let mut reach = Self { seen: Vec::with_capacity(64 * places.len()), starts: vec![0] };
        index.within(places, filter.radius, &mut |place, found| {
            for &(index, distance) in found {
                let mut weight = gaspari_cohn(distance, filter.radius);
                if let Some(radius) = filter.vertical_radius {
                    weight *= gaspari_cohn(observed[index].z - places[place].z, radius);
                }
                if weight > 0.0 {
                    reach.seen.push(LocalObservation { index, weight });
                }
            }
            reach.starts.push(reach.seen.len());
        });
        reach
    }

    /// The observations of one place in the batch.
    pub fn of(&self, place: usize) -> &[LocalObservation] {
        &self.seen[self.starts[place]..self.starts[place + 1]]
    }

    /// Whether it is small enough to keep: a round of such batches takes 32 MiB.
    pub fn is_small(&self) -> bool {
        self.seen.len() <= 256 * super::BATCH
    }
}

/// What the last cycle found for its first batches, which holds while the observations stay where
/// they were.
#[derive(Clone, Default)]
pub(super) struct Remembered {
    pub observed: Vec<Position>,
    pub batches: Vec<Reach>,
}

varda_core::opaque_debug!(Remembered);
