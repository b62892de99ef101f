//! The iterations of local EnVar.

use super::analysis::LocalAnalysis;
use super::condensed::Terms;
use super::errors::Narrowing;
use super::places::{Places, Taper};
use super::root::SymmetricRoot;
use crate::envar::directions::STRETCHES;
use crate::envar::frame::{Frame, each_column, on_bounds};
use crate::envar::ladder::{Ladder, runs_left, take_best};
use crate::envar::pace::{Pace, default_limits};
use crate::envar::{EnVar, MOST_BARREN};
use std::collections::VecDeque;
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Real, Result, Stop};
use varda_linalg::internal::orthonormalize;
use varda_optim::Stopping;
use varda_optim::internal::{Evidence, Method, Progress, Trials};

/// So many of the last steps are among the directions.
const REMEMBERED_STEPS: usize = 3;
/// The number of penalties that are tried together, unless it is set.
const PILOTS: usize = 3;
/// The most ladders that one iteration climbs. The taper bends the step away from the gradient, so
/// a new ensemble is a better hope than a shorter step.
const MOST_LADDERS: usize = 2;
/// The steps have stopped paying once the last few together move the estimate by so many sds.
const SLOW: f64 = 0.2;
/// That is no failure if the gradient puts the minimum within so many sds.
const NEAR: f64 = 0.5;
/// Controls on their bounds are held there, but for one iteration in so many.
const RELEASE: usize = 3;

/// Where the unknowns and the fitted outputs lie.
pub(super) struct Layout {
    pub taper: Taper,
    pub unknowns: Places,
    pub observations: Places,
}

/// One ensemble. Its first columns are the recent steps, and the others are standard normal draws.
#[derive(Default)]
pub(super) struct Ensemble<T> {
    /// Z, with a row for each unknown.
    pub directions: Matrix<T>,
    /// The slopes of the residuals along them.
    pub responses: Matrix<T>,
    steps: usize,
}

impl<T: Real> Ensemble<T> {
    /// The columns of a matrix that belong to the draws.
    pub fn draws<'a>(&self, matrix: &'a Matrix<T>) -> MatrixRef<'a, T> {
        matrix.view().column_range(self.steps..matrix.cols())
    }
}

/// The method under way.
pub(super) struct LocalRun<'a, T> {
    settings: &'a EnVar,
    stopping: Stopping,
    layout: &'a Layout,
    frame: &'a Frame<T>,
    root: SymmetricRoot<'a, T>,
    pub trials: Trials<'a, T>,
    pub ensemble: Ensemble<T>,
    pub narrowing: Narrowing<T>,
    recent_steps: VecDeque<Vec<T>>,
    ladder: Ladder,
    draws: usize,
    pace: Pace,
    verdict: Option<Stop>,
}

impl<'a, T: Real> LocalRun<'a, T> {
    pub fn new(
        settings: &'a EnVar,
        stopping: Stopping,
        layout: &'a Layout,
        frame: &'a Frame<T>,
        trials: Trials<'a, T>,
        fitted: usize,
    ) -> Result<Self> {
        Ok(Self {
            settings,
            stopping,
            layout,
            frame,
            root: SymmetricRoot::new(frame)?,
            ensemble: Ensemble::default(),
            narrowing: Narrowing::new(frame.prior.size()),
            recent_steps: VecDeque::new(),
            ladder: Ladder::default(),
            draws: 0,
            pace: Pace::new(trials.cost.as_f64(), fitted.min(frame.uncertain.len()), stopping),
            verdict: None,
            trials,
        })
    }

    fn pilots(&self) -> usize {
        self.settings.pilots.unwrap_or(PILOTS)
    }

    /// The recent steps, made orthogonal and as long as a draw, and then draws.
    fn draw(&mut self) -> (Matrix<T>, usize) {
        let size = self.frame.prior.size();
        let members = self.settings.asked_members();
        let mut directions = self.settings.seed.split(self.draws).normal_matrix(size, members);
        self.draws += 1;

        let steps = self.recent_steps.len().min(members / 3);
        let mut independent = Vec::new();
        if steps > 0
            && let Some(mut block) = directions.blocks_mut(steps).next()
        {
            for (column, step) in block.columns_mut().zip(&self.recent_steps) {
                column.copy_from_slice(step);
            }
            independent = orthonormalize(block.view_mut());
            vector::scale(block.as_mut_slice(), T::of(size as f64).sqrt());
        }
        directions.retain_columns(|member| member >= steps || independent[member]);

        if !self.frame.is_correlated() && !self.draws.is_multiple_of(RELEASE) {
            let held = on_bounds(&self.trials);
            for column in directions.columns_mut() {
                for &control in &held {
                    column[self.frame.uncertain[control]] = T::zero();
                }
            }
        }
        (directions, independent.into_iter().filter(|&kept| kept).count())
    }

    /// Runs a new ensemble, and keeps the members that ran. False if no runs are left for one.
    fn run_ensemble(&mut self) -> Result<bool> {
        let spread = T::of(self.settings.spread(self.trials.operator.resolution()));
        for attempt in 1..=MOST_BARREN {
            // A run from just inside the bounds may have failed, and is not to be repeated.
            let spread = spread * T::of(STRETCHES[2 * (attempt - 1)]);
            let needed =
                self.settings.asked_members() + self.frame.spare_runs(&self.trials, spread);
            if runs_left(&self.trials, self.stopping) <= needed {
                break;
            }
            let (mut directions, steps) = self.draw();
            let whitened = self.root.to_whitened(directions.view())?;
            let responses = &mut self.ensemble.responses;
            let failures = self.frame.respond(&mut self.trials, &whitened, spread, responses)?;

            let tried = directions.cols();
            let ran = |member: usize| failures.reason(member).is_none();
            directions.retain_columns(ran);
            responses.retain_columns(ran);
            self.ensemble.steps = (0..steps).filter(|&member| ran(member)).count();
            self.ensemble.directions = directions;
            if self.ensemble.directions.cols() > self.ensemble.steps {
                return Ok(true);
            }
            if attempt == MOST_BARREN {
                failures.require_survivors(tried, self.ensemble.steps + 1)?;
            }
        }
        Ok(false)
    }

    /// What is left to gain, by the true gradient g and the mean curvature h: |g|²/2h. The draws
    /// give both, and no taper enters.
    fn remaining(&self) -> f64 {
        let mut slopes = 0.0;
        let mut curvatures = f64::MIN_POSITIVE;
        for response in self.ensemble.draws(&self.ensemble.responses).columns() {
            slopes += vector::dot(response, &self.trials.residuals).as_f64().powi(2);
            curvatures += vector::dot(response, response).as_f64();
        }
        0.5 * self.frame.uncertain.len() as f64 * slopes / curvatures
    }

    /// A step of z for each penalty.
    fn local_steps(&self, shares: &[f64]) -> Result<Matrix<T>> {
        let Layout { taper, unknowns, observations } = self.layout;
        let directions = self.ensemble.directions.view();
        let residuals = &self.trials.residuals;
        let pull = self.root.pull(&residuals[self.frame.outputs..])?;

        // The prior's cost is ½|z|², so it observes each control where that lies.
        let data =
            Terms { sites: observations, responses: self.ensemble.responses.view(), residuals };
        let prior = Terms { sites: unknowns, responses: directions, residuals: &pull };
        LocalAnalysis { taper: *taper, places: unknowns, directions, terms: &[data, prior] }
            .steps(shares)
    }

    /// Tries one ladder of penalties for all places, and takes a step only if the true cost falls.
    fn descend(&mut self) -> Result<()> {
        let mut ladder = self.ladder;
        for _ in 0..MOST_LADDERS {
            let rungs = self.pilots().min(runs_left(&self.trials, self.stopping));
            if rungs == 0 {
                break;
            }
            let shares = ladder.shares(rungs);
            let steps = self.local_steps(&shares)?;
            let whitened = self.root.to_whitened(steps.view())?;
            let changes = whitened.columns().map(|u| (self.frame.to_controls(u), T::one()));

            if let Some(rung) = take_best(&mut self.trials, changes.collect())?.taken {
                self.ladder = Ladder { middle: (0.5 * shares[rung]).clamp(1e-10, 1e3) };
                self.recent_steps.push_front(steps.column(rung).to_vec());
                self.recent_steps.truncate(REMEMBERED_STEPS);
                break;
            }
            ladder = ladder.above(rungs);
        }
        Ok(())
    }

    /// Adds the last ensemble's word on the posterior to the error bars.
    pub fn narrow(&mut self) -> Result<()> {
        let Layout { taper, unknowns, observations } = self.layout;
        let draws = self.root.to_whitened(self.ensemble.draws(&self.ensemble.directions))?;
        let prior = each_column(draws.view(), |u| self.frame.standardized(u))?;
        let responses = self.ensemble.draws(&self.ensemble.responses);
        let terms = &[Terms { sites: observations, responses, residuals: &[] }];

        let analysis =
            LocalAnalysis { taper: *taper, places: unknowns, directions: prior.view(), terms };
        self.narrowing.add(&prior, analysis.posterior_draws()?);
        Ok(())
    }

    /// Whether to stop, given what the gradient says is left to gain.
    fn judge(&self, remaining: f64) -> Option<Stop> {
        let resolution = self.trials.operator.resolution();
        let floor = Evidence::whitened_floor(resolution);
        let evidence = Evidence { floor, ..Evidence::new(self.pace.cost(), remaining, resolution) };
        let is_idle = self.pace.fall_over(RELEASE) <= 0.0;
        let window = if self.trials.bounds.is_some() { RELEASE } else { 2 };
        let is_slow = self.pace.fall_over(window) < self.pace.cost_of(SLOW);

        if is_idle && evidence.verdict() == Stop::Converged {
            Some(Stop::Converged)
        } else if remaining < self.pace.cost_of(NEAR) {
            let has_levelled = is_slow && self.pace.may_level;
            (has_levelled || self.pace.fall_over(10) <= 0.0).then_some(Stop::Levelled)
        } else {
            (self.pace.fall_over(10) <= 0.1 * self.pace.cost_of(SLOW)).then_some(Stop::Stalled)
        }
    }
}

impl<T: Real> Method<T> for LocalRun<'_, T> {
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
        RELEASE
    }

    fn step(&mut self) -> Result<Progress> {
        if let Some(stop) = self.verdict {
            return Ok(Progress::Ended(stop));
        }
        if !self.run_ensemble()? {
            return Ok(Progress::Ended(Stop::RunLimit));
        }
        let remaining = self.remaining();
        self.descend()?;
        self.pace.record(self.trials.cost.as_f64());

        // Once the point hardly moves, each ensemble samples the same posterior.
        let gain = self.pace.fall_over(1);
        if gain > 0.05 * self.pace.cost() {
            self.narrowing = Narrowing::new(self.frame.prior.size());
        } else if self.settings.error_bars.is_from_members() {
            self.narrow()?;
        }

        self.verdict = self.judge(remaining);
        Ok(Progress::Remaining(remaining.max(gain)))
    }
}
