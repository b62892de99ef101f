//! The `[method]` of a case.

use super::file::Section;
use crate::cli::{Kind, name_of};
use varda_core::internal::suggestion;
use varda_core::{Differentiable, Error, Estimate, Monitor, Problem, Result, Seed, Solver};
use varda_ensemble::{EnVar, EsMda, Mlef, Scheme};
use varda_optim::{LevenbergMarquardt, LocalSearch, Proposal, Stopping};
use varda_variational::FourDVar;

#[derive(Clone, Copy, PartialEq)]
pub enum Algorithm {
    FourDVar,
    EnVar,
    Mlef,
    EsMda,
    Tabu,
    Anneal,
    Filter(Filter),
    Letkf,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Filter {
    Kalman(Scheme),
    Smoother,
    Iterative,
    Particle,
}

const ALL: [(&str, Algorithm); 15] = [
    ("4dvar", Algorithm::FourDVar),
    ("envar", Algorithm::EnVar),
    ("mlef", Algorithm::Mlef),
    ("esmda", Algorithm::EsMda),
    ("tabu", Algorithm::Tabu),
    ("anneal", Algorithm::Anneal),
    ("etkf", Algorithm::Filter(Filter::Kalman(Scheme::Transform))),
    ("enkf", Algorithm::Filter(Filter::Kalman(Scheme::Stochastic))),
    ("denkf", Algorithm::Filter(Filter::Kalman(Scheme::Deterministic))),
    ("eakf", Algorithm::Filter(Filter::Kalman(Scheme::Serial))),
    ("enkf-n", Algorithm::Filter(Filter::Kalman(Scheme::FiniteSize))),
    ("enks", Algorithm::Filter(Filter::Smoother)),
    ("ienks", Algorithm::Filter(Filter::Iterative)),
    ("particle", Algorithm::Filter(Filter::Particle)),
    ("letkf", Algorithm::Letkf),
];

impl Algorithm {
    fn serves(self, kind: Kind) -> bool {
        match self {
            Self::Letkf => kind == Kind::Field,
            Self::Filter(_) => kind == Kind::Ode,
            Self::EnVar | Self::Mlef | Self::EsMda => kind != Kind::Field,
            _ => kind != Kind::Field && kind != Kind::Command,
        }
    }
}

/// A setting that the chosen method has no use for is ignored, so that changing the method changes nothing else.
pub struct Method {
    pub name: &'static str,
    pub algorithm: Algorithm,
    pub seed: Seed,
    pub members: Option<usize>,
    pub inflation: f64,
    pub lag: Option<usize>,
    pub gross_error: Option<f64>,
    pub radius_km: Option<f64>,
    pub vertical_radius: Option<f64>,
    pub budget: Option<usize>,
    pub inversions: Option<usize>,
    steps: usize,
    cooling: f64,
    spread: Option<f64>,
    stopping: Stopping,
}

impl Method {
    pub fn read(root: &Section, kind: Kind, chosen: Option<&str>, seed: u64) -> Result<Self> {
        let section = root.section("method")?;
        section.only(&[
            "name",
            "members",
            "max_iterations",
            "max_runs",
            "spread",
            "steps",
            "cooling",
            "inflation",
            "lag",
            "gross_error",
            "radius_km",
            "vertical_radius",
            "budget",
            "inversions",
        ])?;
        let able: Vec<&str> =
            ALL.iter().filter(|method| method.1.serves(kind)).map(|method| method.0).collect();
        let wanted = chosen.or(section.text("name")?).unwrap_or(able[0]);
        let Some(&(name, algorithm)) = ALL
            .iter()
            .find(|method| method.0.eq_ignore_ascii_case(wanted) && method.1.serves(kind))
        else {
            let error = Error::input(
                format!("no method \"{wanted}\" serves a case of the kind {}", name_of(&kind)),
                format!("These can: {}.{}", able.join(", "), suggestion(wanted, &able)),
            );
            return if chosen.is_some() { Err(error) } else { section.at("name", Err(error)) };
        };
        let stopping = section
            .count("max_iterations", 0, 1 << 30)?
            .into_iter()
            .fold(Stopping::default(), Stopping::with_max_iterations);
        let cooling = section.number("cooling")?.unwrap_or(0.98);
        if !(cooling > 0.0 && cooling < 1.0) {
            return section.refuse(
                "cooling",
                &format!("the cooling factor is {cooling}"),
                "Give a number between 0 and 1, such as 0.9.",
            );
        }
        Ok(Self {
            name,
            algorithm,
            cooling,
            seed: seed.into(),
            members: section.count(
                "members",
                2,
                if algorithm == Algorithm::Filter(Filter::Particle) { 1_000_000 } else { 5000 },
            )?,
            inflation: section.positive("inflation")?.unwrap_or(1.0),
            lag: section.count("lag", 1, 1 << 30)?,
            gross_error: section.positive("gross_error")?,
            radius_km: section.positive("radius_km")?,
            vertical_radius: section.positive("vertical_radius")?,
            budget: section.count("budget", 16, 100_000)?,
            inversions: section.count("inversions", 2, 5000)?,
            steps: section.count("steps", 1, 1000)?.unwrap_or(4),
            spread: section.positive("spread")?,
            stopping: section
                .count("max_runs", 1, 1 << 40)?
                .into_iter()
                .fold(stopping, Stopping::with_max_runs),
        })
    }

    /// 4D-Var by L-BFGS, with no error bars.
    pub fn descent(&self) -> FourDVar<varda_optim::Descent> {
        FourDVar::new(varda_optim::Descent::default().with_stopping(self.stopping))
    }
}

impl<G: Differentiable<f64>> Solver<f64, G> for Method {
    fn solve_monitored(
        &self,
        problem: &Problem<f64, G>,
        monitor: &mut Monitor<f64>,
    ) -> Result<Estimate<f64>> {
        // One copy of each solver serves every kind of model.
        let problem = &problem.with_data(
            problem.operator() as &dyn Differentiable<f64>,
            problem.observations().clone(),
        )?;
        let newton =
            |stopping| FourDVar::new(LevenbergMarquardt::default().with_stopping(stopping));
        match self.algorithm {
            Algorithm::EnVar => {
                let solver = self
                    .spread
                    .into_iter()
                    .fold(self.members.map_or_else(EnVar::default, EnVar::new), EnVar::with_spread);
                solver
                    .with_seed(self.seed)
                    .with_stopping(self.stopping)
                    .solve_monitored(problem, monitor)
            }
            Algorithm::Mlef => {
                Mlef::default().with_stopping(self.stopping).solve_monitored(problem, monitor)
            }
            Algorithm::EsMda => self
                .members
                .map_or_else(EsMda::default, EsMda::new)
                .with_steps(self.steps)
                .with_seed(self.seed)
                .solve_monitored(problem, monitor),
            Algorithm::Tabu | Algorithm::Anneal => {
                let proposal = Proposal::MultipleGradients(self.members.unwrap_or(30));
                let search = if self.algorithm == Algorithm::Tabu {
                    LocalSearch::tabu(proposal)
                } else {
                    LocalSearch::annealing(proposal, self.cooling)
                };
                let found = FourDVar::new(search.with_seed(self.seed).with_stopping(self.stopping))
                    .solve_monitored(problem, monitor)?;
                // The searches have no error bars of their own.
                let there = newton(Stopping::after(0))
                    .solve(&problem.clone().with_start(found.mean().to_vec())?)?;
                let runs = (found.runs() + there.runs(), found.failed_runs());
                Ok(there
                    .uncertainty()
                    .cloned()
                    .into_iter()
                    .fold(found.with_runs(runs.0, runs.1), Estimate::with_uncertainty))
            }
            _ => newton(self.stopping).solve_monitored(problem, monitor),
        }
    }
}
