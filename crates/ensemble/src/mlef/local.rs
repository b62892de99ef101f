//! MLEF with a set of weights for each place.

use super::Mlef;
use crate::{EnVar, LocalEnVar};
use varda_core::{Estimate, Monitor, Operator, Position, Problem, Real, Result, Solver};
use varda_linalg::Geometry;

/// The number of members, unless it is set.
const MEMBERS: usize = 30;

/// [`Mlef`] for models in which an observation sees only what is near it. It needs no derivatives,
/// bears jumps, and its number of runs does not grow with the number of unknowns.
///
/// Each place has its own generalised gradient and Hessian (Zupanski, Navon and Zupanski 2008,
/// Eqs. 13 and 14), in which a taper weights the observations. The first analysis takes them from
/// perturbations as large as the prior's. Each next one takes a third of that size, for as long as
/// they halve the cost. What follows is [`LocalEnVar`], with its ends and its error bars: at the
/// last size that paid if the model's outputs move in steps, and else at the smallest. A step
/// counts only if the true cost falls.
///
/// # Cost
///
/// That of [`LocalEnVar`], with one more run for each wide analysis, and two to look for steps.
///
/// # Example
///
/// A level is read to the nearest half metre at each of 200 places, so no reading has a slope:
///
/// ```
/// use varda_core::{FnOperator, Gaussian, Position, Problem, Solver};
/// use varda_ensemble::{LocalMlef, Mlef};
/// use varda_linalg::Geometry;
///
/// let gauges = FnOperator::new(200, 200, |levels: &[f64], readings: &mut [f64]| {
///     for (reading, level) in readings.iter_mut().zip(levels) {
///         *reading = (2.0 * level).round() / 2.0;
///     }
/// });
/// let readings: Vec<f64> = (0..200).map(|place| f64::from(place % 9) - 4.0).collect();
/// let problem = Problem::new(gauges, Gaussian::isotropic(readings.clone(), 0.2)?)?
///     .with_prior(Gaussian::isotropic(vec![0.0; 200], 3.0)?)?;
///
/// let places = Position::along_line(200);
/// let method = LocalMlef::new(Mlef::default(), Geometry::Plane, places.clone(), places, 2.0)?;
/// let estimate = method.solve(&problem)?;
///
/// assert!(estimate.mean().iter().zip(&readings).all(|(level, read)| (level - read).abs() < 0.5));
/// # Ok::<(), varda_core::Error>(())
/// ```
///
/// # Errors
///
/// Those of [`LocalEnVar`].
#[derive(Clone, Debug)]
pub struct LocalMlef {
    settings: Mlef,
    geometry: Geometry,
    unknowns: Vec<Position>,
    observations: Vec<Position>,
    radius: f64,
    vertical_radius: Option<f64>,
}

impl LocalMlef {
    /// Takes a position for each unknown and for each observation. The taper reaches 0 at `radius`.
    ///
    /// `settings` gives the members, which are 30 by default, the seed and the stopping rules.
    pub fn new(
        settings: Mlef,
        geometry: Geometry,
        unknowns: Vec<Position>,
        observations: Vec<Position>,
        radius: f64,
    ) -> Result<Self> {
        let method =
            Self { settings, geometry, unknowns, observations, radius, vertical_radius: None };

        // A bad radius or position is refused here, before any run.
        method.stage(EnVar::default())?;
        Ok(method)
    }

    /// Tapers by the difference in z too. Without it, all the levels of a place share a solve.
    #[must_use]
    pub fn with_vertical_radius(self, radius: f64) -> Self {
        Self { vertical_radius: Some(radius), ..self }
    }

    fn stage(&self, settings: EnVar) -> Result<LocalEnVar> {
        let unknowns = self.unknowns.clone();
        let observations = self.observations.clone();
        let stage = LocalEnVar::new(settings, self.geometry, unknowns, observations, self.radius)?;
        Ok(match self.vertical_radius {
            Some(radius) => stage.with_vertical_radius(radius),
            None => stage,
        })
    }
}

impl<T: Real, G: Operator<T>> Solver<T, G> for LocalMlef {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        self.settings.solve_in_stages(
            problem,
            self.settings.members.unwrap_or(MEMBERS),
            &|settings, rest, monitor| self.stage(settings)?.solve_monitored(rest, monitor),
            monitor,
        )
    }
}
