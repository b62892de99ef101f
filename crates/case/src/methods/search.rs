//! `tabu` and `anneal`: local searches along randomly reweighted gradients.

use super::minimize::{self, Minimizer, Minimum, Round};
use super::{Method, read_members, read_stopping};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::Context;
use varda_core::{Monitor, Result, Solver};
use varda_optim::{LocalSearch, Proposal, Stopping};
use varda_variational::FourDVar;

struct Search {
    search: LocalSearch,
    stopping: Stopping,
}

fn read_proposal(section: &Section) -> Result<Proposal> {
    Ok(Proposal::MultipleGradients(read_members(section)?.unwrap_or(30)))
}

pub fn read_tabu(section: &Section) -> Result<Box<dyn Method>> {
    let search = LocalSearch::tabu(read_proposal(section)?);
    Ok(Box::new(Search { search, stopping: read_stopping(section)? }))
}

pub fn read_annealing(section: &Section) -> Result<Box<dyn Method>> {
    let cooling = section.number("cooling")?.unwrap_or(0.98);
    if !(cooling > 0.0 && cooling < 1.0) {
        let cause = format!("the cooling factor is {cooling}");
        return section.refuse("cooling", &cause, "Give a number between 0 and 1, such as 0.9.");
    }
    let search = LocalSearch::annealing(read_proposal(section)?, cooling);
    Ok(Box::new(Search { search, stopping: read_stopping(section)? }))
}

impl Method for Search {
    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        minimize::run(self, model, context)
    }
}

impl Minimizer for Search {
    fn stopping(&self) -> Stopping {
        self.stopping
    }

    fn minimize(&self, round: Round, monitor: &mut Monitor<f64>) -> Result<Minimum> {
        let search = self.search.with_stopping(round.stopping).with_seed(round.context.seed());
        Ok(FourDVar::new(search).solve_monitored(round.problem, monitor)?.into())
    }
}
