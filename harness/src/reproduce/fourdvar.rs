//! Twin experiments for what lecture notes on adjoint 4D-Var state without results.

use super::experiment::{Experiment, costs, is_single, observe, range, rms_gap, trials, twin};
use std::ops::ControlFlow;
use varda_core::internal::stats::median;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::{
    AdjointModel, Diagonal, Estimate, Gaussian, Identity, Iteration, Matrix, Model, Position,
    Problem, Real, Result, Schedule, Seed, Solver, Window, WindowGrowth, check,
};
use varda_ensemble::{EnVar, ErrorBars};
use varda_linalg::{Correlation, Geometry, Spatial};
use varda_models::{Burgers, Lorenz63, Lorenz96, Pendulum, Pointwise, Response};
use varda_optim::{Descent, Direction, Stopping};
use varda_report::internal::Chart;
use varda_report::row;
use varda_variational::{FourDVar, Kalman, weak_constraint};

const STATED: &str = "stated, with no result";

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note("The lecture has no results, so these are twin experiments. The pendulum φ″ = −α² sin φ takes modified Euler steps of 0.01, and its angle is observed every 0.25.");
    experiment.note("Each adjoint is that of the discrete step, at the stored forward state. The lecture's Eq. 25 lacks the minus signs below its diagonal.");
    adjoints::<T>(experiment)?;
    coverage::<T>(experiment)?;
    transform::<T>(experiment)?;
    wrong_model::<T>(experiment)?;
    smoother::<T>(experiment)?;
    without_adjoint::<T>(experiment)?;
    local_minimum::<T>(experiment)?;
    run_counts::<T>(experiment)
}

type Swing<T> = Window<T, Pendulum, Pointwise>;

fn swing<T: Real>(model: Pendulum, times: usize) -> Result<Swing<T>> {
    Window::new(
        model,
        Schedule::every(0.25, times)?,
        Pointwise::new(Model::<T>::size(&model), vec![0], Response::Linear)?,
    )
}

fn diagonal<T: Real>(mean: &[f64], sd: &[f64]) -> Result<Gaussian<T>> {
    Gaussian::diagonal(cast(mean), cast(sd))
}

fn angles<T: Real>(values: impl IntoIterator<Item = T>) -> impl Iterator<Item = (f64, f64)> {
    (1..).zip(values).map(|(k, value)| (0.25 * f64::from(k), value.as_f64()))
}

fn path<T: Real>(window: &Swing<T>, x: &[T]) -> Result<Vec<T>> {
    Ok(window.trajectory(x)?.view().row(0))
}

fn adjoints<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let (seed, burgers) = (experiment.seed.split(0), Burgers::new(81, 0.02)?);
    let models: [(_, Box<dyn AdjointModel<T>>, _); 4] = [
        ("Lorenz-96", Box::new(Lorenz96::new(40)?), Lorenz96::new(40)?.spun_up(seed)?),
        ("Lorenz-63", Box::new(Lorenz63::default()), cast(&[1.5, -1.5, 25.0])),
        ("pendulum", Box::new(Pendulum::unknown_frequency()), cast(&[1.0, 0.0, 2.0])),
        ("Burgers", Box::new(burgers), burgers.front(0.3, 0.0)),
    ];
    let (mut chart, mut errors, mut orders) = (
        Chart::new("The Taylor test", "step h", "remainder").log_x().log_y(),
        Vec::new(),
        Vec::new(),
    );
    for (name, model, x) in models {
        let window = Window::new(model, Schedule::every(0.1, 5)?, Identity::new(x.len()))?;
        let direction: Vec<T> =
            seed.stream().normals(x.len()).into_iter().map(|step: T| step * T::of(0.5)).collect();
        let taylor = check::taylor(&window, &x, &direction)?;
        errors.push(check::dot_product(&window, &x, seed)?.error_in_epsilons);
        orders.push(taylor.order.unwrap_or(f64::NAN));
        chart = chart.line(name, taylor.remainders);
    }
    let (worst, (low, high)) = (range(errors).1, range(orders));
    experiment.claim(
        "each adjoint is exact",
        STATED,
        &format!(
            "the dot products agree to {worst:.1} ε; remainders fall as h^{low:.2} to h^{high:.2}"
        ),
        "100 ε; as h²",
        worst <= 100.0 && low > 1.8 && high < 2.2,
    );
    experiment.figure(
        "taylor",
        "What the tangent leaves unexplained falls as the square of the step.",
        [chart],
    );
    Ok(())
}

fn coverage<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let (seed, prior) =
        (experiment.seed.split(1), diagonal::<T>(&[1.0, 0.0, 2.0], &[0.2, 0.2, 0.05])?);
    let twins = trials(200, &|trial| {
        let truth = prior.sample(1, seed.split(2 * trial)).into_vec();
        let problem = twin(
            swing(Pendulum::unknown_frequency(), 20)?,
            &truth,
            0.05,
            prior.clone(),
            seed.split(2 * trial + 1),
        )?;
        let estimate = FourDVar::default().solve(&problem)?;
        let inside = estimate
            .sd()
            .iter()
            .zip(estimate.mean())
            .zip(&truth)
            .filter(|((sd, x), truth)| {
                sd.is_some_and(|sd| (**x - **truth).abs() <= T::of(1.96) * sd)
            })
            .count();
        Ok((inside, problem, estimate))
    })?;
    let (share, (_, problem, estimate)) =
        (twins.iter().map(|twin| twin.0).sum::<usize>() as f64 / 6.0, &twins[0]);
    experiment.claim(
        "4D-Var recovers the pendulum from noisy angles",
        STATED,
        &format!("the 95% intervals hold the truth {share:.1}% of the time, in 200 twins"),
        "90% to 99%",
        (90.0..=99.0).contains(&share),
    );
    let chart = Chart::new("One twin", "time", "angle")
        .line("4D-Var", angles(path(problem.operator(), estimate.mean())?))
        .dashed("prior", angles(path(problem.operator(), prior.mean())?));
    experiment.figure(
        "pendulum",
        "The initial angle, its rate and the frequency are estimated together.",
        [chart.points("observed", angles(problem.observations().mean().to_vec()))],
    );
    Ok(())
}

/// The first iteration whose cost is within `share` of `optimum`.
fn arrival<T: Real>(estimate: &Estimate<T>, optimum: T, share: f64) -> Option<&Iteration> {
    estimate.history().iter().find(|iteration| iteration.cost <= optimum.as_f64() * (1.0 + share))
}

fn transform<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let (seed, model) = (experiment.seed.split(2), Lorenz96::new(40)?);
    let runs = trials(5, &|trial| {
        let errors = Spatial::new(
            Correlation::Matern52,
            4.0,
            Geometry::Ring(40.0),
            &Position::along_line(40),
            vec![T::one(); 40],
        )?;
        let (seed, operator) = (
            seed.split(trial),
            Pointwise::new(40, (0..40).step_by(4).collect(), Response::Linear)?,
        );
        let prior = Gaussian::new(model.spun_up(seed.split(0))?, errors)?;
        let problem = twin(
            Window::new(model, Schedule::every(0.05, 4)?, operator)?,
            &prior.sample(1, seed.split(1)).into_vec(),
            1.0,
            prior,
            seed.split(2),
        )?;
        let solve = |transform| {
            FourDVar::new(Descent::new(Direction::Steepest).with_stopping(Stopping::after(500)))
                .with_control_transform(transform)
                .solve(&problem)
        };
        Ok([solve(true)?, solve(false)?])
    })?;
    let [with, without] =
        [0, 1].map(|k| {
            median(runs.iter().map(|run| {
                arrival(&run[k], run[0].cost(), 1e-3).map_or(500.0, |at| at.index as f64)
            }))
        });
    experiment.claim(
        "the control-variable transform speeds up descent",
        STATED,
        &format!("{with} iterations with it, and {without} without (of at most 500)"),
        "at most half the iterations",
        with <= 0.5 * without,
    );
    let chart = Chart::new("Steepest descent", "iteration + 1", "cost")
        .log_x()
        .steps("with the transform", 1, costs(runs[0][0].history()))
        .steps("without", 1, costs(runs[0][1].history()));
    experiment.figure(
        "transform",
        "Lorenz-96 with a prior that is correlated over 4 points.",
        [chart],
    );
    Ok(())
}

fn wrong_model<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let (seed, start, prior) = (
        experiment.seed.split(3),
        cast::<f64, T>(&[1.0, 0.0]),
        diagonal::<T>(&[0.9, 0.1], &[0.3, 0.3])?,
    );
    let (damped, window) =
        (swing(Pendulum::new(2.0)?.with_damping(0.2)?, 40)?, swing(Pendulum::new(2.0)?, 40)?);
    let truth = path(&damped, &start)?;
    let runs = trials(9, &|trial| {
        let seen = observe(&damped, &start, 0.05, seed.split(trial))?;
        let strong = Problem::new(window.clone(), seen.clone())?.with_prior(prior.clone())?;
        let weak = weak_constraint(
            window.clone(),
            seen,
            prior.clone(),
            Diagonal::new(cast(&[0.02, 0.15]))?,
        )?;
        [strong, weak]
            .iter()
            .map(|problem| path(problem.operator(), FourDVar::default().solve(problem)?.mean()))
            .collect::<Result<Vec<_>>>()
    })?;
    let [strong, weak] = [0, 1].map(|k| median(runs.iter().map(|run| rms_gap(&run[k], &truth))));
    experiment.claim(
        "the weak constraint helps a wrong model",
        STATED,
        &format!("an RMS error of {weak:.3}, against {strong:.3}"),
        "lower than the strong constraint's",
        weak < strong,
    );
    let chart = Chart::new("A damped truth", "time", "angle")
        .line("weak constraint", angles(runs[0][1].clone()))
        .line("strong constraint", angles(runs[0][0].clone()))
        .dashed("truth", angles(truth));
    experiment.figure(
        "weak",
        "The model has no damping. The weak constraint estimates its error at each observation time.",
        [chart],
    );
    Ok(())
}

/// A linear model: a turn at one radian in unit time.
struct Turn;

impl Turn {
    fn matrix<T: Real>(angle: f64) -> Matrix<T> {
        Matrix::from_fn(2, 2, |row, col| {
            T::of(if row == col {
                angle.cos()
            } else if row > col {
                angle.sin()
            } else {
                -angle.sin()
            })
        })
    }
}

impl<T: Real> Model<T> for Turn {
    fn size(&self) -> usize {
        2
    }

    fn advance(&self, state: &mut [T], from: f64, to: f64) -> Result<()> {
        varda_core::Operator::apply(&Self::matrix(to - from), &[state[0], state[1]], state)
    }
}

impl<T: Real> AdjointModel<T> for Turn {
    fn tangent(&self, _: &[T], from: f64, to: f64, perturbation: &mut [T]) -> Result<()> {
        self.advance(perturbation, from, to)
    }

    fn adjoint(&self, _: &[T], from: f64, to: f64, gradient: &mut [T]) -> Result<()> {
        self.advance(gradient, to, from)
    }
}

fn smoother<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let (prior, errors, first) = (
        diagonal::<T>(&[1.0, 0.0], &[1.0, 1.0])?,
        Diagonal::new(cast::<f64, T>(&[0.2, 0.1]))?,
        Matrix::from_vec(vec![T::one(), T::zero()], 1, 2)?,
    );
    let window = Window::new(Turn, Schedule::every(1.0, 30)?, &first)?;
    let (seen, mut filter) =
        (observe(&window, &cast(&[0.5, 1.0]), 0.3, experiment.seed.split(4))?, Kalman::new(&prior));
    for &value in seen.mean() {
        filter.forecast(&Turn::matrix(1.0), Some(&errors))?;
        filter.analyze(&first, &Gaussian::isotropic(vec![value], T::of(0.3))?)?;
    }
    let problem = weak_constraint(window, seen, prior, errors)?;
    let states = problem.operator().trajectory(
        FourDVar::new(varda_optim::LevenbergMarquardt::gauss_newton()).solve(&problem)?.mean(),
    )?;
    let gap = range(
        states
            .columns()
            .zip(&filter.smooth()?.smoothed[1..])
            .map(|(state, smoothed)| largest_gap(state, smoothed.mean())),
    )
    .1;
    experiment.claim(
        "on a linear model the weak constraint is the Kalman smoother",
        STATED,
        &format!("they differ by {gap:.1e}"),
        "1e-8",
        gap <= 1e-8,
    );
    if is_single::<T>() && gap < 1e-4 {
        experiment.may_differ("f32 has 7 digits");
    }
    Ok(())
}

fn without_adjoint<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let (seed, prior) = (experiment.seed.split(5), diagonal::<T>(&[1.2, 0.0], &[0.4, 0.4])?);
    let problem = twin(swing(Pendulum::new(2.0)?, 12)?, &cast(&[1.8, 0.3]), 0.05, prior, seed)?;
    let exact = FourDVar::default().solve(&problem)?;
    let gap = |other: Estimate<T>| {
        range(
            other
                .mean()
                .iter()
                .zip(exact.mean())
                .zip(exact.sd())
                .map(|((&a, &b), sd)| ((a - b).abs() / sd.unwrap_or(T::nan())).as_f64()),
        )
        .1
    };
    let (once, iterated) = (
        gap(EnVar::one_shot(50).with_seed(seed).solve(&problem)?),
        gap(EnVar::default().solve(&problem)?),
    );
    experiment.claim(
        "one shot of 4DEnVar is biased, and iterating removes that with no adjoint",
        STATED,
        &format!("{once:.1} sd from 4D-Var after one shot, and {iterated:.1e} sd iterated"),
        "over 1 sd; 1e-4 sd",
        once > 1.0 && iterated <= 1e-4,
    );
    if is_single::<T>() && once > 1.0 && iterated < 0.05 {
        experiment.may_differ("a cost in f32 places its minimum to about 0.01 sd");
    }
    Ok(())
}

fn local_minimum<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let (truth, prior) =
        (cast::<f64, T>(&[1.0, 0.0, 2.0]), diagonal::<T>(&[0.9, 0.0, 2.5], &[0.3, 0.3, 0.5])?);
    let problem = twin(
        swing(Pendulum::unknown_frequency(), 160)?,
        &truth,
        0.05,
        prior,
        experiment.seed.split(6),
    )?;
    let (direct, grown, own) = (
        FourDVar::default().solve(&problem)?,
        WindowGrowth::new(FourDVar::default()).with_steps(20).solve(&problem)?,
        problem.cost(&truth)?,
    );
    let measured = format!(
        "the cost ends at {:.0}, and at {:.0} with growth; the truth's is {own:.0}",
        direct.cost(),
        grown.cost()
    );
    experiment.claim(
        "descent can stop in a local minimum, and window growth escapes it",
        STATED,
        &measured,
        "over 10 times the truth's cost; below it",
        direct.cost() > own * T::of(10.0) && grown.cost() <= own,
    );
    let section = (0..=300)
        .map(|k| 1.0 + 0.007 * f64::from(k))
        .map(|alpha| Ok((alpha, problem.cost(&[truth[0], truth[1], T::of(alpha)])?.as_f64())))
        .collect::<Result<Vec<_>>>()?;
    let end = |estimate: &Estimate<T>| [(estimate.mean()[2].as_f64(), estimate.cost().as_f64())];
    let chart = Chart::new("A window of 40 time units", "frequency α", "cost")
        .log_y()
        .line("at the true initial state", section)
        .points("descent", end(&direct))
        .points("window growth", end(&grown));
    experiment.figure(
        "minima",
        "The cost has many minima, and descent from α = 2.5 stops in one of them.",
        [chart],
    );
    Ok(())
}

fn run_counts<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let count = |size: usize, seed: Seed| -> Result<[f64; 3]> {
        let model = Lorenz96::new(size)?;
        let prior = Gaussian::isotropic(model.spun_up(seed.split(0))?, T::one())?;
        let problem = twin(
            Window::new(model, Schedule::every(0.05, 5)?, Identity::new(size))?,
            &prior.sample(1, seed.split(1)).into_vec(),
            0.5,
            prior,
            seed.split(2),
        )?;
        let adjoint = FourDVar::new(Descent::default()).solve(&problem)?;
        let mut until_there = |at: &Iteration, _: &[T]| {
            if at.cost <= 1.001 * adjoint.cost().as_f64() {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        let [few, full] = [30, size].map(|members| {
            EnVar::new(members)
                .with_error_bars(ErrorBars::Skip)
                .solve_monitored(&problem, &mut until_there)
        });
        Ok([&adjoint, &few?, &full?].map(|estimate| {
            arrival(estimate, adjoint.cost(), 1e-3).map_or(f64::INFINITY, |at| at.runs as f64)
        }))
    };
    let counts = [count(40, experiment.seed.split(7))?, count(400, experiment.seed.split(8))?];
    let rows =
        [40, 400].into_iter().zip(counts).map(|(size, runs)| row![size, runs[0], runs[1], runs[2]]);
    experiment.table(
        "runs",
        "Model runs to come within 0.1% of the lowest cost; an adjoint counts as a run",
        row!["variables", "adjoint and L-BFGS", "EnVar, 30 members", "EnVar, a member a variable"],
        rows,
    );
    let [small, large] = counts.map(|runs| (runs[0], runs[1].min(runs[2])));
    experiment.claim(
        "the adjoint needs fewer model runs than ensembles do",
        STATED,
        &format!(
            "{} against {} with 40 variables, and {} against {} with 400",
            small.0, small.1, large.0, large.1
        ),
        "fewer at both sizes",
        small.0 < small.1 && large.0 < large.1,
    );
    Ok(())
}
