use crate::enkf::{by_gain, precision};
use crate::observed::{Observed, centred, independent};
use varda_core::internal::{require, spread, vector};
use varda_core::{
    Error, Estimate, Gaussian, Iteration, Matrix, MatrixMut, MatrixRef, Monitor, Operator,
    Position, Problem,
};
use varda_core::{Real, Result, Seed, Solver, Stop, Uncertainty};
use varda_linalg::internal::{multiply, row_blocks, times_transpose, transform_members};
use varda_linalg::{Geometry, gaspari_cohn};

/// What tapers the gain of [`EsMda`], against the false correlations of a small ensemble.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Localization(Taper);

#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
enum Taper {
    Distance {
        geometry: Geometry,
        unknowns: Vec<Position>,
        observations: Vec<Position>,
        radius: f64,
    },
    Correlation(f64),
}

impl Taper {
    fn check(&self) -> Result<()> {
        match self {
            Self::Distance { geometry, unknowns, observations, radius } => {
                require::positive("the radius", *radius)
                    .and(geometry.check(unknowns))
                    .and(geometry.check(observations))
            }
            Self::Correlation(sds) => {
                require::not_negative("the threshold of the correlations", *sds)
            }
        }
    }
}

impl Localization {
    /// A Gaspari-Cohn taper on the distance from each unknown to each observation, which reaches 0 at `radius`.
    pub fn by_distance(
        geometry: Geometry,
        unknowns: Vec<Position>,
        observations: Vec<Position>,
        radius: f64,
    ) -> Result<Self> {
        let taper = Taper::Distance { geometry, unknowns, observations, radius };
        taper.check().map(|()| Self(taper))
    }

    /// Drops each gain whose correlation is below `sds` times the sampling noise 1/√N. A usual choice is 3.
    pub fn by_correlation(sds: f64) -> Result<Self> {
        Taper::Correlation(sds).check().map(|()| Self(Taper::Correlation(sds)))
    }
}

/// The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).
///
/// It takes a fixed number of stochastic updates, each with the observations' variance multiplied by that number.
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct EsMda {
    members: usize,
    steps: usize,
    localization: Option<Localization>,
    seed: Seed,
}

/// 100 members and 4 steps.
impl Default for EsMda {
    fn default() -> Self {
        Self::new(100)
    }
}

impl EsMda {
    /// Four steps with this many members.
    pub fn new(members: usize) -> Self {
        Self { members, steps: 4, localization: None, seed: Seed::default() }
    }

    /// Sets the number of steps.
    #[must_use]
    pub fn with_steps(self, steps: usize) -> Self {
        Self { steps, ..self }
    }

    /// Tapers the gain, a block of unknowns at a time.
    #[must_use]
    pub fn with_localization(self, localization: Localization) -> Self {
        Self { localization: Some(localization), ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// Takes step number `step` on your own ensemble, in place. Rows without spread keep their exact values.
    pub fn update<T: Real>(
        &self,
        step: usize,
        ensemble: MatrixMut<T>,
        predicted: MatrixRef<T>,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        require::at_least("the number of steps", self.steps, 1)?;
        require::length("the set of members", ensemble.cols(), predicted.cols())?;
        let mut observed = Observed::new(predicted, observations)?;
        observed.scale(T::of(self.steps as f64).sqrt().recip());
        let innovations = observed.perturbed_innovations(self.seed.split(0).split(step));
        let Some(Localization(taper)) = &self.localization else {
            transform_members(ensemble, by_gain(&observed, &innovations)?.view());
            return Ok(());
        };
        independent(observations, "localisation").and(taper.check())?;
        update_locally(taper, ensemble, &observed, &innovations)
    }
}

fn update_locally<T: Real>(
    taper: &Taper,
    mut ensemble: MatrixMut<T>,
    observed: &Observed<T>,
    innovations: &Matrix<T>,
) -> Result<()> {
    let (count, members) = (innovations.rows(), innovations.cols());
    if let Taper::Distance { unknowns, observations, .. } = taper {
        require::length("the list of the unknowns' positions", unknowns.len(), ensemble.rows())?;
        require::length("the list of the observations' positions", observations.len(), count)?;
    }
    let mut gain_weights = observed.anomalies.view().transposed();
    precision(observed)?.solve(gain_weights.as_mut_slice());
    let (seen_spread, height) =
        (observed.anomalies.view().spread(), (500_000 / count.max(1)).clamp(8, 256));
    let blocks = spread(row_blocks(&mut ensemble, height), true, |(first, mut parts)| {
        let anomalies = centred(Matrix::from_columns(&parts)?.view()).0;
        let mut gain = multiply(anomalies.view(), gain_weights.view());
        let taper = match taper {
            Taper::Distance { geometry, unknowns, observations, radius } => {
                Matrix::from_fn(gain.rows(), count, |row, col| {
                    T::of(gaspari_cohn(
                        geometry.distance(unknowns[first + row], observations[col]),
                        *radius,
                    ))
                })
            }
            Taper::Correlation(sds) => {
                let (products, spread) = (
                    times_transpose(anomalies.view(), observed.anomalies.view()),
                    anomalies.view().spread(),
                );
                let least = T::of(sds / (members as f64).sqrt()) * observed.freedom();
                Matrix::from_fn(gain.rows(), count, |row, col| {
                    T::of(f64::from(
                        products[(row, col)].abs() >= least * spread[row] * seen_spread[col],
                    ))
                })
            }
        };
        vector::update(gain.as_mut_slice(), taper.as_slice(), |gain, taper| gain * taper);
        let increments = multiply(gain.view(), innovations.view());
        parts
            .iter_mut()
            .zip(increments.columns())
            .for_each(|(part, increment)| vector::add_scaled(part, T::one(), increment));
        Ok(())
    });
    blocks.into_iter().collect()
}

impl<T: Real, G: Operator<T>> Solver<T, G> for EsMda {
    /// The history has the cost of the members' mean. Members are moved inside any bounds, and failed ones are dropped.
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        require::at_least("the number of members", self.members, 2)?;
        require::at_least("the number of steps", self.steps, 1)?;
        let prior = problem.prior().ok_or_else(|| {
            Error::input("ES-MDA needs a prior on every unknown", "Give one, or use EnVar.")
        })?;
        let (mut ensemble, mut history) =
            (prior.sample(self.members, self.seed.split(1)), Vec::new());
        let (mut runs, mut failed) = (0, 0);
        loop {
            problem
                .bounds()
                .inspect(|bounds| ensemble.columns_mut().for_each(|member| bounds.clamp(member)));
            let (step, mut mean) = (history.len(), ensemble.view().mean());
            // If the run of the mean fails, a point a little way toward one member after another stands in for it.
            let mut cost = problem
                .cost(&mean)
                .and_then(|cost| varda_core::internal::finite_run(&[cost]).map(|()| cost));
            runs += 1;
            for member in ensemble.columns() {
                if !cost.as_ref().is_err_and(|error| error.kind() == varda_core::ErrorKind::Run) {
                    break;
                }
                vector::update(&mut mean, member, |mean, member| {
                    mean + (member - mean) * T::of(0.01)
                });
                (cost, runs, failed) = (problem.cost(&mean), runs + 1, failed + 1);
            }
            let cost = cost?;
            history.push(Iteration::new(step, cost.as_f64(), None, runs));
            let stopped = monitor(&history[step], &mean).is_break();
            if stopped || step == self.steps {
                let estimate = Estimate::new(
                    mean,
                    cost,
                    if stopped { Stop::Monitor } else { Stop::Finished },
                    history,
                );
                return Ok(estimate
                    .with_runs(runs, failed)
                    .with_uncertainty(Uncertainty::from_ensemble(ensemble.view())?));
            }
            let mut predicted = Matrix::zeros(problem.observations().size(), ensemble.cols());
            let failures = problem.operator().apply_many(ensemble.view(), predicted.view_mut())?;
            (runs, failed) = (runs + ensemble.cols(), failed + failures.len());
            failures.require_survivors(ensemble.cols(), 2)?;
            ensemble.retain_columns(|member| failures.reason(member).is_none());
            predicted.retain_columns(|member| failures.reason(member).is_none());
            self.update(step, ensemble.view_mut(), predicted.view(), problem.observations())?;
        }
    }
}
