//! `tabu` and `anneal`: local searches along randomly reweighted gradients.

use super::four_d_var::levenberg_marquardt;
use super::minimize::{AnyProblem, Minimizer};
use super::{Method, read_members, read_stopping};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::Context;
use varda_core::{Estimate, Result, Solver};
use varda_optim::{LocalSearch, Proposal, Stopping};
use varda_variational::FourDVar;

fn read_proposal(section: &Section) -> Result<Proposal> {
    Ok(Proposal::MultipleGradients(read_members(section)?.unwrap_or(30)))
}

pub fn read_tabu(section: &Section) -> Result<Box<dyn Method>> {
    let search = LocalSearch::tabu(read_proposal(section)?);
    Ok(Box::new(search.with_stopping(read_stopping(section)?)))
}

pub fn read_annealing(section: &Section) -> Result<Box<dyn Method>> {
    let cooling = section.number("cooling")?.unwrap_or(0.98);
    if !(cooling > 0.0 && cooling < 1.0) {
        let cause = format!("the cooling factor is {cooling}");
        return section.refuse("cooling", &cause, "Give a number between 0 and 1, such as 0.9.");
    }
    let search = LocalSearch::annealing(read_proposal(section)?, cooling);
    Ok(Box::new(search.with_stopping(read_stopping(section)?)))
}

impl Method for LocalSearch {
    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        let search = FourDVar::new(self.with_seed(context.seed())).with_error_bars(false);
        Minimizer::new(&|problem, monitor| {
            with_error_bars(problem, search.solve_monitored(problem, monitor)?)
        })
        .run(model, context)
    }
}

/// The searches have no error bars of their own, so they take the Hessian's at their best point.
fn with_error_bars(problem: &AnyProblem, found: Estimate<f64>) -> Result<Estimate<f64>> {
    let from_there = problem.clone().with_start(found.mean().to_vec())?;
    let there = levenberg_marquardt(Stopping::after(0)).solve(&from_there)?;
    let runs = found.runs() + there.runs();
    let failed_runs = found.failed_runs();
    let found = found.with_runs(runs, failed_runs);
    Ok(match there.uncertainty() {
        Some(uncertainty) => found.with_uncertainty(uncertainty.clone()),
        None => found,
    })
}
