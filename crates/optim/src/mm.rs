//! Majorise-minimise: the driver that finds a penalty for any surrogate of the cost.

use crate::Stopping;
use crate::evidence::Evidence;
use crate::iterate::{Method, Progress, iterate, mostly_failed};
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
    /// The fall that its own error may promise at a true minimum.
    #[doc(hidden)]
    pub floor: f64,
    /// Whether failed runs hid a direction from it.
    #[doc(hidden)]
    pub blind: bool,
}

impl SurrogateFit {
    /// A surrogate that sees every direction, and leaves the penalty to the driver.
    pub fn new(curvature: f64, fall: f64) -> Self {
        Self {
            curvature,
            fall,
            complete: true,
            gradient_norm: None,
            imposed: None,
            floor: 0.0,
            blind: false,
        }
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

/// A simple function that touches the cost at the current point, and lies above it once its
/// penalty is large enough.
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

    /// The runs that the next `rebuild` takes. If it is known, the driver keeps all its runs
    /// within their limit.
    #[doc(hidden)]
    fn runs_to_rebuild(&self) -> Option<usize> {
        None
    }

    /// Checks the driver's verdict, `Converged` or `Stalled`, by means of its own. It returns
    /// `None` if it has moved to a lower point, and the run goes on.
    #[doc(hidden)]
    fn review(&mut self, verdict: Stop) -> Result<Option<Stop>> {
        Ok(Some(verdict))
    }
}

/// The majorise-minimise driver (Lange 2016): it finds a penalty at which the surrogate's minimum
/// lowers the true cost.
///
/// If the surrogate g touches the cost f at xₖ and lies above it, then its minimum xₖ₊₁ has
/// f(xₖ₊₁) ≤ g(xₖ₊₁) ≤ g(xₖ) = f(xₖ). Each iteration tries a ladder of penalties together, takes
/// the best, and accepts it only if the cost falls.
///
/// # Cost
///
/// An iteration builds the surrogate once, and evaluates the cost once for each rung. It takes
/// further ladders only if no rung lowers the cost.
///
/// # Errors
///
/// [`ErrorKind::Input`](varda_core::ErrorKind::Input) for a ladder with no rungs, or a negative
/// tolerance. Any error of the surrogate is passed on.
///
/// # Example
///
/// A mean that resists outliers. Each term of Σ √(1 + (x − reading)²) lies below a parabola.
///
/// ```
/// use std::ops::ControlFlow;
/// use varda_optim::varda_core::Result;
/// use varda_optim::{Candidate, MajorizeMinimize, Surrogate, SurrogateFit};
///
/// const READINGS: [f64; 5] = [9.8, 9.9, 10.1, 10.2, 50.0];
///
/// fn cost(x: f64) -> f64 {
///     READINGS.iter().map(|reading| (x - reading).hypot(1.0)).sum()
/// }
///
/// #[derive(Default)]
/// struct Parabola {
///     at: [f64; 1],
///     slope: f64,
///     curvature: f64,
///     trials: Vec<f64>,
/// }
///
/// impl Surrogate<f64> for Parabola {
///     fn current(&self) -> (&[f64], f64) {
///         (&self.at, cost(self.at[0]))
///     }
///
///     fn rebuild(&mut self) -> Result<SurrogateFit> {
///         let gaps = READINGS.map(|reading| self.at[0] - reading);
///         self.slope = gaps.iter().map(|gap| gap / gap.hypot(1.0)).sum();
///         self.curvature = gaps.iter().map(|gap| 1.0 / gap.hypot(1.0)).sum();
///         Ok(SurrogateFit::new(self.curvature, 0.5 * self.slope.powi(2) / self.curvature))
///     }
///
///     fn propose(&mut self, penalties: &[f64]) -> Result<Vec<Candidate<f64>>> {
///         let minimum = |penalty| self.at[0] - self.slope / (self.curvature + penalty);
///         self.trials = penalties.iter().map(minimum).collect();
///
///         let candidate = |&x: &f64| Candidate::new(cost(x), 0.5 * self.slope * (self.at[0] - x));
///         Ok(self.trials.iter().map(candidate).collect())
///     }
///
///     fn accept(&mut self, candidate: usize) {
///         self.at = [self.trials[candidate]];
///     }
///
///     fn runs(&self) -> (usize, usize) {
///         (0, 0)
///     }
/// }
///
/// let found = MajorizeMinimize::default()
///     .minimize(&mut Parabola::default(), &mut |_, _| ControlFlow::Continue(()))?;
///
/// // The plain mean is 18.
/// assert!(found.converged() && (found.mean()[0] - 10.0).abs() < 0.3);
/// # Ok::<(), varda_optim::varda_core::Error>(())
/// ```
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
        let (_, first_cost) = surrogate.current();
        let first_cost = first_cost.as_f64();

        let Self { rungs, stopping } = *self;
        let mut run = Run { surrogate, rungs, stopping, damping: None, fit: None, first_cost };
        iterate(&mut run, stopping, monitor)
    }
}

struct Run<'a, T> {
    surrogate: &'a mut dyn Surrogate<T>,
    rungs: usize,
    stopping: Stopping,
    /// The middle of the next ladder, as a share of the curvature.
    damping: Option<f64>,
    fit: Option<SurrogateFit>,
    first_cost: f64,
}

/// The ratio of one rung's penalty to the next.
const RUNG: f64 = 5.0;

/// The most ladders that one iteration tries.
const MOST_LADDERS: u32 = 40;

impl<T: Real> Run<'_, T> {
    fn cost(&self) -> T {
        let (_, cost) = self.surrogate.current();
        cost
    }

    /// The rungs around `middle`, as shares of the curvature.
    fn ladder(&self, middle: f64) -> Vec<f64> {
        let centre = (self.rungs - 1) as f64 / 2.0;
        (0..self.rungs).map(|rung| middle * RUNG.powf(rung as f64 - centre)).collect()
    }

    /// Climbs ladders until a step lowers the cost, or promises less than the noise could show.
    fn descend(&mut self, fit: SurrogateFit) -> Result<Progress> {
        let cost = self.cost();
        let noise = self.surrogate.resolution();
        let mut middle = self.damping.unwrap_or(if self.rungs > 1 { 1e-2 } else { 1e-1 });

        for attempt in 1..=MOST_LADDERS {
            if !self.can_afford_a_ladder() {
                return Ok(Progress::Ended(Stop::RunLimit));
            }
            let shares = self.ladder(middle);
            let penalties: Vec<f64> = shares.iter().map(|share| share * fit.curvature).collect();
            let candidates = self.surrogate.propose(&penalties)?;
            let Some(rung) = lowest(&candidates) else { break };

            let best = candidates[rung];
            if best.cost < cost {
                let gain_ratio = ((cost - best.cost) / best.promised).as_f64();
                self.damping = Some(next_damping(shares[rung], gain_ratio));
                self.surrogate.accept(rung);
                return Ok(Progress::Remaining(fit.fall));
            }

            let promises = candidates.iter().map(|candidate| candidate.promised.as_f64());
            let least_promise = promises.fold(f64::INFINITY, f64::min);
            let too_short = least_promise <= noise * cost.abs().as_f64() || middle > noise.recip();
            if !too_short {
                middle *= RUNG.powi(self.rungs as i32 - 1) * f64::from(2 * attempt);
            } else if attempt > 1 || least_promise > 0.5 * fit.fall {
                break;
            } else {
                // A penalty left from earlier may hide a real fall in a flat valley: look there.
                middle *= noise;
            }
        }
        self.out_of_reach(fit)
    }

    fn can_afford_a_ladder(&self) -> bool {
        let (used, _) = self.surrogate.runs();
        self.surrogate.runs_to_rebuild().is_none() || self.stopping.runs_left(used) >= self.rungs
    }

    /// Steps with a given penalty, wherever that leads, unless the run there fails.
    fn impose(&mut self, penalty: f64, fit: SurrogateFit) -> Result<Progress> {
        let candidates = self.surrogate.propose(&[penalty])?;
        if !candidates.first().is_some_and(|candidate| candidate.cost.is_finite()) {
            return Ok(Progress::Ended(Stop::Stalled));
        }
        self.surrogate.accept(0);
        Ok(Progress::Remaining(fit.fall))
    }

    /// The fall is out of reach. If it is small, noise in the surrogate accounts for it.
    fn out_of_reach(&mut self, fit: SurrogateFit) -> Result<Progress> {
        let noise = self.surrogate.resolution();
        let evidence = Evidence {
            floor: fit.floor + Evidence::floor_after(self.first_cost, noise),
            blind: fit.blind,
            ..Evidence::new(self.cost().as_f64(), fit.fall, noise)
        };
        match evidence.verdict() {
            // The next surrogate looks along other directions.
            Stop::Converged if !fit.complete => Ok(Progress::Remaining(0.0)),
            verdict => self.conclude(verdict),
        }
    }

    fn conclude(&mut self, verdict: Stop) -> Result<Progress> {
        Ok(match self.surrogate.review(verdict)? {
            Some(stop) => Progress::Ended(stop),
            None => {
                self.damping = None;
                Progress::Remaining(f64::INFINITY)
            }
        })
    }
}

/// Which candidate has the lowest cost.
fn lowest<T: Real>(candidates: &[Candidate<T>]) -> Option<usize> {
    let cost = |index: usize| candidates[index].cost.as_f64();
    (0..candidates.len()).min_by(|&a, &b| cost(a).total_cmp(&cost(b)))
}

/// Nielsen's rule, λ ← λ·max(1/5, 1 − (2ρ − 1)³), where ρ is the fall over the promised fall. The
/// penalty falls where the surrogate was right, and rises where it was not.
fn next_damping(damping: f64, gain_ratio: f64) -> f64 {
    let factor = 1.0 - (2.0 * gain_ratio.clamp(0.0, 1.0) - 1.0).powi(3);
    (damping * factor.max(0.2)).max(1e-40)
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
        let fit = self.surrogate.rebuild()?;
        self.fit = Some(fit);

        if let Some(penalty) = fit.imposed {
            self.impose(penalty, fit)
        } else if fit.fall > 0.0 {
            self.descend(fit)
        } else {
            self.out_of_reach(fit)
        }
    }

    fn least_runs(&self) -> usize {
        self.surrogate.runs_to_rebuild().map_or(1, |runs| runs + self.rungs)
    }

    fn confirm(&mut self) -> Result<Progress> {
        let unlucky = mostly_failed(self.runs());
        let blind = self.fit.is_some_and(|fit| fit.blind || (unlucky && !fit.complete));
        self.conclude(if blind { Stop::Stalled } else { Stop::Converged })
    }
}
