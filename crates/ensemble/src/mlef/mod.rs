//! The maximum likelihood ensemble filter. Equations are numbered as in Zupanski, Navon and
//! Zupanski (2008).

mod budget;
mod cost;
mod differences;
mod filter;
mod local;
mod rounds;
mod solver;
mod span;
mod stages;
mod survey;

pub use filter::TangentMlef;
pub use local::LocalMlef;

use varda_core::{Iteration, Seed};
use varda_optim::{Descent, Direction, LineSearch, Stopping};

/// The maximum likelihood ensemble filter, which needs no derivatives and bears jumps (Zupanski,
/// Navon and Zupanski 2008).
///
/// Differences along the perturbations (Eq. 12) stand for the gradient and the Hessian (Eqs. 13
/// and 14), which also preconditions the descent (Eq. 15).
///
/// - As a [`Filter`](varda_core::Filter), the ensemble's first column is the central state, and
///   each other column is that state plus a column of the covariance's root, with no factor √N.
///   If the members merge after its first analysis, the forecast stands as the analysis.
/// - As a [`Solver`](varda_core::Solver), it perturbs each unknown by its prior sd, and then by
///   less, down to what the operator resolves. Where that shows a flat step, a jump or a kink, it
///   searches on both sides of each unknown at every length, and takes the error bars from
///   differences as long as they are. A limit of runs bounds all runs, error bars included.
///
/// # Cost
///
/// With N perturbations and p observations, an iteration takes N runs of the operator at once, the
/// line search's one or more, and O(p·N² + N³) arithmetic. A search among jumps takes twice the
/// runs an iteration, and 20 iterations or more.
///
/// # Example
///
/// A gauge reports whole metres, so its derivative is 0 wherever it has one:
///
/// ```
/// use varda_ensemble::Mlef;
/// use varda_ensemble::varda_core::{Filter, FnOperator, Gaussian, Matrix};
///
/// let gauge = FnOperator::new(1, 1, |level: &[f64], y: &mut [f64]| y[0] = level[0].floor());
/// let observed = Gaussian::isotropic(vec![7.0], 0.3)?;
///
/// // The forecast is 2.5 ± 3: the central state, and then that state plus one sd.
/// let mut ensemble = Matrix::from_columns(&[[2.5], [5.5]])?;
/// Mlef::default().analyze(ensemble.view_mut(), &gauge, &observed)?;
///
/// let level = ensemble[(0, 0)];
/// let sd = ensemble[(0, 1)] - level;
/// assert!(level.floor() == 7.0 && (sd - 0.3).abs() < 0.01);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// - Sizes that do not agree, a singular R, or a longest step that is not positive.
/// - An ensemble with fewer than 2 columns, or whose columns are all equal at the first analysis.
/// - A covariance from BFGS with another minimiser.
/// - A start at which the operator fails, or a forecast with no member at which it runs. A later
///   run that fails only shortens the step, but a solver to which failures hide an unknown ends
///   as [`Stalled`](varda_core::Stop::Stalled).
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct Mlef {
    direction: Direction,
    line_search: LineSearch,
    longest_step: Option<f64>,
    stopping: Option<Stopping>,
    bfgs_covariance: bool,
    members: Option<usize>,
    seed: Seed,
    #[cfg_attr(feature = "serde", serde(skip))]
    history: Vec<Iteration>,
}

/// Newton steps with backtracking, which never lets the cost rise.
impl Default for Mlef {
    fn default() -> Self {
        Self::new(Direction::Newton)
    }
}

impl Mlef {
    /// MLEF with this minimiser, and backtracking.
    pub fn new(direction: Direction) -> Self {
        Self {
            direction,
            line_search: LineSearch::Backtracking,
            longest_step: None,
            stopping: None,
            bfgs_covariance: false,
            members: None,
            seed: Seed::default(),
            history: Vec::new(),
        }
    }

    /// Sets the line search. The generalised gradient is not the cost's derivative, so a Wolfe
    /// search may fail on it.
    #[must_use]
    pub fn with_line_search(self, line_search: LineSearch) -> Self {
        Self { line_search, ..self }
    }

    /// Lets no variable of a filter's state move further than this in one iteration.
    #[must_use]
    pub fn with_longest_step(self, longest: f64) -> Self {
        Self { longest_step: Some(longest).filter(|&longest| longest != f64::INFINITY), ..self }
    }

    /// Sets the stopping rules. By default a filter's analysis takes at most 20 iterations.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping: Some(stopping), ..self }
    }

    /// Takes a filter's analysis covariance from the inverse Hessian that BFGS or L-BFGS has built
    /// (Sect. 2.3.3), in place of Eq. 19. That also sees the operator's curvature, but only along
    /// the steps that were taken.
    #[must_use]
    pub fn with_bfgs_covariance(self, bfgs_covariance: bool) -> Self {
        Self { bfgs_covariance, ..self }
    }

    /// Sets a solver's number of members. By default each unknown has one, or there are a fifth as
    /// many as a limit of runs, if that is fewer.
    ///
    /// With fewer members than unknowns, each analysis draws new perturbations from the prior, at a
    /// third of the last size. Once they no longer halve the cost, [`EnVar`](crate::EnVar) takes
    /// over, which is what MLEF becomes with short ones. A limit of iterations counts from there.
    #[must_use]
    pub fn with_members(self, members: usize) -> Self {
        Self { members: Some(members), ..self }
    }

    /// Sets the seed of a solver that has fewer members than unknowns.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// The iterations of the filter's last analysis.
    pub fn history(&self) -> &[Iteration] {
        &self.history
    }

    fn descent(&self, stopping: Stopping) -> Descent {
        Descent::new(self.direction)
            .with_line_search(self.line_search)
            .with_stopping(stopping)
            .as_inner_loop()
    }
}
