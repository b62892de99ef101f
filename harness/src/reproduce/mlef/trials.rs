//! The twin experiments of Sect. 4.

use crate::reproduce::experiment::{costs, rms_gap, trials};
use std::ops::ControlFlow;
use varda_core::internal::stats::{mean, median};
use varda_core::internal::vector;
use varda_core::{Filter, Gaussian, Iteration, Matrix, Real, Result, Schedule, Seed};
use varda_ensemble::{Cycle, Cycling, Mlef, TangentMlef, Twin};
use varda_models::{Burgers, Pointwise, Response};
use varda_optim::{Direction, LineSearch, Stopping};

const POINTS: usize = 81;
pub const CYCLES: usize = 20;
/// The cycles in which "the most important velocity adjustment occurs".
pub const EARLY_CYCLES: usize = 4;
/// The paper's time step, which is the grid's spacing.
const STEP: f64 = 1.0 / 80.0;
/// The truth's lead over the first guess, in steps.
const TRUE_LEAD: f64 = 40.0;

#[derive(Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    pub response: Response,
    /// The observations' sd.
    sd: f64,
    pub viscosity: f64,
    /// Where the first guess crosses u = 0.5.
    pub front: f64,
    /// The members lead the first guess by −1, −½, ½ and 1 times this many steps.
    pub lead: f64,
    pub direction: Direction,
    /// How far GRAD may move u in one iteration.
    pub longest_step: f64,
}

pub const QUADRATIC: Setting = Setting {
    name: "quadratic with a jump",
    response: Response::SwitchedPower(2),
    sd: 8e-2,
    viscosity: 0.025,
    front: 0.303,
    lead: 42.0,
    direction: Direction::FletcherReeves,
    longest_step: f64::INFINITY,
};
pub const CUBIC: Setting = Setting {
    name: "cubic with a jump",
    response: Response::SwitchedPower(3),
    sd: 7e-4,
    longest_step: 0.5,
    ..QUADRATIC
};
pub const SMOOTH: Setting = Setting { name: "smooth cubic", response: Response::Power(3), ..CUBIC };

/// Other choices of what the paper leaves open, and varda's default minimiser.
pub fn variants() -> Vec<Setting> {
    let mut settings = vec![CUBIC];
    settings.extend([0.01, 0.02, 0.03, 0.06].map(|viscosity| Setting { viscosity, ..CUBIC }));
    settings.extend([0.3, 0.306, 0.31].map(|front| Setting { front, ..CUBIC }));
    settings.extend([20.0, 38.0, 60.0].map(|lead| Setting { lead, ..CUBIC }));
    settings.extend([0.1, 2.0].map(|longest_step| Setting { longest_step, ..CUBIC }));
    settings.extend([SMOOTH, QUADRATIC]);
    let newton = |setting| Setting { direction: Direction::Newton, ..setting };
    settings.extend([CUBIC, SMOOTH, QUADRATIC].map(newton));
    settings
}

/// One filter's run through the cycles.
#[derive(Clone, Default)]
pub struct Run {
    /// The analysis's RMS error in each cycle (Eq. 26). After a divergence it is infinite.
    pub errors: Vec<f64>,
    /// The analysis less the truth, in each cycle before any divergence.
    pub misses: Vec<Vec<f64>>,
    /// The cost and the gradient's norm, at each iteration of the first cycle.
    pub costs: Vec<f64>,
    pub gradients: Vec<f64>,
}

impl Run {
    pub fn early_error(&self) -> f64 {
        mean(&self.errors[..EARLY_CYCLES])
    }

    pub fn last_error(&self) -> f64 {
        self.errors[CYCLES - 1]
    }

    /// By how many orders of magnitude the first cycle's cost fell.
    pub fn cost_fall(&self) -> f64 {
        orders_fallen(&self.costs)
    }

    pub fn gradient_fall(&self) -> f64 {
        orders_fallen(&self.gradients)
    }

    /// The iterations until the cost is within a tenth of an order of its lowest.
    pub fn iterations_to_level(&self) -> f64 {
        let lowest = self.costs.iter().copied().fold(f64::INFINITY, f64::min);
        self.costs.iter().take_while(|&&cost| (cost / lowest).log10() > 0.1).count() as f64
    }

    fn with_first_cycle(self, history: &[Iteration]) -> Self {
        let gradients = history.iter().filter_map(|iteration| iteration.gradient_norm).collect();
        Self { costs: costs(history), gradients, ..self }
    }
}

fn orders_fallen(values: &[f64]) -> f64 {
    match (values.first(), values.last()) {
        (Some(first), Some(last)) => (first / last).log10(),
        _ => 0.0,
    }
}

/// One filter's runs, each with other noise.
#[derive(Clone)]
pub struct Runs {
    pub all: Vec<Run>,
}

impl Runs {
    pub fn median(&self, measure: impl Fn(&Run) -> f64) -> f64 {
        median(self.all.iter().map(measure))
    }

    /// The median error in each cycle.
    pub fn errors(&self) -> Vec<f64> {
        (0..CYCLES).map(|cycle| self.median(|run| run.errors[cycle])).collect()
    }
}

/// The two filters on the same data, and the first guess left to itself.
#[derive(Clone)]
pub struct Comparison {
    pub setting: Setting,
    pub mlef: Runs,
    pub grad: Runs,
    pub unassimilated: Run,
}

/// How the operator changes along one member, at each grid point of the first guess (Figure 4).
pub struct MemberResponse {
    pub lead: f64,
    /// Whether u < 0.5 there.
    pub is_low: Vec<bool>,
    /// MLEF's H(x + p) − H(x).
    pub difference: Vec<f64>,
    /// GRAD's (∂H/∂x)·p.
    pub tangent: Vec<f64>,
}

/// The model, the first ensemble, and the truth with its observations.
pub struct Start<T> {
    model: Burgers,
    pub ensemble: Matrix<T>,
    pub twin: Twin<T, Pointwise>,
}

impl Setting {
    /// The leads of the central state and of the members.
    fn leads(&self) -> [f64; 5] {
        [0.0, -1.0, -0.5, 0.5, 1.0].map(|share| share * self.lead)
    }

    pub fn start<T: Real>(&self, seed: Seed) -> Result<Start<T>> {
        let model = Burgers::new(POINTS, self.viscosity)?;
        let front = |lead: f64| model.front(self.front, lead * STEP);
        let ensemble = Matrix::from_columns(&self.leads().map(front))?;

        let operator = Pointwise::all(POINTS, self.response)?;
        let errors = Gaussian::isotropic(vec![T::zero(); POINTS], T::of(self.sd))?;
        let times = (0..CYCLES).map(|cycle| 20.0 * STEP * cycle as f64).collect();
        let observe = |_| Ok(Some((operator.clone(), errors.clone())));
        let twin = Twin::new(&model, &front(TRUE_LEAD), &Schedule::at(0.0, times)?, seed, observe)?;
        Ok(Start { model, ensemble, twin })
    }

    pub fn compare<T: Real>(self, count: usize, seed: Seed) -> Result<Comparison> {
        let is_printed = self.direction != Direction::Newton;
        let search = if is_printed { LineSearch::Secant } else { LineSearch::Backtracking };
        let mlef =
            Mlef::new(self.direction).with_line_search(search).with_stopping(Stopping::after(20));
        let grad = TangentMlef::new(mlef.clone().with_longest_step(self.longest_step));

        let pairs = trials(count, &|trial| {
            let start = self.start::<T>(seed.split(trial))?;
            Ok((start.run(&mlef, Mlef::history), start.run(&grad, TangentMlef::history)))
        })?;
        let (mlef_runs, grad_runs) = pairs.into_iter().unzip();

        let start = self.start::<T>(seed)?;
        let forecasts: Vec<_> =
            start.twin.cycles().iter().map(|cycle| Cycle::forecast(cycle.time())).collect();
        Ok(Comparison {
            setting: self,
            mlef: Runs { all: mlef_runs },
            grad: Runs { all: grad_runs },
            unassimilated: start.cycle(&mut mlef.clone(), &forecasts),
        })
    }

    pub fn responses(&self) -> Result<Vec<MemberResponse>> {
        let Start { ensemble, .. } = self.start::<f64>(Seed::default())?;
        let centre = ensemble.column(0);

        let mut responses = Vec::new();
        for (member, lead) in ensemble.columns().zip(self.leads()).skip(1) {
            let mut difference = Vec::new();
            let mut tangent = Vec::new();
            for (&u, &moved) in centre.iter().zip(member) {
                let (here, slope) = self.response.at(u);
                let (there, _) = self.response.at(moved);
                difference.push(there - here);
                tangent.push(slope * (moved - u));
            }
            let is_low = centre.iter().map(|&u| u < 0.5).collect();
            responses.push(MemberResponse { lead, is_low, difference, tangent });
        }
        Ok(responses)
    }
}

impl<T: Real> Start<T> {
    /// A filter keeps only its last cycle's iterations, so the first cycle is run again alone.
    fn run<F>(&self, filter: &F, history: fn(&F) -> &[Iteration]) -> Run
    where
        F: Filter<T, Pointwise> + Clone,
    {
        let cycles = self.twin.cycles();
        let mut once = filter.clone();
        self.cycle(&mut once, &cycles[..1]);
        self.cycle(&mut filter.clone(), cycles).with_first_cycle(history(&once))
    }

    fn cycle(&self, filter: &mut dyn Filter<T, Pointwise>, cycles: &[Cycle<T, Pointwise>]) -> Run {
        let mut run = Run::default();
        let mut ensemble = self.ensemble.clone();
        let outcome =
            Cycling::default().run(&self.model, filter, ensemble.view_mut(), cycles, |step| {
                let truth = self.twin.truth().column(step.index);
                run.errors.push(rms_gap(step.estimate, truth));
                run.misses.push(vector::cast(&vector::difference(step.estimate, truth)));
                Ok(ControlFlow::Continue(()))
            });

        // A divergence is a result: the paper reports it of GRAD.
        if outcome.is_err() {
            run.errors.resize(cycles.len(), f64::INFINITY);
        }
        run
    }
}
