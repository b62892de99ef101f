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
    pub fn find(
        filter: &Letkf,
        places: &[Position],
        index: &Neighbours,
        observed: &[Position],
    ) -> Self {
        let mut reach = Self { seen: Vec::with_capacity(64 * places.len()), starts: vec![0] };
        index.within(places, filter.radius, &mut |place, found| {
            for &(index, distance) in found {
                let vertical = |radius| gaspari_cohn(observed[index].z - places[place].z, radius);
                let weight = gaspari_cohn(distance, filter.radius)
                    * filter.vertical_radius.map_or(1.0, vertical);
                if weight > 0.0 {
                    reach.seen.push(LocalObservation { index, weight });
                }
            }
            reach.starts.push(reach.seen.len());
        });
        reach
    }

    pub fn of(&self, place: usize) -> &[LocalObservation] {
        &self.seen[self.starts[place]..self.starts[place + 1]]
    }

    /// Whether it is small enough to keep: a round of such batches takes 32 MiB.
    pub fn is_small(&self) -> bool {
        self.seen.len() <= 256 * super::BATCH
    }
}

/// What the last cycle found for its first batches, which holds while the observations stay where they were.
#[derive(Clone, Default)]
pub(super) struct Remembered {
    pub observed: Vec<Position>,
    pub batches: Vec<Reach>,
}

varda_core::opaque_debug!(Remembered);
