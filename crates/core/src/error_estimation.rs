use crate::internal::{Scaled, finite_run, require, stats, vector};
use crate::{
    Diagonal, Error, ErrorKind, Estimate, Gaussian, Monitor, Operator, Problem, Real, Result,
    Solver, Stop,
};

/// The factors are settled once they change by less than this share.
const SETTLED: f64 = 1e-3;
const MOST_ROUNDS: usize = 30;

/// Solves a problem whose observations' errors are known only up to a factor, or one factor for each group of them.
///
/// It takes turns: it solves, and then scales each group's sds until they match its misfits, allowing for the degrees of
/// freedom that the fit takes up. The cost and the error bars are those with the scaled sds, and
/// [`Estimate::error_factors`] has the factors. The operator must be `Clone`, as a reference to one is.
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

    /// Gives each observation's group, counted from 0, or `None` if its stated sd is right. An empty group's factor is 1.
    #[must_use]
    pub fn with_groups(self, groups: Vec<Option<usize>>) -> Self {
        Self { groups: Some(groups), ..self }
    }

    /// Sets how many degrees of freedom the fit takes up. The default is the number of unknowns.
    #[must_use]
    pub fn with_degrees_of_freedom(self, count: usize) -> Self {
        Self { degrees_of_freedom: Some(count), ..self }
    }
}

/// The stated observations, and which of them share a factor.
struct Groups<'a, T> {
    stated: &'a Gaussian<T>,
    sd: Vec<T>,
    members: Vec<Vec<usize>>,
}

impl<T: Real> Groups<'_, T> {
    /// Each group's RMS misfit in stated sds, for a fit that took up `taken` degrees of freedom.
    fn factors(&self, operator: &impl Operator<T>, x: &[T], taken: usize) -> Result<Vec<T>> {
        let (values, mut predicted) = (self.stated.mean(), self.sd.clone());
        operator.apply(x, &mut predicted).and_then(|()| finite_run(&predicted))?;
        let (share, tiny) =
            (1.0 - taken as f64 / values.len() as f64, T::min_positive_value().as_f64().powf(0.45));
        let factor = |group: &Vec<usize>| {
            let rms = |part: &dyn Fn(usize) -> T| {
                stats::rms(group.iter().map(|&k| (part(k) / self.sd[k]).as_f64()))
            };
            // A perfect fit leaves the rounding of the values.
            let floor = (0.1 * T::epsilon().as_f64() * rms(&|k| values[k])).max(tiny);
            let factor =
                (rms(&|k| values[k] - predicted[k]) / share.sqrt()).max(floor).min(tiny.recip());
            if group.is_empty() { T::one() } else { T::of(factor) }
        };
        Ok(self.members.iter().map(factor).collect())
    }

    fn scaled(&self, factors: &[T]) -> Result<Gaussian<T>> {
        let (mut scales, values) = (vec![T::one(); self.sd.len()], self.stated.mean().to_vec());
        self.members
            .iter()
            .zip(factors)
            .for_each(|(group, &factor)| group.iter().for_each(|&k| scales[k] = factor));
        if self.stated.covariance().as_diagonal().is_none() {
            return Gaussian::new(
                values,
                Scaled::new(self.stated.shared_covariance(), Diagonal::new(scales)?)?,
            );
        }
        vector::update(&mut scales, &self.sd, |scale, sd| scale * sd);
        Gaussian::diagonal(values, scales)
    }
}

impl<T: Real, G: Operator<T> + Clone, S: Solver<T, G>> Solver<T, G> for ErrorEstimation<S> {
    /// The history is that of the last turn.
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let (stated, operator) = (problem.observations(), problem.operator());
        let (count, taken) = (stated.size(), self.degrees_of_freedom.unwrap_or(problem.size()));
        let labels = self.groups.clone().unwrap_or_else(|| vec![Some(0); count]);
        require::length("the list of groups", labels.len(), count)?;
        let Some(&last) = labels.iter().flatten().max() else {
            return self.solver.solve_monitored(problem, monitor);
        };
        require::at_least(
            "the number of observations, for groups with such numbers,",
            count,
            last.saturating_add(1),
        )?;
        if count <= taken {
            let cause = format!(
                "an sd cannot be estimated from {count} observations with {taken} unknowns"
            );
            return Err(Error::input(cause, "Give the sd, or more observations."));
        }
        let mut groups = Groups { stated, sd: stated.sd(), members: vec![Vec::new(); last + 1] };
        labels
            .iter()
            .enumerate()
            .for_each(|(k, label)| label.iter().for_each(|&label| groups.members[label].push(k)));

        let (mut start, mut runs, mut failed, mut rounds) = (problem.start()?, 1, 0, 0);
        let mut factors = match groups.factors(operator, &start, 0) {
            Err(error) if error.kind() == ErrorKind::Run => vec![T::one(); last + 1],
            outcome => outcome?,
        };
        // With one group and no prior, the factor scales the error bars and does not move the estimate.
        let terms = &problem.terms;
        let no_prior =
            terms.prior.is_none() || (!terms.free.is_empty() && !terms.free.contains(&false));
        let scales_only = no_prior && groups.members[last].len() == count;
        loop {
            let scaled =
                problem.with_data(operator.clone(), groups.scaled(&factors)?)?.with_start(start)?;
            let mut estimate = self.solver.solve_monitored(&scaled, monitor)?;
            let revised = groups.factors(operator, &estimate.mean, taken)?;
            (runs, failed, rounds) =
                (runs + estimate.runs + 1, failed + estimate.failed_runs, rounds + 1);
            let changes: Vec<T> =
                revised.iter().zip(&factors).map(|(&new, &old)| new / old).collect();
            let settled =
                scales_only || changes.iter().all(|change| (change.as_f64() - 1.0).abs() < SETTLED);
            if !settled && rounds < MOST_ROUNDS && estimate.stop != Stop::Monitor {
                (factors, start) = (revised, estimate.mean);
                continue;
            }
            if scales_only {
                (estimate.cost, factors) = (estimate.cost / changes[last].powi(2), revised);
                let variance = changes[last].as_f64().powi(2);
                for iteration in &mut estimate.history {
                    iteration.cost /= variance;
                    iteration.gradient_norm = iteration.gradient_norm.map(|norm| norm / variance);
                }
                for uncertainty in estimate.uncertainty.iter_mut() {
                    vector::scale(uncertainty.factor.as_mut_slice(), changes[last]);
                    vector::scale(uncertainty.flat.as_mut_slice(), changes[last]);
                }
            } else if !settled && estimate.stop != Stop::Monitor {
                estimate.stop = Stop::Unsettled;
            }
            estimate.error_factors = factors;
            return Ok(estimate.with_runs(runs, failed));
        }
    }
}
