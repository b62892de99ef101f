//! The default with fewer members than unknowns: smooth directions, and a memory of the Jacobian.
//!
//! Each iteration runs one ensemble, adds its responses to the memory, and takes Eq. 62's step over
//! every direction there. Old responses are stale, so that step may fail. The step over the last
//! ensemble alone is Nakano's, and a large enough penalty makes it lower the cost.

mod basis;
mod draw;
mod errors;
mod subspace;
mod verdict;

use super::error_bars::{self, Source};
use super::frame::{Frame, on_bounds};
use super::ladder::{Ladder, Pilots, runs_left, take_best};
use super::pace::{Pace, default_limits};
use super::predict::{OutputErrors, Rows, Solved};
use super::{AnyProblem, AnyResiduals, EnVar, ErrorBars, MOST_BARREN};
use basis::Memory;
use draw::{Drawn, Explorer};
use subspace::Subspace;
use varda_core::internal::vector;
use varda_core::{Matrix, Monitor, Real, Result, Stop, Uncertainty};
use varda_optim::Stopping;
use varda_optim::internal::{Method, Progress, Trials, iterate};
use verdict::{Judge, Outlook};

/// The memory holds so many ensembles, if its size allows.
const ENSEMBLES_KEPT: usize = 10;
/// It has no more entries than this, unless one ensemble has.
const MOST_ENTRIES: usize = 50_000_000;
/// After a step, the same memory may serve for so many more.
const FURTHER_STEPS: usize = 2;
/// The most ladders that one iteration climbs.
const MOST_LADDERS: usize = 8;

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
        let on_bounds = on_bounds(&self.trials);
        let mut responses = Matrix::default();
        let mut barren = 0;
        loop {
            let Some(members) = self.affordable_members(spread) else { return Ok(None) };
            let seed = self.settings.seed.split(self.draws);
            let pull = &self.trials.residuals[self.frame.outputs..];
            let mut drawn = self.explorer.draw(members, &self.memory, pull, &on_bounds, seed)?;

            // The point may lie at the edge of where the model runs, so the sides take turns.
            let spread = if self.draws.is_multiple_of(2) { spread } else { -spread };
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

    /// Keeps the probes' responses, and estimates the fall along the unexplored directions.
    fn read_probes(&mut self, drawn: &Drawn<T>, mut probes: Matrix<T>) -> f64 {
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
            let slope = vector::dot(probe, &self.trials.residuals);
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

    /// Tries these steps, as far as the runs allow, and takes the best if it lowers the cost.
    fn try_steps(&mut self, mut steps: Vec<(Vec<T>, T)>) -> Result<Pilots> {
        let excess = steps.len().saturating_sub(self.runs_left());
        steps.drain(..excess);
        let mut pilots = take_best(&mut self.trials, steps)?;
        pilots.gains.splice(0..0, vec![0.0; excess]);
        pilots.taken = pilots.taken.map(|step| step + excess);
        Ok(pilots)
    }

    fn subspace(&self, count: usize, ladder: Ladder) -> Result<Subspace<'_, T>> {
        Subspace::new(self.frame, &self.memory, count, &self.trials, ladder.middle)
    }

    /// Lowers the cost if it can, and returns the fall that the whole memory promised.
    fn descend(&mut self) -> Result<f64> {
        let start = self.trials.point.clone();
        let first_cost = self.trials.cost.as_f64();
        let shares = self.whole_ladder.shares(self.pilots());
        let whole = self.subspace(self.memory.len(), self.whole_ladder)?;
        let promised = whole.fall();
        if promised <= self.trials.operator.resolution() * first_cost {
            return Ok(promised);
        }

        // One more pilot keeps to the last ensemble, in case the memory misleads.
        let mut steps = whole.steps(&shares)?;
        let (bold, _) = whole.step(self.whole_ladder.middle)?;
        if self.memory.fresh < self.memory.len() {
            let fresh = self.subspace(self.memory.fresh, self.fresh_ladder)?;
            steps.push(fresh.step(self.fresh_ladder.middle)?);
        }
        let pilots = self.try_steps(steps)?;
        self.adapt_ladders(&shares, &pilots);

        match pilots.taken {
            Some(step) if step < shares.len() => self.step_further(first_cost)?,
            taken => {
                // The next ensemble runs along the step that misled, which corrects it.
                self.explorer.remember_step(&bold);
                if taken.is_none() {
                    self.climb()?;
                }
            }
        }
        if self.trials.point != start {
            self.explorer.remember_step(&vector::difference(&self.trials.point, &start));
        }
        Ok(promised)
    }

    /// `pilots` holds a step over the whole memory for each of `shares`, and then perhaps one over
    /// the last ensemble.
    fn adapt_ladders(&mut self, shares: &[f64], pilots: &Pilots) {
        let (whole, fresh) = pilots.gains.split_at(shares.len());
        let best = pilots.taken.filter(|&step| step < shares.len());
        self.whole_ladder = match best.or(whole.iter().position(|&gain| gain > 0.0)) {
            Some(rung) => Ladder::after_step(shares[rung], whole[rung]),
            // Staleness may be to blame, so the penalty does not rise without end.
            None => Ladder { middle: self.whole_ladder.above(2).middle.min(1.0) },
        };
        self.fresh_ladder = match fresh.first() {
            Some(&gain) if gain > 0.0 => Ladder::after_step(self.fresh_ladder.middle, gain),
            Some(_) => Ladder { middle: self.fresh_ladder.above(1).middle.min(1.0) },
            None => self.whole_ladder,
        };
    }

    /// Steps again with the same memory while that pays: two pilots cost far less than an ensemble.
    fn step_further(&mut self, first_cost: f64) -> Result<()> {
        if self.members <= 8 {
            return Ok(());
        }
        for _ in 0..FURTHER_STEPS {
            let shares = self.whole_ladder.shares(2);
            let whole = self.subspace(self.memory.len(), self.whole_ladder)?;
            if whole.fall() < 0.01 * (first_cost - self.trials.cost.as_f64()) {
                break;
            }
            let steps = whole.steps(&shares)?;
            let pilots = self.try_steps(steps)?;
            let Some(rung) = pilots.taken else { break };
            self.whole_ladder = Ladder::after_step(shares[rung], pilots.gains[rung]);
        }
        Ok(())
    }

    /// Raises the penalty on the step over the last ensemble until the cost falls (Eq. 64), or the
    /// step promises less than the noise could show.
    fn climb(&mut self) -> Result<()> {
        let noise = T::of(self.trials.operator.resolution()) * self.trials.cost;
        let mut ladder = self.fresh_ladder.above(self.pilots() / 2);
        for _ in 0..MOST_LADDERS {
            let shares = ladder.shares(self.pilots());
            let steps = self.subspace(self.memory.fresh, ladder)?.steps(&shares)?;
            if self.runs_left() == 0 || steps.iter().all(|&(_, promised)| promised <= noise) {
                break;
            }
            let pilots = self.try_steps(steps)?;
            if let Some(rung) = pilots.taken {
                self.fresh_ladder = Ladder::after_step(shares[rung], pilots.gains[rung]);
                return Ok(());
            }
            ladder = ladder.above(self.pilots() + 1);
        }
        // A penalty that grew in vain could hide a real fall in a flat valley.
        self.whole_ladder.middle = self.whole_ladder.middle.min(Ladder::default().middle);
        self.fresh_ladder = Ladder::default();
        Ok(())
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
        let unexplored = self.read_probes(&drawn, responses);
        let explored = self.descend()?;

        let is_complete = self.memory.unexplored() == 0;
        let outlook = Outlook {
            explored,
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
