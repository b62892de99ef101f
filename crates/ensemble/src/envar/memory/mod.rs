//! The default with fewer members than unknowns: smooth directions, and a memory of the Jacobian.
//!
//! Each iteration runs one ensemble, adds its responses to the memory, and takes Eq. 62's step over
//! every direction there. Old responses are stale, so that step may fail. The step over the last
//! ensemble alone is Nakano's, and a large enough penalty makes it lower the cost.

mod basis;
mod descent;
mod draw;
mod errors;
mod subspace;
mod verdict;
mod walls;

use super::directions::STRETCHES;
use super::error_bars::{self, Source};
use super::frame::{Frame, on_bounds};
use super::ladder::{Ladder, runs_left};
use super::pace::{Pace, default_limits};
use super::predict::{OutputErrors, Rows, Solved};
use super::{AnyProblem, AnyResiduals, EnVar, ErrorBars, MOST_BARREN};
use basis::Memory;
use draw::{Drawn, Explorer};
use varda_core::internal::vector;
use varda_core::{Matrix, Monitor, Real, Result, Stop, Uncertainty};
use varda_optim::Stopping;
use varda_optim::internal::{Method, Progress, Trials, iterate};
use verdict::{Judge, Outlook};

/// The memory holds so many ensembles, if its size allows.
const ENSEMBLES_KEPT: usize = 10;
/// It has no more entries than this, unless one ensemble has.
const MOST_ENTRIES: usize = 50_000_000;

pub(super) fn solve<T: Real>(
    settings: &EnVar,
    problem: &AnyProblem<T>,
    residuals: &AnyResiduals<T>,
    rows: Rows,
    monitor: &mut Monitor<T>,
) -> Result<Solved<T>> {
    let frame = Frame::new(problem, residuals)?;
    let trials = Trials::start(residuals, residuals.start(), residuals.bounds())?;
    let whitened = residuals.is_whitened();
    let members = settings.asked_members().min(frame.size());
    let source = match settings.error_bars {
        ErrorBars::Automatic => None,
        _ => Source::of(settings, members, &trials, whitened)?,
    };
    let stopping = error_bars::leaving_runs(settings, source, members, &trials);
    let mut method = Remembering::new(settings, stopping, &frame, trials, rows);

    let mut narrowed = None;
    let mut errors = None;
    let mut estimate = residuals.minimize_with(monitor, |monitor| {
        let estimate = iterate(&mut method, stopping, monitor)?;
        let mut source = source;
        if settings.error_bars == ErrorBars::Automatic {
            narrowed = method.error_bars()?;
            source = narrowed.is_none().then_some(Source::Hessian);
            source = source.filter(|_| method.affords_hessian());
        }
        let at = &mut method.trials;
        let (estimate, found) =
            error_bars::add(settings, source, estimate, members, at, rows, whitened)?;
        errors = found;
        Ok(estimate)
    })?;

    // These error bars are of the unknowns already.
    if let Some((unknowns, outputs)) = narrowed {
        estimate = estimate.with_uncertainty(unknowns);
        errors = Some(outputs);
    }
    Ok(Solved { estimate, residuals: method.trials.residuals, errors })
}

/// The method under way.
struct Remembering<'a, T> {
    settings: &'a EnVar,
    stopping: Stopping,
    frame: &'a Frame<T>,
    trials: Trials<'a, T>,
    rows: Rows,
    members: usize,
    memory: Memory<T>,
    explorer: Explorer<'a, T>,
    /// The outputs' responses to the last probes, scaled to stand for all that is unexplored.
    probes: Matrix<T>,
    /// The penalties of steps over the whole memory, and over the last ensemble.
    whole_ladder: Ladder,
    fresh_ladder: Ladder,
    draws: usize,
    judge: Judge,
    patience: usize,
    verdict: Option<Stop>,
}

impl<'a, T: Real> Remembering<'a, T> {
    fn new(
        settings: &'a EnVar,
        stopping: Stopping,
        frame: &'a Frame<T>,
        trials: Trials<'a, T>,
        rows: Rows,
    ) -> Self {
        let members = settings.asked_members().min(frame.size());
        let height = trials.residuals.len();
        let capacity = capacity(members, height + frame.size(), trials.operator.work());
        let pace = Pace::new(trials.cost.as_f64(), rows.fitted.min(frame.size()), stopping);
        Self {
            settings,
            stopping,
            frame,
            rows,
            members,
            memory: Memory::new(frame.size(), height, capacity),
            explorer: Explorer::new(frame),
            probes: Matrix::zeros(height, 0),
            whole_ladder: Ladder::default(),
            fresh_ladder: Ladder::default(),
            draws: 0,
            judge: Judge::new(pace, trials.operator.resolution()),
            patience: 1,
            verdict: None,
            trials,
        }
    }

    fn runs_left(&self) -> usize {
        runs_left(&self.trials, self.stopping)
    }

    fn pilots(&self) -> usize {
        self.settings.pilots(self.members)
    }

    /// How many members the next ensemble has. The last one before the limit of runs may be small.
    fn affordable_members(&self, spread: T) -> Option<usize> {
        let left = self.runs_left().saturating_sub(self.frame.spare_runs(&self.trials, spread));
        let members = self.members.min(left - (self.pilots() + 1).min(left.div_ceil(3)));
        let least = if self.memory.len() == 0 { 1 } else { self.members.div_ceil(4) };
        (members >= least).then_some(members)
    }

    /// Runs an ensemble, and gives those of its members that ran, with their responses. `None` if
    /// no runs are left for one.
    fn run_ensemble(&mut self) -> Result<Option<(Drawn<T>, Matrix<T>)>> {
        let spread = T::of(self.settings.spread(self.trials.operator.resolution()));
        let on_bounds = if self.frame.is_slanted { Vec::new() } else { on_bounds(&self.trials) };
        let mut responses = Matrix::default();
        let mut barren = 0;
        loop {
            // The point may lie at the edge of where the model runs, so the sides take turns.
            let spread = spread * T::of(STRETCHES[2 * (barren % 3) + self.draws % 2]);
            let Some(members) = self.affordable_members(spread) else { return Ok(None) };
            let seed = self.settings.seed.split(self.draws);
            let pull = &self.trials.residuals[self.frame.outputs..];
            let mut drawn = self.explorer.draw(members, &self.memory, pull, &on_bounds, seed)?;
            self.draws += 1;
            let failures =
                self.frame.respond(&mut self.trials, &drawn.directions, spread, &mut responses)?;

            let tried = drawn.directions.cols();
            barren += 1;
            if failures.len() < tried || barren == 2 * MOST_BARREN {
                failures.require_survivors(tried, 1)?;
                let ran = |member: usize| failures.reason(member).is_none();
                drawn.retain(ran);
                responses.retain_columns(ran);
                self.frame.write_prior_rows(&drawn.directions, &mut responses);
                return Ok(Some((drawn, responses)));
            }
        }
    }

    /// Keeps the probes' responses, and estimates the fall along the unexplored directions from
    /// a point with these residuals.
    fn read_probes(&mut self, drawn: &Drawn<T>, mut probes: Matrix<T>, residuals: &[T]) -> f64 {
        probes.retain_columns(|member| drawn.is_probe[member]);
        let unexplored = self.memory.unexplored() as f64;
        if probes.cols() == 0 && unexplored > 0.0 {
            return f64::INFINITY;
        }

        // Each probe stands for this many directions. The fall along one is slope²/(2·curvature),
        // and a prior makes the curvature at least 1 whatever the other directions take up.
        let stands_for = unexplored / probes.cols().max(1) as f64;
        let fall_along = |probe: &[T]| {
            let curvature = if drawn.is_bounded { T::one() } else { vector::dot(probe, probe) };
            let slope = vector::dot(probe, residuals);
            (slope * slope / curvature.max(T::min_positive_value())).as_f64() / 2.0
        };
        let fall = stands_for * probes.columns().map(fall_along).sum::<f64>();

        for probe in probes.columns_mut() {
            vector::scale(probe, T::of(stands_for.sqrt()));
            probe[self.frame.outputs..].fill(T::zero());
        }
        self.probes = probes;
        fall
    }

    /// Whether a run for each unknown is within the limit, and in proportion to the fit.
    fn affords_hessian(&self) -> bool {
        let (runs, _) = self.trials.runs;
        let members = self.members.max(runs / error_bars::AFFORDABLE_ITERATIONS);
        error_bars::is_hessian_affordable(members, &self.trials)
            && self.frame.size() <= self.runs_left()
    }

    /// The error bars from the memory, unless the Hessian's would differ much and can be had.
    fn error_bars(&self) -> Result<Option<(Uncertainty<T>, OutputErrors<T>)>> {
        let has_free = self.frame.free.contains(&true);
        let mut noise = error_bars::noise(&self.trials, !has_free);
        if self.affords_hessian() {
            if errors::misses_much(&self.memory, &self.probes, self.rows) {
                return Ok(None);
            }
            // Stale responses could hide a direction that the data leave undetermined.
            if has_free {
                noise = noise.max(1e-3);
            }
        }
        errors::from_memory(&self.memory, &self.probes, self.frame, self.rows, noise)
    }
}

impl<T: Real> Method<T> for Remembering<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.trials.point, self.trials.cost)
    }

    fn gradient_norm(&self) -> Option<T> {
        None
    }

    fn runs(&self) -> (usize, usize) {
        self.trials.runs
    }

    fn defaults(&self) -> (usize, f64) {
        default_limits(self.trials.operator.resolution())
    }

    fn patience(&self) -> usize {
        self.patience
    }

    fn step(&mut self) -> Result<Progress> {
        if let Some(stop) = self.verdict {
            return Ok(Progress::Ended(stop));
        }
        let Some((drawn, responses)) = self.run_ensemble()? else {
            return Ok(Progress::Ended(Stop::RunLimit));
        };
        self.memory.absorb(&drawn.directions, &responses)?;
        let mut residuals = self.trials.residuals.clone();
        let promised = self.descend()?;

        // What the bounds bear of the gradient is not left to gain.
        vector::add_scaled(&mut residuals[self.frame.outputs..], T::one(), &promised.force);
        let unexplored = self.read_probes(&drawn, responses, &residuals);

        let is_complete = self.memory.unexplored() == 0;
        let outlook = Outlook {
            explored: promised.fall.as_f64(),
            unexplored,
            is_bounded: drawn.is_bounded || is_complete,
            refresh: (2 * self.memory.len()).div_ceil(self.members),
            sweep: (2 * self.frame.size()).div_ceil(self.members),
            is_vast: !is_complete && self.frame.size() > 4 * self.members,
        };
        self.patience = outlook.patience();
        self.verdict = self.judge.after(self.trials.cost.as_f64(), outlook);
        Ok(Progress::Remaining(outlook.remaining()))
    }
}

/// How many directions the memory keeps, each of `height` numbers. An iteration takes about
/// height·directions² operations, which should not dwarf the runs of a model that states its work.
fn capacity(members: usize, height: usize, work: usize) -> usize {
    let wanted = (ENSEMBLES_KEPT * members).max(200);
    let operations = work.saturating_mul(10 * members).max(100_000_000);
    let in_proportion = (operations / height).isqrt().max(2 * members);
    wanted.min(in_proportion).min(MOST_ENTRIES / height).max(members)
}
