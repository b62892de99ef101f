use crate::internal::{Scaled, finite_run, require, stats, vector};
use crate::{
    Diagonal, Error, ErrorKind, Estimate, Gaussian, Monitor, Operator, Problem, Real, Result,
    Solver, Stop,
};

/// The factors are settled once they change by less than this share.
const SETTLED: f64 = 1e-3;
const MOST_ROUNDS: usize = 30;

/// Solves a problem whose observations' errors are known only up to a factor, or one factor for
/// each group of them.
///
/// It takes turns: it solves, and then scales each group's sds until they match its misfits,
/// allowing for the degrees of freedom that the fit takes up. The cost and the error bars are those
/// with the scaled sds, and [`Estimate::error_factors`] has the factors. The operator must be
/// `Clone`, as a reference to one is.
///
/// # Cost
/// One solve and one more run for each turn, and at most 30 turns. One is enough for a single group
/// with no prior.
///
/// # Errors
/// Those of the inner solver, and an input error if the list of groups does not fit the
/// observations, or if there are no more observations than degrees of freedom.
///
/// # Example
/// Five readings of one length, by an instrument of unknown precision.
/// ```
/// use varda_core::{ErrorEstimation, Gaussian, Matrix, Problem, Solver};
/// use varda_variational::FourDVar;
///
/// let readings = Gaussian::isotropic(vec![9.8f64, 9.9, 10.0, 10.1, 10.2], 1.0)?;
/// let repeat = Matrix::from_fn(5, 1, |_, _| 1.0);
/// let problem = Problem::new(repeat, readings)?.with_start(vec![9.0])?;
/// let estimate = ErrorEstimation::new(FourDVar::default()).solve(&problem)?;
///
/// let sample_sd = f64::sqrt(0.1 / 4.0);
/// assert!((estimate.error_factors()[0] - sample_sd).abs() < 1e-6);
/// # Ok::<(), varda_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
pub struct ErrorEstimation<S> {
    solver: S,
    groups: Option<Vec<Option<usize>>>,
    degrees_of_freedom: Option<usize>,
}

impl<S> ErrorEstimation<S> {
    /// One factor for all the observations, with `solver` in each turn.
    pub fn new(solver: S) -> Self {
        Self { solver, groups: None, degrees_of_freedom: None }
    }

    /// Gives each observation's group, counted from 0, or `None` if its stated sd is right. An
    /// empty group's factor is 1.
    #[must_use]
    pub fn with_groups(self, groups: Vec<Option<usize>>) -> Self {
        Self { groups: Some(groups), ..self }
    }

    /// Sets how many degrees of freedom the fit takes up. The default is the number of unknowns
    /// that are not fixed.
    #[must_use]
    pub fn with_degrees_of_freedom(self, count: usize) -> Self {
        Self { degrees_of_freedom: Some(count), ..self }
    }
}

/// The stated observations, and which of them share a factor.
struct Groups<'a, T> {
    stated: &'a Gaussian<T>,
    sd: Vec<T>,
    /// The indices of each group's observations.
    members: Vec<Vec<usize>>,
}

impl<'a, T: Real> Groups<'a, T> {
    fn new(stated: &'a Gaussian<T>, labels: &[Option<usize>], count: usize) -> Self {
        let mut members = vec![Vec::new(); count];
        for (index, &label) in labels.iter().enumerate() {
            if let Some(group) = label {
                members[group].push(index);
            }
        }
        Self { stated, sd: stated.sd(), members }
    }

    /// Each group's RMS misfit in stated sds, for a fit that took up `taken` degrees of freedom.
    fn factors(&self, operator: &impl Operator<T>, x: &[T], taken: usize) -> Result<Vec<T>> {
        let observed = self.stated.mean();
        let mut predicted = vec![T::zero(); observed.len()];
        operator.apply(x, &mut predicted)?;
        finite_run(&predicted)?;
        let misfits = vector::difference(observed, &predicted);

        // A fit of p unknowns to m observations leaves 1 − p/m of their errors' variance.
        let share_left = 1.0 - taken as f64 / observed.len() as f64;
        // Between this and its reciprocal, a factor's square neither underflows nor overflows.
        let tiny = T::min_positive_value().as_f64().powf(0.45);
        let factor = |group: &Vec<usize>| {
            if group.is_empty() {
                return T::one();
            }
            // A perfect fit leaves the rounding of the values.
            let rounding = 0.1 * T::epsilon().as_f64() * self.rms_in_sds(group, observed);
            let factor = self.rms_in_sds(group, &misfits) / share_left.sqrt();
            T::of(factor.max(rounding.max(tiny)).min(tiny.recip()))
        };
        Ok(self.members.iter().map(factor).collect())
    }

    fn rms_in_sds(&self, group: &[usize], values: &[T]) -> f64 {
        stats::rms(group.iter().map(|&index| (values[index] / self.sd[index]).as_f64()))
    }

    /// The observations, with each group's sds multiplied by its factor.
    fn scaled(&self, factors: &[T]) -> Result<Gaussian<T>> {
        let mut scales = vec![T::one(); self.sd.len()];
        for (group, &factor) in self.members.iter().zip(factors) {
            for &index in group {
                scales[index] = factor;
            }
        }

        let observed = self.stated.mean().to_vec();
        if self.stated.covariance().as_diagonal().is_some() {
            vector::update(&mut scales, &self.sd, |scale, sd| scale * sd);
            return Gaussian::diagonal(observed, scales);
        }
        let covariance = Scaled::new(self.stated.shared_covariance(), Diagonal::new(scales)?)?;
        Gaussian::new(observed, covariance)
    }
}

/// Turns an estimate with no prior into the one that sds `factor` times as large would give.
fn rescale<T: Real>(estimate: &mut Estimate<T>, factor: T) {
    estimate.cost /= factor.powi(2);

    let variance = factor.as_f64().powi(2);
    for iteration in &mut estimate.history {
        iteration.cost /= variance;
        iteration.gradient_norm = iteration.gradient_norm.map(|norm| norm / variance);
    }

    if let Some(uncertainty) = &mut estimate.uncertainty {
        vector::scale(uncertainty.factor.as_mut_slice(), factor);
        vector::scale(uncertainty.flat.as_mut_slice(), factor);
    }
}

impl<T: Real, G: Operator<T> + Clone, S: Solver<T, G>> Solver<T, G> for ErrorEstimation<S> {
    /// The history is that of the last turn.
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let count = problem.observations().size();
        let labels = self.groups.clone().unwrap_or_else(|| vec![Some(0); count]);
        require::length("the list of groups", labels.len(), count)?;
        let Some(&last) = labels.iter().flatten().max() else {
            return self.solver.solve_monitored(problem, monitor);
        };
        let group_count = last.saturating_add(1);
        require::at_least(
            "the number of observations, for groups with such numbers,",
            count,
            group_count,
        )?;

        let taken = self.degrees_of_freedom.unwrap_or(problem.size() - problem.terms.fixed().len());
        if count <= taken {
            let cause = format!(
                "an sd cannot be estimated from {count} observations with {taken} unknowns"
            );
            return Err(Error::input(cause, "Give the sd, or more observations."));
        }

        let groups = Groups::new(problem.observations(), &labels, group_count);
        self.take_turns(problem, &groups, taken, monitor)
    }
}

impl<S> ErrorEstimation<S> {
    /// Solves and revises the factors in turn, until they settle.
    fn take_turns<T: Real, G: Operator<T> + Clone>(
        &self,
        problem: &Problem<T, G>,
        groups: &Groups<T>,
        taken: usize,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>>
    where
        S: Solver<T, G>,
    {
        let operator = problem.operator();
        let mut start = problem.start()?;
        let mut factors = match groups.factors(operator, &start, 0) {
            Err(error) if error.kind() == ErrorKind::Run => vec![T::one(); groups.members.len()],
            outcome => outcome?,
        };

        // With one group and no prior, the factor scales the error bars and does not move the
        // estimate.
        let last = groups.members.len() - 1;
        let scales_only =
            !problem.terms.has_prior() && groups.members[last].len() == groups.sd.len();

        let mut runs = 1;
        let mut failed_runs = 0;
        let mut rounds = 0;
        loop {
            let scaled =
                problem.with_data(operator.clone(), groups.scaled(&factors)?)?.with_start(start)?;
            let mut estimate = self.solver.solve_monitored(&scaled, monitor)?;
            let revised = groups.factors(operator, &estimate.mean, taken)?;
            runs += estimate.runs + 1;
            failed_runs += estimate.failed_runs;
            rounds += 1;

            let change = |group: usize| revised[group] / factors[group];
            let settled = (0..=last).all(|group| (change(group).as_f64() - 1.0).abs() < SETTLED);
            if scales_only {
                rescale(&mut estimate, change(last));
                factors = revised;
            } else if !settled && estimate.stop != Stop::Monitor {
                if rounds < MOST_ROUNDS {
                    factors = revised;
                    start = estimate.mean;
                    continue;
                }
                estimate.stop = Stop::Unsettled;
            }

            estimate.error_factors = factors;
            return Ok(estimate.with_runs(runs, failed_runs));
        }
    }
}
