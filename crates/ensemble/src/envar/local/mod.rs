//! 4DEnVar with a set of weights for each place.

mod analysis;
mod condensed;
mod errors;
mod places;
mod root;
mod run;

pub(crate) use analysis::LocalAnalysis;
pub(crate) use condensed::Terms;
pub(crate) use places::{Places, Taper};

use super::error_bars::{self, Source};
use super::frame::Frame;
use super::predict::{OutputErrors, Prediction, Rows, Solved, solve_extended};
use super::{AnyProblem, EnVar, ErrorBars, any_problem};
use run::{Ensemble, Layout, LocalRun};
use varda_core::internal::require;
use varda_core::{
    Error, Estimate, Matrix, Monitor, Operator, Position, Problem, Real, Residuals, Result, Solver,
    Uncertainty,
};
use varda_linalg::Geometry;
use varda_optim::internal::{Trials, iterate};

/// 4DEnVar for models in which an observation sees only what is near it. It needs no derivatives,
/// and its number of runs does not grow with the number of unknowns.
///
/// Each iteration runs N members along random directions X and the last three steps. With a the
/// responses of a whitened residual r, the prior's included, each place i solves
///
/// ```text
/// (σ²I + Σⱼ ρᵢⱼ·aⱼ·aⱼᵀ)·wᵢ = −Σⱼ ρᵢⱼ·aⱼ·rⱼ
/// ```
///
/// and moves by Xᵢ·wᵢ. ρ is a Gaspari-Cohn taper. Pilot runs try a ladder of penalties σ², and a
/// step counts only if the true cost falls, so the cost never rises.
///
/// The taper moves the fixed point a little, so the last digits do not converge: the usual end is
/// [`Stop::Levelled`](varda_core::Stop::Levelled). The radius should cover all that an observation
/// responds to, and the prior's correlations. If it is too short the end is
/// [`Stop::Stalled`](varda_core::Stop::Stalled). Where every observation sees everything, use
/// [`EnVar`] itself.
///
/// The error bars are the local posteriors of the last ensembles, and take no runs. Their
/// correlations and totals have the sampling noise of N members.
///
/// # Source
///
/// The iteration is Nakano's (2021, Eqs. 62-64), and the local system is that of the LETKF (Hunt,
/// Kostelich and Szunyogh 2007).
///
/// # Cost
///
/// An iteration takes one run a member and three pilot runs. It also takes about N² operations for
/// each observation and for each site in reach of each place, and 5N³ for each place, on threads
/// and in SIMD lanes. It holds N numbers an observation and 5N an unknown. A correlated prior is
/// decomposed once if it has up to 4,000 unknowns; a larger one is applied up to 130 times a run.
///
/// # Example
///
/// The initial state of a chaotic ring of 200 variables, from 15 members:
///
/// ```
/// use varda_core::{Gaussian, Identity, Operator, Position, Problem, Schedule, Solver, Window};
/// use varda_ensemble::{EnVar, LocalEnVar};
/// use varda_linalg::Geometry;
/// use varda_models::Lorenz96;
///
/// let model = Lorenz96::new(200)?;
/// let truth: Vec<f64> = model.spun_up(1)?;
/// let window = Window::new(model, Schedule::every(0.02, 10)?, Identity::new(200))?;
/// let mut observed = vec![0.0; 2000];
/// window.apply(&truth, &mut observed)?;
/// let problem = Problem::new(window, Gaussian::isotropic(observed, 0.5)?)?
///     .with_prior(Gaussian::isotropic(vec![0.0; 200], 5.0)?)?;
///
/// // Each of the ten times observes every variable where it lies.
/// let ring = Position::along_line(200);
/// let observations = ring.repeat(10);
/// let method = LocalEnVar::new(EnVar::new(15), Geometry::Ring(200.0), ring, observations, 8.0)?;
/// let estimate = method.solve(&problem)?;
///
/// assert!(estimate.converged() && estimate.runs() < 300);
/// assert!(estimate.mean().iter().zip(&truth).all(|(found, truth)| (found - truth).abs() < 0.2));
/// # Ok::<(), varda_core::Error>(())
/// ```
///
/// # Errors
///
/// Those of [`EnVar`], and [`Input`](varda_core::ErrorKind::Input) for a list of positions of the
/// wrong length, an unknown with no prior, observations with correlated errors, or settings that
/// choose one of the paper's updates, penalties or centres.
#[derive(Clone, Debug)]
pub struct LocalEnVar {
    settings: EnVar,
    taper: Taper,
    unknowns: Vec<Position>,
    observations: Vec<Position>,
}

impl LocalEnVar {
    /// Takes a position for each unknown and for each observation. The taper reaches 0 at `radius`.
    ///
    /// `settings` gives the members, the spread, the pilot runs, the error bars, the seed and the
    /// stopping rules. Some tens of members are usual.
    pub fn new(
        settings: EnVar,
        geometry: Geometry,
        unknowns: Vec<Position>,
        observations: Vec<Position>,
        radius: f64,
    ) -> Result<Self> {
        let taper = Taper { geometry, radius, vertical_radius: None };
        taper.check()?;
        geometry.check(&unknowns)?;
        geometry.check(&observations)?;
        if !settings.is_default_form() {
            return Err(Error::input(
                "local EnVar chooses its own directions and penalties",
                "Leave the update, the penalty and the centre at their defaults.",
            ));
        }
        Ok(Self { settings, taper, unknowns, observations })
    }

    /// Tapers by the difference in z too. Without it, all the levels of a place share a solve.
    #[must_use]
    pub fn with_vertical_radius(self, radius: f64) -> Self {
        Self { taper: Taper { vertical_radius: Some(radius), ..self.taper }, ..self }
    }

    /// As [`EnVar::solve_predicting`]. `further` has a position for each output that is not fitted.
    pub fn solve_predicting<T: Real, G: Operator<T>>(
        &self,
        problem: &Problem<T, G>,
        extended: &dyn Operator<T>,
        further: &[Position],
        monitor: &mut Monitor<T>,
    ) -> Result<Prediction<T>> {
        self.taper.geometry.check(further)?;
        solve_extended(problem, extended, |problem, rows| {
            let count = rows.outputs - rows.fitted;
            require::length("the list of the further outputs' positions", further.len(), count)?;
            self.solve_rows(problem, rows, further, monitor)
        })
    }

    fn check<T: Real>(&self, problem: &AnyProblem<T>, rows: Rows) -> Result<()> {
        self.settings.check::<T>()?;
        self.taper.check()?;
        let size = problem.size();
        require::length("the list of the unknowns' positions", self.unknowns.len(), size)?;
        let observed = self.observations.len();
        require::length("the list of the observations' positions", observed, rows.fitted)?;
        crate::observed::independent(problem.observations(), "local EnVar")?;
        if problem.prior().is_none() {
            return Err(Error::input(
                "local EnVar needs a prior on every unknown",
                "Give one, or use EnVar with no localisation.",
            ));
        }
        Ok(())
    }

    fn solve_rows<T: Real>(
        &self,
        problem: &AnyProblem<T>,
        rows: Rows,
        further: &[Position],
        monitor: &mut Monitor<T>,
    ) -> Result<Solved<T>> {
        self.check(problem, rows)?;
        let settings = &self.settings;
        let layout = Layout {
            taper: self.taper,
            unknowns: Places::new(&self.unknowns, self.taper),
            observations: Places::new(&self.observations, self.taper),
        };
        let residuals = Residuals::new(problem)?;
        let frame = Frame::new(problem, &residuals)?;
        let trials = Trials::start(&residuals, residuals.start(), residuals.bounds())?;

        let members = settings.asked_members();
        let whitened = residuals.is_whitened();
        let source = (settings.error_bars == ErrorBars::Hessian).then_some(Source::Hessian);
        let stopping = error_bars::leaving_runs(settings, source, members, &trials);
        let mut run = LocalRun::new(settings, stopping, &layout, &frame, trials, rows.fitted)?;

        let mut errors = None;
        let mut estimate = residuals.minimize_with(monitor, |monitor| {
            let estimate = iterate(&mut run, stopping, monitor)?;
            let at = &mut run.trials;
            let (estimate, found) =
                error_bars::add(settings, source, estimate, members, at, rows, whitened)?;
            errors = found;
            Ok(estimate)
        })?;

        let has_draws = run.ensemble.draws(&run.ensemble.directions).cols() > 0;
        if settings.error_bars.is_from_members() && has_draws {
            if run.narrowing.is_empty() {
                run.narrow()?;
            }
            if rows.are_predicted {
                errors = Some(self.output_errors(&run.ensemble, &layout, further)?);
            }
            estimate = estimate.with_uncertainty(run.narrowing.into_uncertainty(&frame.prior.sd()));
        }
        Ok(Solved { estimate, residuals: run.trials.residuals, errors })
    }

    /// Each output's responses to the last draws, shrunk by the analysis where it lies.
    fn output_errors<T: Real>(
        &self,
        ensemble: &Ensemble<T>,
        layout: &Layout,
        further: &[Position],
    ) -> Result<OutputErrors<T>> {
        let responses = ensemble.draws(&ensemble.responses);
        let places = &Places::new(&[&self.observations, further].concat(), self.taper);
        let terms = &[Terms { sites: &layout.observations, responses, residuals: &[] }];
        let analysis = LocalAnalysis { taper: self.taper, places, directions: responses, terms };

        // The variance is the mean of the draws' squares.
        let count = responses.cols();
        let weight = T::of(count as f64).sqrt().recip();
        let mean = Matrix::from_fn(count, count, |a, b| if a == b { weight } else { T::zero() });
        Ok(OutputErrors::new(Uncertainty::new(mean), analysis.posterior_draws()?))
    }
}

impl<T: Real, G: Operator<T>> Solver<T, G> for LocalEnVar {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let rows = Rows::without_predictions(problem.observations().size());
        Ok(self.solve_rows(&any_problem(problem)?, rows, &[], monitor)?.estimate)
    }
}
