use crate::Stopping;
use crate::iterate::{Method, Progress, iterate};
use varda_core::internal::require;
use varda_core::{Estimate, Monitor, Real, Result, Stop};

/// What a [`Surrogate`] knows of the cost near the current point.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SurrogateFit {
    /// The size of a penalty that about halves the step in the stiffest direction.
    pub curvature: f64,
    /// How far the surrogate falls with no penalty.
    pub fall: f64,
    /// Whether it sees every direction. If so, a small fall means convergence at once.
    pub complete: bool,
    /// The length of the gradient, if known.
    pub gradient_norm: Option<f64>,
    /// A penalty to use as it is, with no test of the step. The cost may then rise.
    pub imposed: Option<f64>,
}

impl SurrogateFit {
    /// A surrogate that sees every direction, and leaves the penalty to the driver.
    pub fn new(curvature: f64, fall: f64) -> Self {
        Self { curvature, fall, complete: true, gradient_norm: None, imposed: None }
    }
}

/// The minimum of a surrogate with one penalty.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Candidate<T> {
    /// The true cost there: infinite if the run failed.
    pub cost: T,
    /// How far below the current cost the surrogate said that it would be.
    pub promised: T,
}

impl<T> Candidate<T> {
    /// A candidate with its true cost and its promised fall.
    pub fn new(cost: T, promised: T) -> Self {
        Self { cost, promised }
    }
}

/// A simple function that touches the cost at the current point, and lies above it once its penalty is large enough.
pub trait Surrogate<T: Real> {
    /// The current point and its cost.
    fn current(&self) -> (&[T], T);

    /// Builds the surrogate at the current point.
    fn rebuild(&mut self) -> Result<SurrogateFit>;

    /// Minimises it for each penalty, and evaluates the true cost at those points.
    fn propose(&mut self, penalties: &[f64]) -> Result<Vec<Candidate<T>>>;

    /// Moves to one of the last proposals.
    fn accept(&mut self, candidate: usize);

    /// The model runs so far, and how many of them failed.
    fn runs(&self) -> (usize, usize);

    /// The relative noise in the cost.
    fn resolution(&self) -> f64 {
        T::epsilon().as_f64()
    }
}

/// The majorise-minimise driver (Lange 2016): it finds a penalty at which the surrogate's minimum lowers the true cost.
///
/// Each iteration tries a ladder of penalties together, takes the best, and accepts it only if the cost falls.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct MajorizeMinimize {
    rungs: usize,
    stopping: Stopping,
}

/// One penalty at a time, for up to 2,000 iterations.
impl Default for MajorizeMinimize {
    fn default() -> Self {
        Self { rungs: 1, stopping: Stopping::default() }
    }
}

impl MajorizeMinimize {
    /// Sets how many penalties are tried together.
    #[must_use]
    pub fn with_ladder(self, rungs: usize) -> Self {
        Self { rungs, ..self }
    }

    /// Sets the stopping rules.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping, ..self }
    }

    /// Minimises from the surrogate's current point.
    pub fn minimize<T: Real>(
        &self,
        surrogate: &mut dyn Surrogate<T>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        require::at_least("the number of penalties in the ladder", self.rungs, 1)?;
        let first_cost = surrogate.current().1.as_f64();
        iterate(
            &mut Run { surrogate, rungs: self.rungs, damping: None, fit: None, first_cost },
            self.stopping,
            monitor,
        )
    }
}

struct Run<'a, T> {
    surrogate: &'a mut dyn Surrogate<T>,
    rungs: usize,
    /// The middle of the next ladder, as a share of the curvature.
    damping: Option<f64>,
    fit: Option<SurrogateFit>,
    first_cost: f64,
}

/// The ratio of one rung's penalty to the next.
const RUNG: f64 = 5.0;

impl<T: Real> Run<'_, T> {
    /// Climbs ladders until a step lowers the cost, or promises less than the noise could show.
    fn descend(&mut self, fit: SurrogateFit) -> Result<bool> {
        let (cost, noise) = (self.surrogate.current().1, self.surrogate.resolution());
        let mut middle = self.damping.unwrap_or(if self.rungs > 1 { 1e-2 } else { 1e-1 });
        for attempt in 1..=40 {
            let shares: Vec<f64> = (0..self.rungs)
                .map(|k| middle * RUNG.powf(k as f64 - (self.rungs - 1) as f64 / 2.0))
                .collect();
            let candidates = self
                .surrogate
                .propose(&shares.iter().map(|share| share * fit.curvature).collect::<Vec<_>>())?;
            let best = candidates
                .iter()
                .enumerate()
                .min_by(|a, b| a.1.cost.as_f64().total_cmp(&b.1.cost.as_f64()));
            let Some((rung, best)) = best else { break };
            if best.cost < cost {
                // Nielsen's rule: the penalty falls where the surrogate was right, and rises where it was not.
                let gain = ((cost - best.cost) / best.promised).as_f64().clamp(0.0, 1.0);
                self.damping =
                    Some((shares[rung] * (1.0 - (2.0 * gain - 1.0).powi(3)).max(0.2)).max(1e-40));
                self.surrogate.accept(rung);
                return Ok(true);
            }
            let promised = candidates
                .iter()
                .map(|candidate| candidate.promised.as_f64())
                .fold(f64::INFINITY, f64::min);
            if promised <= noise * cost.abs().as_f64() || middle > noise.recip() {
                // A penalty left from earlier may hide a real fall in a flat valley: look there once.
                if attempt > 1 || promised > 0.5 * fit.fall {
                    break;
                }
                middle *= noise;
                continue;
            }
            middle *= RUNG.powi(self.rungs as i32 - 1) * f64::from(2 * attempt);
        }
        Ok(false)
    }
}

impl<T: Real> Method<T> for Run<'_, T> {
    fn current(&self) -> (&[T], T) {
        self.surrogate.current()
    }

    fn gradient_norm(&self) -> Option<T> {
        self.fit?.gradient_norm.map(T::of)
    }

    fn runs(&self) -> (usize, usize) {
        self.surrogate.runs()
    }

    fn defaults(&self) -> (usize, f64) {
        let noise = self.surrogate.resolution();
        (2000, noise.max(noise.powf(0.85).min(1e-9)))
    }

    fn patience(&self) -> usize {
        if self.fit.is_none_or(|fit| fit.complete) { 1 } else { 5 }
    }

    fn step(&mut self) -> Result<Progress> {
        let fit = *self.fit.insert(self.surrogate.rebuild()?);
        if let Some(penalty) = fit.imposed {
            if self
                .surrogate
                .propose(&[penalty])?
                .first()
                .is_some_and(|candidate| candidate.cost.is_finite())
            {
                self.surrogate.accept(0);
                return Ok(Progress::Remaining(fit.fall));
            }
            return Ok(Progress::Ended(Stop::Stalled));
        }
        if fit.fall > 0.0 && self.descend(fit)? {
            return Ok(Progress::Remaining(fit.fall));
        }
        // The fall is out of reach. If it is small, noise in the surrogate accounts for it.
        let (cost, noise) = (self.current().1.abs().as_f64(), self.surrogate.resolution());
        let small = fit.fall
            <= (10.0 * noise.sqrt()).min(0.01) * cost
                + noise * noise.sqrt() * self.first_cost.abs();
        Ok(match (small, fit.complete) {
            (true, true) => Progress::Ended(Stop::Converged),
            (true, false) => Progress::Remaining(0.0),
            (false, _) => Progress::Ended(Stop::Stalled),
        })
    }
}
