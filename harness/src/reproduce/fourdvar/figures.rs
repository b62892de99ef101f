//! The figures and tables.

use super::claims::median_iterations;
use super::trials::INTERVAL;
use super::trials::descent::{Coverage, Minima, Point, Speed};
use super::trials::ensembles::{Gaps, RunCounts, SPREADS};
use super::trials::gradient::Checked;
use super::trials::inner_loops::{InnerLoops, Memories};
use super::trials::weak::{Contest, STORM};
use crate::reproduce::experiment::Experiment;
use varda_core::internal::rounded;
use varda_core::internal::stats::rms;
use varda_report::internal::Chart;
use varda_report::row;

/// Each value at its observation time.
fn over_time(values: &[f64]) -> impl Iterator<Item = (f64, f64)> {
    (1..).zip(values).map(|(count, &value)| (INTERVAL * f64::from(count), value))
}

pub fn taylor(experiment: &mut Experiment, checks: &[Checked]) {
    let mut chart = Chart::new("The Taylor test", "step h", "remainder").log_x().log_y();
    for check in checks {
        chart = chart.line(check.name, check.taylor.remainders.clone());
    }
    let caption = "What the tangent leaves unexplained falls as the square of the step.";
    experiment.figure("taylor", caption, [chart]);
}

pub fn pendulum(experiment: &mut Experiment, coverage: &Coverage) {
    let chart = Chart::new("One twin", "time", "angle")
        .line("4D-Var", over_time(&coverage.fitted))
        .dashed("prior", over_time(&coverage.prior))
        .points("observed", over_time(&coverage.observed));
    let caption = "The initial angle, its rate and the frequency are estimated together.";
    experiment.figure("pendulum", caption, [chart]);
}

/// The first of `speeds` is drawn, and all are tabulated.
pub fn transform(experiment: &mut Experiment, speeds: &[Speed]) {
    let Speed { correlation_length, transformed, untransformed } = &speeds[0];
    let chart = Chart::new("Steepest descent", "iteration + 1", "cost")
        .log_x()
        .steps("with the transform", 1, transformed[0].costs.clone())
        .steps("without", 1, untransformed[0].costs.clone());
    let caption =
        format!("Lorenz-96 with a prior that is correlated over {correlation_length} points.");
    experiment.figure("transform", &caption, [chart]);

    let row = |speed: &Speed| {
        row![
            speed.correlation_length,
            median_iterations(&speed.transformed),
            median_iterations(&speed.untransformed)
        ]
    };
    experiment.table(
        "transform-lengths",
        "Iterations of steepest descent to come within 0.1% of the lowest cost",
        row!["correlation length", "with the transform", "without"],
        speeds.iter().map(row),
    );
}

pub fn minima(experiment: &mut Experiment, minima: &Minima) {
    let place = |point: &Point| (point.frequency, point.cost);
    let chart = Chart::new("A window of 40 time units", "frequency α", "cost")
        .log_y()
        .line("at the true initial state", minima.section.iter().map(place))
        .points("descent", [place(&minima.direct)])
        .points("window growth", [place(&minima.grown)]);
    let caption = "The cost has many minima, and descent from α = 2.5 stops in one of them.";
    experiment.figure("minima", caption, [chart]);
}

pub fn wrong_model(experiment: &mut Experiment, twins: &[Contest]) {
    let Contest { truth, method, rival } = &twins[0];
    let chart = Chart::new("A damped truth", "time", "angle")
        .line("weak constraint", over_time(method))
        .line("strong constraint", over_time(rival))
        .dashed("truth", over_time(truth));
    let caption = "The model has no damping. The weak constraint estimates its error at each \
                   observation time.";
    experiment.figure("weak", caption, [chart]);
}

pub fn storm(experiment: &mut Experiment, twins: &[Contest]) {
    let errors = |angles: fn(&Contest) -> &[f64]| -> Vec<f64> {
        let at = |time: usize| rms(twins.iter().map(|twin| angles(twin)[time] - twin.truth[time]));
        (0..twins[0].truth.len()).map(at).collect()
    };
    let chart = Chart::new("A storm in a calm window", "time", "RMS error of the angle")
        .line("Q varies", over_time(&errors(|twin| &twin.method)))
        .line("Q is constant", over_time(&errors(|twin| &twin.rival)));

    let from = INTERVAL * STORM.start as f64;
    let to = INTERVAL * STORM.end as f64;
    let caption = format!(
        "The pendulum is pushed hard from time {from} to {to}. A constant Q of the same mean \
         variance trusts the model too much then, and too little at other times."
    );
    experiment.figure("varying", &caption, [chart]);
}

/// The first of `memories` is drawn loop by loop, and all by their totals.
pub fn inner_loops(experiment: &mut Experiment, plain: &InnerLoops, memories: &[Memories]) {
    let Memories { pairs, scalar, cycled } = &memories[0];
    let by_loop = Chart::new(&format!("With {pairs} pairs"), "outer loop", "inner iterations")
        .steps("LAST_DIAG_CYC", 1, cycled.iterations.clone())
        .steps("scalar diagonal", 1, scalar.iterations.clone())
        .steps("no preconditioner", 1, plain.iterations.clone());

    let totals = |of: &dyn Fn(&Memories) -> f64| -> Vec<_> {
        memories.iter().rev().map(|memory| (memory.pairs as f64, of(memory))).collect()
    };
    let by_pairs = Chart::new("All the loops", "pairs kept", "inner iterations")
        .line("LAST_DIAG_CYC", totals(&|memory| memory.cycled.total()))
        .line("scalar diagonal", totals(&|memory| memory.scalar.total()))
        .line("no preconditioner", totals(&|_| plain.total()));

    let caption = "Lorenz-96 with 60 variables; medians of 5 twins. The pairs of each inner loop \
                   precondition the next, so the first saves nothing.";
    experiment.figure("inner-loops", caption, [by_loop, by_pairs]);
}

pub fn envar_spreads(experiment: &mut Experiment, gaps: &Gaps) {
    experiment.table(
        "envar-spreads",
        "Where the lecture's iterated 4DEnVar ends, with 20 members",
        row!["spread", "sds from Levenberg-Marquardt"],
        SPREADS.iter().zip(&gaps.printed).map(|(spread, &gap)| row![spread, rounded(gap, 2)]),
    );
}

pub fn run_counts(experiment: &mut Experiment, sizes: &[RunCounts]) {
    let runs = |counts: &RunCounts| {
        row![counts.variables, counts.adjoint, counts.few_members, counts.member_a_variable]
    };
    experiment.table(
        "runs",
        "Model runs to come within 0.1% of the lowest cost; an adjoint counts as a run",
        row!["variables", "adjoint and L-BFGS", "EnVar, 30 members", "EnVar, a member a variable"],
        sizes.iter().map(runs),
    );

    let errors = |counts: &RunCounts| {
        let [adjoint, etkf, letkf] = [counts.adjoint_error, counts.etkf_error, counts.letkf_error]
            .map(|error| rounded(error, 3));
        row![counts.variables, counts.adjoint, adjoint, etkf, letkf]
    };
    experiment.table(
        "equal-runs",
        "The RMS error at the window's end, where the filters have a member for each of those runs",
        row!["variables", "members", "4D-Var", "ETKF", "LETKF"],
        sizes.iter().map(errors),
    );
}
