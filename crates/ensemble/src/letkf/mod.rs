mod reach;

use crate::enkf::rotation;
use crate::observed::{Observed, independent, predict, require_spread};
use reach::{Reach, Remembered};
use varda_core::internal::{WORTH_A_THREAD, require, spread};
use varda_core::{
    Filter, Gaussian, Located, MatrixMut, MatrixRef, Operator, Position, Real, Result, Seed,
};
use varda_linalg::Geometry;
use varda_linalg::internal::{LocalBatch, Neighbours, transform_members};

/// So many places go to a thread at once.
const BATCH: usize = 32;
/// So many batches are analysed before they are written back, which bounds the extra memory.
const ROUND: usize = 256;

/// The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).
///
/// A Gaspari-Cohn taper multiplies R⁻¹. Variables at one place share a solve, and places run in the SIMD lanes. A
/// variable with no observation in reach, or with a NaN among its members, keeps its prior.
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

/// Some rows of the ensemble and their analysis, row after row.
struct Analysed<T> {
    rows: Vec<usize>,
    values: Vec<T>,
}

impl Letkf {
    /// One position for each variable. The taper reaches 0 at `radius`, which may be infinite.
    pub fn new(geometry: Geometry, positions: Vec<Position>, radius: f64) -> Result<Self> {
        geometry.check(&positions)?;
        require::positive("the radius", if radius == f64::INFINITY { 1.0 } else { radius })?;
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

    /// Mixes the members after each cycle, as [`EnKf::with_rotations`](crate::EnKf::with_rotations) does.
    #[must_use]
    pub fn with_rotations(self, rotations: bool) -> Self {
        Self { rotations, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// One analysis in place, from each member's `predicted` observations. The ensemble may be any part of a domain:
    /// a variable's result does not depend on the others.
    pub fn update<T: Real>(
        &self,
        ensemble: MatrixMut<T>,
        predicted: MatrixRef<T>,
        observations: &Gaussian<T>,
        positions: &[Position],
    ) -> Result<()> {
        self.analyze_all(ensemble, predicted, observations, positions, None).map(drop)
    }

    /// `known` has the reach of the first batches, if reaches are to be kept. Returns those that follow them.
    fn analyze_all<T: Real>(
        &self,
        mut ensemble: MatrixMut<T>,
        predicted: MatrixRef<T>,
        observations: &Gaussian<T>,
        positions: &[Position],
        known: Option<&[Reach]>,
    ) -> Result<Vec<Reach>> {
        let members = predicted.cols();
        require::length("each member", ensemble.rows(), self.positions.len())?;
        require::length("the set of members", ensemble.cols(), members)?;
        require::length(
            "the list of the observations' positions",
            positions.len(),
            observations.size(),
        )?;
        require::positive("the vertical radius", self.vertical_radius.unwrap_or(1.0))?;
        require::positive("the inflation", self.inflation)?;
        independent(observations, "the LETKF")?;
        let table: Vec<T> = {
            let Observed { anomalies, innovation } = Observed::new(predicted, observations)?;
            let mut table = Vec::with_capacity(innovation.len() * (members + 1));
            for (row, &innovation) in innovation.iter().enumerate() {
                table.extend(anomalies.columns().map(|member| member[row]));
                table.push(innovation);
            }
            table
        };

        let key = |&row: &usize| {
            let at = self.positions[row];
            [at.y, at.x, self.vertical_radius.map_or(0.0, |_| at.z)].map(f64::to_bits)
        };
        let mut order: Vec<usize> = (0..ensemble.rows()).collect();
        order.sort_by_key(key);
        let places: Vec<&[usize]> = order.chunk_by(|a, b| key(a) == key(b)).collect();
        let is_known = known.is_some_and(|known| known.len() * BATCH >= places.len());
        let (index, mut found) = (
            Neighbours::new(self.geometry, if is_known { &[] } else { positions }, 0.0)?,
            Vec::new(),
        );
        for (number, round) in places.chunks(BATCH * ROUND).enumerate() {
            let (prior, threads) = (ensemble.view(), round.len() * members.pow(3) > WORTH_A_THREAD);
            let known = known.filter(|_| number == 0);
            let batches =
                spread(round.chunks(BATCH).enumerate().collect(), threads, |(batch, places)| {
                    if let Some(reach) = known.and_then(|known| known.get(batch)) {
                        return (self.analyze_places(places, prior, &table, reach), None);
                    }
                    let centres: Vec<Position> =
                        places.iter().map(|place| self.positions[place[0]]).collect();
                    let reach = Reach::find(self, &centres, &index, positions);
                    (
                        self.analyze_places(places, prior, &table, &reach),
                        Some(reach).filter(|reach| known.is_some() && reach.is_small()),
                    )
                });
            for (batch, (Analysed { rows, values }, reach)) in batches.into_iter().enumerate() {
                found.extend(
                    reach.filter(|_| known.is_some_and(|known| known.len() + found.len() == batch)),
                );
                for (member, column) in ensemble.columns_mut().enumerate() {
                    rows.iter()
                        .zip(values.chunks(members))
                        .for_each(|(&row, values)| column[row] = values[member]);
                }
            }
        }
        Ok(found)
    }

    fn analyze_places<T: Real>(
        &self,
        places: &[&[usize]],
        prior: MatrixRef<T>,
        table: &[T],
        reach: &Reach,
    ) -> Analysed<T> {
        let members = prior.cols();
        let (mut rows, mut values, mut sizes) =
            (Vec::new(), Vec::<T>::with_capacity(BATCH * members), Vec::new());
        for (which, place) in
            places.iter().enumerate().filter(|(which, _)| !reach.of(*which).is_empty())
        {
            let before = values.len();
            for &row in *place {
                values.extend(prior.columns().map(|member| member[row]));
                if values[rows.len() * members..].iter().all(|value| value.is_finite()) {
                    rows.push(row)
                } else {
                    values.truncate(rows.len() * members)
                }
            }
            sizes.extend((values.len() > before).then_some((which, values.len() - before)));
        }
        let mut rest = &mut values[..];
        let points = sizes
            .into_iter()
            .filter_map(|(which, size)| Some((reach.of(which), rest.split_off_mut(..size)?)));
        LocalBatch { members, table, points }.analyze();
        if self.inflation != 1.0 {
            for row in values.chunks_mut(members) {
                let mean = row[0]
                    + row.iter().map(|&value| value - row[0]).sum::<T>() / T::of(members as f64);
                row.iter_mut()
                    .for_each(|value| *value = mean + (*value - mean) * T::of(self.inflation));
            }
        }
        Analysed { rows, values }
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
            transform_members(ensemble, rotation(predicted.cols(), self.seed.advance()).view());
        }
        Ok(())
    }
}
