//! Zupanski, Navon and Zupanski (2008): MLEF and GRAD on a Burgers front, with operators that jump.

use super::experiment::{Experiment, costs, is_single, rms_gap, trials};
use std::ops::ControlFlow;
use varda_core::internal::stats::{mean, median};
use varda_core::internal::vector;
use varda_core::{Filter, Gaussian, Iteration, Matrix, Model, Real, Result, Schedule, Seed};
use varda_ensemble::{Cycling, Mlef, TangentMlef, Twin};
use varda_models::{Burgers, Pointwise, Response};
use varda_optim::{Direction, LineSearch, Stopping};
use varda_report::internal::Chart;
use varda_report::row;

const POINTS: usize = 81;
const CYCLES: usize = 20;
/// The paper's time step, which is the grid's spacing.
const STEP: f64 = 1.0 / 80.0;
/// The central state's lead over the first guess, and each member's, in steps.
const LEADS: [f64; 5] = [0.0, -42.0, -21.0, 21.0, 42.0];
const TRUE_LEAD: f64 = 40.0;
const NAMES: [&str; 2] = ["MLEF", "GRAD"];

#[derive(Clone, Copy)]
struct Setting {
    name: &'static str,
    response: Response,
    sd: f64,
    viscosity: f64,
    direction: Direction,
}

const QUADRATIC: Setting = Setting {
    name: "quadratic with a jump",
    response: Response::SwitchedPower(2),
    sd: 8e-2,
    viscosity: 0.02,
    direction: Direction::FletcherReeves,
};
const CUBIC: Setting = Setting {
    name: "cubic with a jump",
    response: Response::SwitchedPower(3),
    sd: 7e-4,
    ..QUADRATIC
};
const SMOOTH: Setting = Setting { name: "smooth cubic", response: Response::Power(3), ..CUBIC };

/// One filter's run. After a divergence, the errors are infinite.
struct Run {
    errors: Vec<f64>,
    misses: Vec<Vec<f64>>,
    first: Vec<Iteration>,
}

impl Run {
    fn early_error(&self) -> f64 {
        mean(&self.errors[..4])
    }

    /// By how many orders the first cycle's cost fell.
    fn cost_fall(&self) -> f64 {
        (self.first[0].cost / self.first[self.first.len() - 1].cost).log10()
    }

    fn gradients(&self) -> impl Iterator<Item = f64> {
        self.first.iter().filter_map(|iteration| iteration.gradient_norm)
    }

    fn gradient_fall(&self) -> f64 {
        (self.gradients().next().unwrap_or(f64::NAN) / self.gradients().last().unwrap_or(f64::NAN))
            .log10()
    }
}

impl Setting {
    fn start<T: Real>(&self, seed: Seed) -> Result<(Burgers, Matrix<T>, Twin<T, Pointwise>)> {
        let (model, operator) =
            (Burgers::new(POINTS, self.viscosity)?, Pointwise::all(POINTS, self.response)?);
        let errors = Gaussian::isotropic(vec![T::zero(); POINTS], T::of(self.sd))?;
        let schedule =
            Schedule::at(0.0, (0..CYCLES).map(|cycle| 20.0 * STEP * cycle as f64).collect())?;
        let twin = Twin::new(&model, &model.front(0.3, TRUE_LEAD * STEP), &schedule, seed, |_| {
            Ok(Some((operator.clone(), errors.clone())))
        })?;
        Ok((model, Matrix::from_columns(&LEADS.map(|lead| model.front(0.3, lead * STEP)))?, twin))
    }

    fn run<T: Real>(&self, seed: Seed) -> Result<[Run; 2]> {
        let (model, ensemble, twin) = self.start::<T>(seed)?;
        let search = if self.direction == Direction::Newton {
            LineSearch::Backtracking
        } else {
            LineSearch::Secant
        };
        let mlef =
            Mlef::new(self.direction).with_line_search(search).with_stopping(Stopping::after(20));
        let cycle = |filter: &mut dyn Filter<T, Pointwise>, cycles: usize| {
            let (mut errors, mut misses) = (Vec::new(), Vec::new());
            // A filter that diverges keeps what it had until then.
            let _ = Cycling::default().run(
                &model as &dyn Model<T>,
                filter,
                ensemble.clone().view_mut(),
                &twin.cycles()[..cycles],
                |step| {
                    errors.push(rms_gap(step.estimate, twin.truth().column(step.index)));
                    misses.push(vector::cast(&vector::difference(
                        step.estimate,
                        twin.truth().column(step.index),
                    )));
                    Ok(ControlFlow::Continue(()))
                },
            );
            errors.resize(CYCLES, f64::INFINITY);
            (errors, misses)
        };
        let (mut plain, mut grad) = (mlef.clone(), TangentMlef::new(mlef.with_longest_step(0.5)));
        let (all_plain, all_grad) = (cycle(&mut plain, CYCLES), cycle(&mut grad, CYCLES));
        cycle(&mut plain, 1);
        cycle(&mut grad, 1);
        Ok([(all_plain, plain.history()), (all_grad, grad.history())]
            .map(|((errors, misses), first)| Run { errors, misses, first: first.to_vec() }))
    }
}

/// The median of a measure over the trials, for MLEF and for GRAD.
fn medians(runs: &[[Run; 2]], measure: impl Fn(&Run) -> f64) -> [f64; 2] {
    [0, 1].map(|k| median(runs.iter().map(|pair| measure(&pair[k]))))
}

fn both(chart: Chart, first: usize, values: impl Fn(usize) -> Vec<f64>) -> Chart {
    (0..2).fold(chart, |chart, k| chart.steps(NAMES[k], first, values(k)))
}

/// Figures 1 and 2. Returns the initial ensemble.
fn set_up(experiment: &mut Experiment) -> Result<Matrix<f64>> {
    let operator = |name: &str, response: Response| {
        let side = |from: f64| {
            (0..50)
                .map(move |k| from + 0.0102 * f64::from(k))
                .map(|u| (u, response.at(u).0))
                .collect::<Vec<_>>()
        };
        Chart::new(name, "u", "h(u)").line("h", side(0.0)).line("h", side(0.5))
    };
    experiment.figure(
        "fig1",
        "Figure 1. The operators jump at u = 0.5.",
        [QUADRATIC, CUBIC].map(|setting| operator(setting.name, setting.response)),
    );
    let (_, ensemble, twin) = CUBIC.start::<f64>(experiment.seed)?;
    let chart = Chart::new("The initial states", "grid point", "u")
        .steps("truth", 1, twin.truth().column(0).to_vec())
        .steps("first guess", 1, ensemble.column(0).to_vec());
    experiment.figure(
        "fig2",
        "Figure 2. The truth is 40 steps ahead of the first guess.",
        [ensemble.columns().skip(1).fold(chart, |chart, member| {
            chart.dashed("members", (1..).map(f64::from).zip(member.to_vec()))
        })],
    );
    Ok(ensemble)
}

/// Figure 4, and the claim about the gradients' signs.
fn gradient_signs(experiment: &mut Experiment, ensemble: &Matrix<f64>) {
    let mut counts = (0, 0);
    let charts = (1..LEADS.len()).map(|member| {
        let (centre, moved, response) =
            (ensemble.column(0), ensemble.column(member), CUBIC.response);
        let difference: Vec<f64> = centre
            .iter()
            .zip(moved)
            .map(|(&u, &moved)| response.at(moved).0 - response.at(u).0)
            .collect();
        let tangent: Vec<f64> =
            centre.iter().zip(moved).map(|(&u, &moved)| response.at(u).1 * (moved - u)).collect();
        // The front's points are those that the member carries over the jump.
        for point in (0..POINTS)
            .filter(|&point| centre[point] < 0.5 && (moved[point] - centre[point]).abs() > 0.1)
        {
            counts = (
                counts.0
                    + usize::from(difference[point] * tangent[point] < 0.0 && LEADS[member] > 0.0),
                counts.1 + usize::from(LEADS[member] > 0.0),
            );
        }
        both(
            Chart::new(
                &format!("The member {} steps ahead", LEADS[member]),
                "grid point",
                "change of h",
            ),
            1,
            |k| [&difference, &tangent][k].clone(),
        )
    });
    let charts: Vec<Chart> = charts.collect();
    experiment.figure("fig4", "Figure 4. The response of the cubic operator along each member: by a difference in MLEF, and by the tangent in GRAD.", charts);
    experiment.claim(
        "the two gradients have opposite signs where u < 0.5",
        "Figure 4",
        &format!(
            "at {} of the {} points there that a leading member moves by over 0.1",
            counts.0, counts.1
        ),
        "at over half",
        2 * counts.0 > counts.1,
    );
}

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note("The paper gives no viscosity or time step. Here ν = 0.02, and its step of one grid spacing is taken in 5 parts, since a Courant number of 1 is unstable. The front starts at 0.3, and the 4 members lead by −42, −21, 21 and 42 steps.");
    experiment.note("20 cycles of 20 steps, all 81 points observed, 20 Fletcher-Reeves iterations with the one-trial secant search. GRAD's step is limited to 0.5 in u. The gradient of Eq. 18 has the preconditioner on both terms. Values are medians over the noise.");
    let ensemble = set_up(experiment)?;
    let (seed, count) = (experiment.seed, experiment.size(31, 11));
    let repeat = |setting: Setting| trials(count, &|trial| setting.run::<T>(seed.split(trial)));
    let all = [repeat(QUADRATIC)?, repeat(CUBIC)?, repeat(SMOOTH)?];
    let ([quadratic, cubic, smooth], settings) = (&all, [QUADRATIC, CUBIC, SMOOTH]);
    let by_cycle = |runs: &[[Run; 2]], k: usize| {
        (0..CYCLES).map(|cycle| medians(runs, |run| run.errors[cycle])[k]).collect()
    };
    experiment.figure(
        "fig3",
        "Figure 3. The analysis's RMS error.",
        (0..2).map(|index| {
            both(Chart::new(settings[index].name, "cycle", "RMS error").log_y(), 1, |k| {
                by_cycle(&all[index], k)
            })
        }),
    );
    gradient_signs(experiment, &ensemble);
    let misses = |cycle: usize| {
        both(
            Chart::new(&format!("Cycle {}", cycle + 1), "grid point", "analysis − truth"),
            1,
            |k| cubic[0][k].misses.get(cycle).cloned().unwrap_or_default(),
        )
    };
    experiment.figure(
        "fig5",
        "Figure 5. The analysis's errors with the cubic operator, in one trial.",
        (0..4).map(misses),
    );
    for (index, (setting, runs)) in settings.iter().zip(&all).enumerate() {
        let charts = [
            both(Chart::new("Cost", "iteration", "cost").log_y(), 0, |k| costs(&runs[0][k].first)),
            both(Chart::new("Gradient", "iteration", "norm").log_y(), 0, |k| {
                runs[0][k].gradients().collect()
            }),
        ];
        experiment.figure(
            &format!("fig{}", index + 6),
            &format!("Figure {}. The first cycle's minimisation, {}.", index + 6, setting.name),
            charts,
        );
    }

    let [ours, theirs] = medians(cubic, Run::early_error);
    experiment.claim(
        "cubic with a jump: MLEF's error is below GRAD's",
        "2 to 7 times",
        &format!("{ours:.3} against {theirs:.3}"),
        "at least 2 times, in cycles 1-4",
        2.0 * ours <= theirs,
    );
    let [ours, theirs] = medians(quadratic, Run::early_error);
    experiment.claim(
        "quadratic with a jump: it is below too",
        "slightly",
        &format!("{ours:.3} against {theirs:.3}"),
        "below, in cycles 1-4",
        ours < theirs,
    );
    let [with_jump, theirs] = medians(cubic, Run::cost_fall);
    experiment.claim(
        "cubic with a jump: the first cycle's cost falls further",
        "over 3 orders against 1",
        &format!("{with_jump:.1} orders against {theirs:.1}"),
        "at least 1 order further",
        with_jump >= theirs + 1.0,
    );
    let [ours, theirs] = medians(cubic, Run::gradient_fall);
    experiment.claim(
        "so does the gradient's norm",
        "about 5 orders against none",
        &format!("{ours:.1} orders against {theirs:.1}"),
        "at least 1 order further",
        ours >= theirs + 1.0,
    );
    let [ours, theirs] = medians(smooth, Run::cost_fall);
    experiment.claim(
        "smooth cubic: MLEF is still ahead, and its cost falls further than with the jump",
        "Figure 8",
        &format!("{ours:.1} orders against {theirs:.1}, and {with_jump:.1} with the jump"),
        "both",
        ours > theirs && ours > with_jump,
    );
    if is_single::<T>() && ours > theirs {
        experiment.may_differ(
            "the truth's midpoint lies on a node at u = 0.5, and f32 rounds it to the other side of the jump",
        );
    }
    let last = [quadratic, cubic]
        .map(|runs| medians(runs, |run| run.errors[CYCLES - 1]))
        .concat()
        .into_iter()
        .fold(0.0, f64::max);
    experiment.claim(
        "both errors vanish once the front has left",
        "Figure 3",
        &format!("at most {last:.1e} in the last cycle"),
        "below 0.02",
        last < 0.02,
    );

    let variants = [0.01, 0.02, 0.03]
        .map(|viscosity| Setting { viscosity, ..CUBIC })
        .into_iter()
        .chain([SMOOTH])
        .chain([CUBIC, SMOOTH].map(|setting| Setting { direction: Direction::Newton, ..setting }));
    let line = |setting: Setting| {
        let runs = repeat(setting)?;
        let [errors, falls] = [Run::early_error, Run::cost_fall]
            .map(|measure| medians(&runs, measure).map(|value| format!("{value:.3}")));
        Ok(row![
            setting.name,
            setting.viscosity,
            format!("{:?}", setting.direction),
            errors[0],
            errors[1],
            falls[0],
            falls[1]
        ])
    };
    let rows = variants.map(line).collect::<Result<Vec<_>>>()?;
    experiment.table(
        "variants",
        "Other viscosities, and Newton steps for both",
        row![
            "operator",
            "ν",
            "minimiser",
            "MLEF's error",
            "GRAD's error",
            "orders MLEF's cost falls",
            "orders GRAD's cost falls"
        ],
        rows,
    );
    Ok(())
}
