//! `4dvar` on a linear model with Gaussian errors: in closed form if small, and else matrix-free.

use super::solution::{Errors, Solution};
use super::{MOST_MEMBERS, bands, promised};
use crate::Outcome;
use crate::model::CaseModel;
use crate::outcome::Fact;
use crate::read::Section;
use crate::task::{Context, Task};
use varda_core::{Estimate, Result, Solver, Stop};
use varda_covariance::{Coordinates, Hessian, Posterior};

use varda_optim::{Descent, Stopping};
use varda_variational::FourDVar;

/// Up to this many unknowns the posterior is exact, unless the case sets a smaller budget.
const MOST_FOR_EXACT: usize = 4000;
/// The Hessian products that are spent on the error bars beyond that.
const BUDGET: usize = 400;

pub struct Inversion {
    budget: Option<usize>,
    /// The number of Monte-Carlo inversions, if the error bars are to come from them.
    inversions: Option<usize>,
    stopping: Stopping,
}

impl Inversion {
    pub fn read(section: &Section, stopping: Stopping) -> Result<Self> {
        let budget = section.count("budget", 16, 100_000)?;
        Ok(Self { budget, inversions: section.count("inversions", 2, MOST_MEMBERS)?, stopping })
    }

    pub fn serves(task: &Task, model: &dyn CaseModel) -> bool {
        let is_linear = model.forward().is_some_and(|forward| forward.linear().is_some());
        is_linear && task.unknowns.are_gaussian() && task.data.have_stated_errors()
    }

    pub fn note_idle_keys(&self, section: &Section, task: &Task, model: &dyn CaseModel) {
        if !Self::serves(task, model) {
            let reason = "it needs a linear model, Gaussian priors with no bounds, and stated sds";
            section.ignore("budget", reason);
            section.ignore("inversions", reason);
        } else if self.inversions.is_some() {
            section.ignore("budget", "the error bars come from `inversions`");
        } else if self.budget(task) >= task.unknowns.len() {
            section.ignore("max_iterations", "this case is solved in closed form");
            section.ignore("max_runs", "this case is solved in closed form");
        }
    }

    fn budget(&self, task: &Task) -> usize {
        let is_small = task.unknowns.len() <= MOST_FOR_EXACT;
        self.budget.unwrap_or(if is_small { MOST_FOR_EXACT } else { BUDGET })
    }

    pub fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        let forward = promised(model.forward())?;
        let problem = context.task.problem(promised(forward.linear())?)?;
        let hessian = Hessian::at(&problem, &problem.start()?)?;
        let posterior = match self.inversions {
            Some(members) => hessian.monte_carlo(members, context.seed())?,
            None => {
                let budget = self.budget(context.task);
                hessian.posterior(budget, coordinates(context.task)?.as_ref(), context.seed())?
            }
        };

        let is_exact = self.inversions.is_none() && posterior.estimated_error().is_none();
        let estimate = if is_exact {
            // x = xb + P·HᵀR⁻¹(y − H·xb)
            let mean = posterior.linear_mean(&problem)?;
            let cost = problem.cost(&mean)?;
            Estimate::new(mean, cost, Stop::Finished, Vec::new())
        } else {
            FourDVar::new(Descent::default().with_stopping(self.stopping))
                .with_error_bars(false)
                .solve(&problem)?
        };
        // A product with the Hessian is a tangent and an adjoint.
        let runs = estimate.runs() + 2 * hessian.products();

        let facts = facts(&posterior);
        let doubt = posterior.warning();
        let errors = Errors { source: posterior.method().into(), covariance: Box::new(posterior) };
        let solution =
            Solution { estimate: estimate.with_runs(runs, 0), errors: Some(errors), members: None };
        let operators = forward.operators(context)?;
        let used = &context.task.data.used;
        let outputs = bands::by_derivatives(&solution, &operators, false)?;
        let mut outcome = solution.outcome_with_fit(context, &operators, used, &outputs)?;
        outcome.details.facts = facts;
        if let Some(text) = doubt {
            outcome.warn("inexact_error_bars", text);
        }
        Ok(outcome)
    }
}

/// Where the unknowns lie, which lets far ones share a probe. A unit of time counts as 50 km.
fn coordinates(task: &Task) -> Result<Option<Coordinates>> {
    let Some(placement) = task.unknowns.all_placed() else { return Ok(None) };
    Coordinates::new(placement.geometry, placement.positions.clone(), 50.0).map(Some)
}

fn facts(posterior: &Posterior<f64>) -> Vec<Fact> {
    let mut facts = vec![Fact {
        key: "degrees_of_freedom",
        words: "Degrees of freedom for signal",
        value: posterior.degrees_of_freedom(),
    }];
    if let Some(value) = posterior.estimated_error() {
        let words = "Relative error of the sds, in spot checks";
        facts.push(Fact { key: "sd_error", words, value });
    }
    facts
}
