//! Nakano (2021): iterative 4DEnVar on Lorenz-96.

use super::experiment::{Experiment, costs, is_single, range, rms_gap, trials, twin};
use std::ops::ControlFlow;
use varda_core::internal::stats::{mean, median};
use varda_core::{
    Gaussian, Identity, Iteration, Problem, Real, Result, Schedule, Seed, Solver, Window,
    WindowGrowth,
};
use varda_ensemble::{EnVar, ErrorBars, Penalty, Update};
use varda_models::Lorenz96;
use varda_optim::{Descent, Stopping};
use varda_report::internal::Chart;
use varda_variational::FourDVar;

const SMALL: f64 = 1.5e-3;
const LARGE: f64 = 1.5e-2;
/// The paper's 5e-6, in units of the prior's sd.
const SPREAD: f64 = 1e-6;
const SHOWN: [usize; 4] = [0, 2, 10, 30];

struct Setting<T> {
    problem: Problem<T, Window<T, Lorenz96, Identity>>,
    truth: Vec<T>,
    /// The cost at the minimum next to the truth.
    optimum: f64,
    seed: Seed,
}

/// One trial's cost at each iteration, and its estimates at those that are shown.
struct Trial<T> {
    costs: Vec<f64>,
    points: Vec<Vec<T>>,
}

impl<T: Real> Setting<T> {
    fn new(size: usize, interval: f64, times: usize, seed: Seed) -> Result<Self> {
        let model = Lorenz96::new(size)?;
        let (truth, window) = (
            model.spun_up(seed.split(0))?,
            Window::new(model, Schedule::every(interval, times)?, Identity::new(size))?,
        );
        let problem = twin(
            window,
            &truth,
            0.5,
            Gaussian::isotropic(vec![T::zero(); size], T::of(5.0))?,
            seed.split(1),
        )?;
        let descent =
            FourDVar::new(Descent::default().with_stopping(
                Stopping::default().with_max_iterations(200).with_cost_tolerance(1e-7),
            ));
        let optimum = descent.solve(&problem.clone().with_start(truth.clone())?)?.cost().as_f64();
        Ok(Self { problem, truth, optimum, seed: seed.split(2) })
    }

    fn as_printed(&self, members: usize, update: Update, delta: f64) -> EnVar {
        let method = EnVar::new(members)
            .with_update(update)
            .with_penalty(Penalty::Misfit { delta, last: self.truth.len() });
        if is_single::<T>() { method } else { method.with_spread(SPREAD) }
    }

    fn run(&self, method: EnVar, count: usize, iterations: usize) -> Result<Vec<Trial<T>>> {
        let stopping =
            Stopping::default().with_max_iterations(iterations).with_cost_tolerance(1e-7);
        trials(count, &|trial| {
            let mut points = Vec::new();
            let estimate = method
                .with_seed(self.seed.split(trial))
                .with_stopping(stopping)
                .with_error_bars(ErrorBars::Skip)
                .solve_monitored(&self.problem, &mut |at: &Iteration, x: &[T]| {
                    points.extend(SHOWN.contains(&at.index).then(|| x.to_vec()));
                    ControlFlow::Continue(())
                })?;
            points.resize(SHOWN.len(), estimate.mean().to_vec());
            Ok(Trial { costs: costs(estimate.history()), points })
        })
    }

    /// The iterations that each trial took to come within 1% of the optimum: infinite if it never did.
    fn arrivals(&self, all: &[Trial<T>]) -> Vec<f64> {
        all.iter()
            .map(|trial| {
                trial
                    .costs
                    .iter()
                    .position(|&cost| cost <= 1.01 * self.optimum)
                    .map_or(f64::INFINITY, |index| index as f64)
            })
            .collect()
    }

    fn arrived(&self, all: &[Trial<T>]) -> usize {
        self.arrivals(all).iter().filter(|count| count.is_finite()).count()
    }

    /// Figures of a trial's trajectory and its error, and the mean error at each iteration that is shown.
    fn trajectories(
        &self,
        experiment: &mut Experiment,
        trial: &Trial<T>,
        first: usize,
    ) -> Result<Vec<f64>> {
        let (window, size) = (self.problem.operator(), self.truth.len());
        let (truth, mut means) = (window.trajectory(&self.truth)?, Vec::new());
        let (mut variable, mut error) = (
            Chart::new("The first variable", "observation time", "x₁"),
            Chart::new("The error", "observation time", "RMS error").log_y(),
        );
        for (iteration, point) in SHOWN.iter().zip(&trial.points) {
            let (states, name) = (window.trajectory(point)?, format!("iteration {iteration}"));
            let errors: Vec<f64> = states
                .columns()
                .zip(truth.columns())
                .map(|(state, truth)| rms_gap(state, truth))
                .collect();
            means.push(mean(&errors));
            (variable, error) = (
                variable.steps(&name, 1, states.columns().map(|state| state[0].as_f64())),
                error.steps(&name, 1, errors),
            );
        }
        let variable = variable.dashed(
            "truth",
            (1..).map(f64::from).zip(truth.columns().map(|state| state[0].as_f64())),
        );
        let caption = format!(
            "Figures {first} and {}. One trial with {size} variables, as it iterates.",
            first + 1
        );
        experiment.figure(&format!("fig{first}-{}", first + 1), &caption, [variable, error]);
        Ok(means)
    }
}

fn monotone<T: Real>(all: &[Trial<T>]) -> usize {
    // A rise below the noise of the differences does not count.
    let slack = 1.0 + 10.0 * T::epsilon().as_f64().sqrt().min(1e-5);
    all.iter().filter(|trial| trial.costs.is_sorted_by(|a, b| *b <= a * slack)).count()
}

fn ends<T>(all: &[Trial<T>]) -> (f64, f64) {
    range(all.iter().map(|trial| trial.costs[trial.costs.len() - 1]))
}

/// The paper maximises J, which is minus the cost.
fn chart<T>(title: &str, all: &[Trial<T>], optimum: f64) -> Chart {
    let longest = all.iter().map(|trial| trial.costs.len()).max().unwrap_or(1) as f64 - 1.0;
    let chart =
        all.iter().fold(Chart::new(title, "iteration", "J").negative_log_y(), |chart, trial| {
            chart.steps("trials", 0, trial.costs.iter().map(|cost| -cost))
        });
    chart.dashed("optimum", [(0.0, -optimum), (longest, -optimum)])
}

fn pair<T>(
    experiment: &mut Experiment,
    first: usize,
    what: &str,
    [small, large]: &[Vec<Trial<T>>; 2],
    optimum: f64,
) {
    let caption =
        format!("Figures {first} and {}. The objective J in each trial, {what}.", first + 1);
    experiment.figure(
        &format!("fig{first}-{}", first + 1),
        &caption,
        [chart("δ = 1.5e-3", small, optimum), chart("δ = 1.5e-2", large, optimum)],
    );
}

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note("Lorenz-96 with F = 8, every variable observed with sd 0.5, the prior N(0, 5²), a start at 0, and 30 members. The 20 trials share their data. A trial has converged once it is within 1% of the cost at the minimum next to the truth.");
    experiment.note("The paper says that its observations are 0.1 apart. In model time that makes a window of 13 e-foldings, which the method as printed cannot solve. Its numbers appear with 0.01, so that is used: 80 times, and 100 for Figures 7 and 8.");
    let (seed, count) = (experiment.seed, 20);
    let short = Setting::<T>::new(40, 0.01, 80, seed.split(0))?;
    let both = |setting: &Setting<T>, update, count, iterations| -> Result<[Vec<Trial<T>>; 2]> {
        Ok([
            setting.run(setting.as_printed(30, update, SMALL), count, iterations)?,
            setting.run(setting.as_printed(30, update, LARGE), count, iterations)?,
        ])
    };
    let (fixed, resampled) = (
        both(&short, Update::Scaled(1.0), count, experiment.size(100, 50))?,
        both(&short, Update::Resampled, count, 150)?,
    );
    let longer = (0..experiment.size(5, 1)).map(|truth| {
        let setting = Setting::<T>::new(40, 0.01, 100, seed.split(1).split(truth))?;
        both(
            &setting,
            Update::Resampled,
            if truth == 0 { experiment.size(count, 6) } else { 8 },
            150,
        )
        .map(|runs| (setting, runs))
    });
    let longer = longer.collect::<Result<Vec<_>>>()?;
    pair(experiment, 1, "with a fixed ensemble", &fixed, short.optimum);
    pair(
        experiment,
        3,
        "with the ensemble drawn anew in each iteration",
        &resampled,
        short.optimum,
    );
    let mut errors = vec![short.trajectories(experiment, &resampled[0][0], 5)?];
    pair(experiment, 7, "over the longer window", &longer[0].1, longer[0].0.optimum);

    let ((best, worst), arrived) =
        (ends(&fixed[0]), short.arrived(&fixed[0]) + short.arrived(&fixed[1]));
    experiment.claim(
        "a fixed subspace stops short, at another J in each trial",
        "Figures 1-2",
        &format!("{arrived} converge; J ends from −{best:.0} to −{worst:.0}"),
        "none converges; the ends spread over 10%",
        arrived == 0 && worst > 1.1 * best,
    );
    let steady = [monotone(&fixed[1]), monotone(&resampled[1])];
    experiment.claim(
        "δ = 1.5e-2 is monotone",
        "Figures 2 and 4",
        &format!("{} and {} of {count} trials", steady[0], steady[1]),
        "at least 19 of 20",
        steady.iter().all(|&steady| steady >= 19),
    );
    let [fast, slow] = [0, 1].map(|k| median(short.arrivals(&resampled[k])));
    let bold: Vec<&Vec<Trial<T>>> = [&fixed[0], &resampled[0]]
        .into_iter()
        .chain(longer.iter().map(|(_, runs)| &runs[0]))
        .collect();
    let (fell_back, runs) = (
        bold.iter().map(|all| all.len() - monotone(all)).sum::<usize>(),
        bold.iter().map(|all| all.len()).sum::<usize>(),
    );
    experiment.claim(
        "δ = 1.5e-3 is faster, and not always monotone",
        "Figures 1, 3 and 7",
        &format!("{fast} iterations against {slow}; {fell_back} of {runs} runs fall back"),
        "a smaller median; some run falls back",
        fast < slow && fell_back > 0,
    );
    let arrived = [0, 1].map(|k| short.arrived(&resampled[k]));
    experiment.claim(
        "resampling converges to one J",
        "in about 15 and 80 iterations",
        &format!(
            "{} and {} of {count} trials, in {fast} and {slow} iterations",
            arrived[0], arrived[1]
        ),
        "at least 18 of 20; medians at most 25 and 100",
        arrived[0].min(arrived[1]) >= 18 && fast <= 25.0 && slow <= 100.0,
    );
    let best = median(longer.iter().map(|(_, runs)| ends(&runs[0]).0.min(ends(&runs[1]).0)));
    experiment.claim(
        "the longer window ends near J = −2000",
        "Figures 7-8",
        &format!("−{best:.0}"),
        "the best J within 8%",
        (best / 2000.0 - 1.0).abs() <= 0.08,
    );
    let share = |k: usize| {
        longer
            .iter()
            .map(|(setting, runs)| setting.arrived(&runs[k]) as f64 / runs[k].len() as f64)
            .sum::<f64>()
            / longer.len() as f64
    };
    let typical = median(longer.iter().flat_map(|(setting, runs)| setting.arrivals(&runs[1])));
    let measured = format!(
        "{:.0}% converge with the small δ and {:.0}% with the large, in {typical} iterations; truths: {}",
        100.0 * share(0),
        100.0 * share(1),
        longer.len()
    );
    experiment.claim(
        "over the longer window a small δ can stall, and a large one always converges in about 50 iterations",
        "Figures 7-8",
        &measured,
        "some stall; all converge; a median of 35 to 70",
        share(0) < 1.0 && share(1) == 1.0 && (35.0..=70.0).contains(&typical),
    );
    experiment.may_differ("it depends on the truth, and the paper shows one");

    let large = Setting::<T>::new(400, 0.01, 80, seed.split(2))?;
    let runs =
        large.run(large.as_printed(200, Update::Resampled, SMALL), experiment.size(6, 1), 40)?;
    experiment.figure(
        "fig9",
        "Figure 9. The objective J with 400 variables and 200 members.",
        [chart("δ = 1.5e-3", &runs, large.optimum)],
    );
    errors.push(large.trajectories(experiment, &runs[0], 10)?);
    let gap =
        median(runs.iter().map(|trial| trial.costs[trial.costs.len() - 1])) / large.optimum - 1.0;
    experiment.claim(
        "400 variables converge monotonically with 200 members",
        "in about 20 iterations",
        &format!(
            "{} of {} monotone; within {:.1}% after 40",
            monotone(&runs),
            runs.len(),
            100.0 * gap
        ),
        "monotone; within 5% after 40",
        monotone(&runs) == runs.len() && gap <= 0.05,
    );
    let listed: Vec<String> = errors.iter().map(|means| format!("{means:.2?}")).collect();
    experiment.claim(
        "the trajectory's error falls over iterations 0, 2, 10 and 30",
        "Figures 5-6 and 10-11",
        &listed.join(" and "),
        "the mean error falls at each",
        errors.iter().all(|means| means.is_sorted_by(|a, b| a > b)),
    );

    let default = short.run(EnVar::new(30), count, 150)?;
    experiment.figure(
        "default",
        "Beyond the paper. The default method, which needs no δ.",
        [chart("Adaptive penalty", &default, short.optimum)],
    );
    let needed = median(short.arrivals(&default));
    experiment.claim(
        "the default is monotone, and as fast as the better δ",
        "not in the paper",
        &format!(
            "{} of {count} monotone; {needed} iterations against {}",
            monotone(&default),
            fast.min(slow)
        ),
        "all monotone; no larger median",
        monotone(&default) == count && needed <= fast.min(slow),
    );
    literal_window(experiment)?;
    single_precision(experiment)
}

/// Always in f64: the window magnifies errors a million times.
fn literal_window(experiment: &mut Experiment) -> Result<()> {
    let seed = experiment.seed.split(3);
    let solved = trials(experiment.size(3, 1), &|truth| {
        let setting = Setting::<f64>::new(40, 0.1, 80, seed.split(truth))?;
        let stopping = Stopping::default().with_max_iterations(40).with_cost_tolerance(1e-5);
        let estimate = WindowGrowth::new(
            EnVar::new(40)
                .with_spread(2e-10)
                .with_stopping(stopping)
                .with_error_bars(ErrorBars::Skip),
        )
        .with_steps(20)
        .solve(&setting.problem)?;
        Ok((estimate.cost(), setting.problem.cost(&setting.truth)?, estimate.iterations()))
    })?;
    let listed: Vec<String> = solved
        .iter()
        .map(|(cost, truth, iterations)| {
            format!("{cost:.0} against {truth:.0} in {iterations} iterations")
        })
        .collect();
    let below = solved.iter().filter(|(cost, truth, _)| cost < truth).count();
    experiment.claim(
        "window growth solves the literal window of 8 time units, in f64",
        "not in the paper",
        &listed.join("; "),
        "the cost ends below the truth's own, for most truths",
        2 * below > solved.len(),
    );
    Ok(())
}

fn single_precision(experiment: &mut Experiment) -> Result<()> {
    let setting = Setting::<f32>::new(40, 0.01, 80, experiment.seed.split(0))?;
    let arrived = setting.arrived(&setting.run(EnVar::new(30), 6, 60)?);
    let refusal = EnVar::new(30).with_spread(SPREAD).solve(&setting.problem).err();
    let measured = format!(
        "{arrived} of 6 converge; {}",
        refusal.as_ref().map_or("no error", |error| error.cause())
    );
    experiment.claim(
        "f32 converges with the default spread, and refuses the paper's",
        "not in the paper",
        &measured,
        "all converge; an error",
        arrived == 6 && refusal.is_some(),
    );
    Ok(())
}
