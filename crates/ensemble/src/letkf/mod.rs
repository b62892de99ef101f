//! The local ensemble transform Kalman filter.
//!
//! The variables at one position form a place, and share a solve. A batch of places goes to one
//! thread, and a round of batches is analysed before any of it is written back.

mod batch;
mod reach;

use crate::enkf::rotation;
use crate::observed::{Observed, independent, predict, require_spread};
use batch::{Analysed, observation_table};
use reach::{Reach, Remembered};
use varda_core::internal::{WORTH_A_THREAD, require, spread};
use varda_core::{
    Filter, Gaussian, Located, MatrixMut, MatrixRef, Operator, Position, Real, Result, Seed,
};
use varda_linalg::Geometry;
use varda_linalg::internal::{Neighbours, transform_members};

/// The places in a batch.
const BATCH: usize = 32;
/// The batches in a round, which bounds the extra memory.
const ROUND: usize = 256;

/// The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).
///
/// Each place gets an ETKF analysis of its own, in which a Gaspari-Cohn taper multiplies R⁻¹. A
/// variable with no observation in reach, or with a NaN among its members, keeps its prior.
///
/// For N members, a place with m observations in reach takes O((m + N)·N²) operations, and each
/// variable there O(N²). Places run in the SIMD lanes and on all threads.
///
/// # Example
///
/// A station corrects the field near it, and leaves the far side of the ring alone.
///
/// ```
/// use varda_ensemble::Letkf;
/// use varda_ensemble::varda_core::{Gaussian, Matrix, Position};
/// use varda_ensemble::varda_linalg::Geometry;
///
/// // Each of three members is level: at −1, 0 and 1.
/// let mut field = Matrix::from_fn(100, 3, |_, member| member as f64 - 1.0);
/// let points = Position::along_line(100);
/// let stations = [points[10]];
/// let predicted = Matrix::from_vec(field.view().row(10), 1, 3)?;
/// let reading = Gaussian::isotropic(vec![2.0], 1.0)?;
///
/// let filter = Letkf::new(Geometry::Ring(100.0), points, 20.0)?;
/// filter.update(field.view_mut(), predicted.view(), &reading, &stations)?;
///
/// let mean = field.view().mean();
/// assert!((mean[10] - 1.0).abs() < 1e-9);
/// assert!(0.0 < mean[20] && mean[20] < 0.5);
/// assert_eq!(mean[60], 0.0);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// An analysis fails if there are fewer than two members, if the observations' errors are
/// correlated, if a prediction is not finite, if sizes do not fit, or if a radius or the inflation
/// is not above zero.
#[derive(Clone, Debug)]
pub struct Letkf {
    geometry: Geometry,
    positions: Vec<Position>,
    radius: f64,
    vertical_radius: Option<f64>,
    inflation: f64,
    rotations: bool,
    seed: Seed,
    remembered: Remembered,
}

impl Letkf {
    /// One position for each variable. The taper reaches 0 at `radius`, which may be infinite.
    pub fn new(geometry: Geometry, positions: Vec<Position>, radius: f64) -> Result<Self> {
        geometry.check(&positions)?;
        if radius != f64::INFINITY {
            require::positive("the radius", radius)?;
        }
        Ok(Self {
            geometry,
            positions,
            radius,
            vertical_radius: None,
            inflation: 1.0,
            rotations: false,
            seed: Seed::default(),
            remembered: Remembered::default(),
        })
    }

    /// Tapers by the difference in z too. Without it, all the levels of a place share a solve.
    #[must_use]
    pub fn with_vertical_radius(self, radius: f64) -> Self {
        Self { vertical_radius: Some(radius), remembered: Remembered::default(), ..self }
    }

    /// Multiplies the analysis anomalies, only where an observation is in reach.
    #[must_use]
    pub fn with_inflation(self, inflation: f64) -> Self {
        Self { inflation, ..self }
    }

    /// Mixes the members after each cycle, as
    /// [`EnKf::with_rotations`](crate::EnKf::with_rotations) does.
    #[must_use]
    pub fn with_rotations(self, rotations: bool) -> Self {
        Self { rotations, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// One analysis in place, from each member's `predicted` observations. The ensemble may be any
    /// part of a domain: a variable's result does not depend on the others.
    pub fn update<T: Real>(
        &self,
        ensemble: MatrixMut<T>,
        predicted: MatrixRef<T>,
        observations: &Gaussian<T>,
        positions: &[Position],
    ) -> Result<()> {
        self.analyze_all(ensemble, predicted, observations, positions, None)?;
        Ok(())
    }

    /// `known` has the reach of the first batches, if reaches are to be kept. Returns those of the
    /// batches that follow them, as far as they are small and in the first round.
    fn analyze_all<T: Real>(
        &self,
        mut ensemble: MatrixMut<T>,
        predicted: MatrixRef<T>,
        observations: &Gaussian<T>,
        stations: &[Position],
        known: Option<&[Reach]>,
    ) -> Result<Vec<Reach>> {
        let members = predicted.cols();
        self.check(ensemble.view(), members, observations, stations)?;
        let table = observation_table(Observed::new(predicted, observations)?);

        let mut rows: Vec<usize> = (0..ensemble.rows()).collect();
        rows.sort_by_key(|&row| self.place_of(row));
        let places: Vec<&[usize]> =
            rows.chunk_by(|&a, &b| self.place_of(a) == self.place_of(b)).collect();

        // The stations need no index if every reach is known.
        let mut keeping = known.is_some();
        let known = known.unwrap_or_default();
        let all_known = keeping && known.len() * BATCH >= places.len();
        let index = Neighbours::new(self.geometry, if all_known { &[] } else { stations }, 0.0)?;

        let mut kept = Vec::new();
        for (round, places) in places.chunks(BATCH * ROUND).enumerate() {
            keeping &= round == 0;
            let prior = ensemble.view();
            let batches = places.chunks(BATCH).enumerate().collect();
            let in_threads = places.len() * members.pow(3) > WORTH_A_THREAD;
            let results = spread(batches, in_threads, |(batch, places)| {
                let analyze = |reach| Analysed::new(places, prior, &table, reach, self.inflation);
                if let Some(reach) = known.get(round * ROUND + batch) {
                    return (analyze(reach), None);
                }
                let reach = Reach::find(self, &self.centres(places), &index, stations);
                let analysed = analyze(&reach);
                (analysed, (keeping && reach.is_small()).then_some(reach))
            });

            for (batch, (analysed, reach)) in results.into_iter().enumerate() {
                analysed.write_to(ensemble.view_mut());

                // A reach is looked up by its batch's number, so those kept may have no gap.
                if batch == known.len() + kept.len() {
                    kept.extend(reach);
                }
            }
        }
        Ok(kept)
    }

    fn check<T: Real>(
        &self,
        ensemble: MatrixRef<T>,
        members: usize,
        observations: &Gaussian<T>,
        stations: &[Position],
    ) -> Result<()> {
        let count = observations.size();
        require::length("each member", ensemble.rows(), self.positions.len())?;
        require::length("the set of members", ensemble.cols(), members)?;
        require::length("the list of the observations' positions", stations.len(), count)?;
        if let Some(radius) = self.vertical_radius {
            require::positive("the vertical radius", radius)?;
        }
        require::positive("the inflation", self.inflation)?;
        independent(observations, "the LETKF")?;
        Ok(())
    }

    /// A key that is equal for the variables of one place.
    fn place_of(&self, row: usize) -> [u64; 3] {
        let position = self.positions[row];
        let level = if self.vertical_radius.is_some() { position.z } else { 0.0 };
        [position.y, position.x, level].map(f64::to_bits)
    }

    /// The position of each place, given its rows.
    fn centres(&self, places: &[&[usize]]) -> Vec<Position> {
        places.iter().map(|rows| self.positions[rows[0]]).collect()
    }
}

impl<T: Real, H: Operator<T> + Located> Filter<T, H> for Letkf {
    fn analyze(
        &mut self,
        mut ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        require_spread(ensemble.view())?;
        let predicted = predict(ensemble.view(), operator)?;

        let observed = operator.positions();
        if observed != self.remembered.observed {
            self.remembered = Remembered { observed, batches: Vec::new() };
        }
        let Remembered { observed, batches } = &self.remembered;
        let found = self.analyze_all(
            ensemble.view_mut(),
            predicted.view(),
            observations,
            observed,
            Some(batches),
        )?;
        self.remembered.batches.extend(found);

        if self.rotations {
            let mixing = rotation(predicted.cols(), self.seed.advance());
            transform_members(ensemble, mixing.view());
        }
        Ok(())
    }
}
