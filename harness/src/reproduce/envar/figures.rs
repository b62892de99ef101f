//! The counterparts of Figures 1 to 11, and the figures and the table that go beyond them.

use super::setting::{SHOWN, Trajectories, Trials, Truth};
use super::sizes::Fit;
use super::trials::{Pair, Study};
use crate::reproduce::experiment::Experiment;
use varda_report::internal::Chart;
use varda_report::row;

/// The paper maximises J, which is minus the cost.
fn objective(title: &str, trials: &Trials) -> Chart {
    let mut chart = Chart::new(title, "iteration", "J").negative_log_y();
    for trial in &trials.all {
        chart = chart.steps("trials", 0, trial.costs.iter().map(|cost| -cost));
    }
    let last = trials.all.iter().map(|trial| trial.costs.len() - 1).max().unwrap_or(0);
    chart.dashed("optimum", [(0.0, -trials.optimum), (last as f64, -trials.optimum)])
}

/// Figure number `first` and the next, one for each δ.
pub fn pair(experiment: &mut Experiment, first: usize, what: &str, pair: &Pair) {
    let second = first + 1;
    experiment.figure(
        &format!("fig{first}-{second}"),
        &format!("Figures {first} and {second}. The objective J in each trial, {what}."),
        [objective("δ = 1.5e-3", &pair.small), objective("δ = 1.5e-2", &pair.large)],
    );
}

pub fn large(experiment: &mut Experiment, trials: &Trials) {
    let caption = "Figure 9. The objective J with 400 variables and 200 members.";
    experiment.figure("fig9", caption, [objective("δ = 1.5e-3", trials)]);
}

pub fn default_method(experiment: &mut Experiment, trials: &Trials) {
    let caption = "Beyond the paper. The default method, which needs no δ.";
    experiment.figure("default", caption, [objective("Adaptive penalty", trials)]);
}

/// Figure number `first` and the next: a trial's first variable, and its error.
pub fn trajectories(experiment: &mut Experiment, first: usize, trial: &Trajectories) {
    let mut variable = Chart::new("The first variable", "observation time", "x₁");
    let mut error = Chart::new("The error", "observation time", "RMS error").log_y();
    for (shown, iteration) in SHOWN.iter().enumerate() {
        let name = format!("iteration {iteration}");
        variable = variable.steps(&name, 1, trial.estimated[shown].clone());
        error = error.steps(&name, 1, trial.errors[shown].clone());
    }
    let by_time = |values: &[f64]| (1..).map(f64::from).zip(values.to_vec());
    let variable = variable
        .dashed("truth", by_time(&trial.truth))
        .points("observed", by_time(&trial.observed));

    let second = first + 1;
    let size = trial.size;
    experiment.figure(
        &format!("fig{first}-{second}"),
        &format!("Figures {first} and {second}. One trial with {size} variables, as it iterates."),
        [variable, error],
    );
}

pub fn truths(experiment: &mut Experiment, studies: [&Study; 3]) {
    let mut rows = Vec::new();
    for study in studies {
        let truth = if study.plan.truth == Truth::FromPrior { "prior" } else { "attractor" };
        for (delta, trials) in [("1.5e-3", study.small()), ("1.5e-2", study.large())] {
            let mut arrivals: Vec<f64> = trials.arrivals().collect();
            arrivals.sort_by(f64::total_cmp);
            let arrivals: Vec<_> = arrivals.iter().map(|count| format!("{count:.0}")).collect();
            let falling_back = trials.count_where(|trial| trial.falls_back());
            rows.push(row![
                truth,
                study.plan.times,
                delta,
                trials.count(),
                trials.converged(),
                falling_back,
                arrivals.join(" ")
            ]);
        }
    }
    let header =
        row!["truth from", "times", "δ", "trials", "converge", "fall back", "iterations by truth"];
    experiment.table(
        "truths",
        "How the iterations with new ensembles depend on the truth",
        header,
        rows,
    );
}

pub fn runs_against_size(experiment: &mut Experiment, methods: [(&str, &[&Fit]); 2]) {
    let mut chart = Chart::new("Runs to come within 0.5%", "variables", "runs").log_x().log_y();
    for (name, fits) in methods {
        let point = |fit: &&Fit| Some((fit.size as f64, fit.runs_to_arrive? as f64));
        chart = chart.line(name, fits.iter().filter_map(point));
    }

    let [(_, fits), _] = methods;
    let one_jacobian = fits.iter().map(|fit| (fit.size as f64, fit.size as f64));
    let chart = chart.dashed("one run a variable", one_jacobian);
    let caption = "Beyond the paper. The runs that the local methods take to reach adjoint \
        4D-Var's minimum, against the size.";
    experiment.figure("sizes", caption, [chart]);
}
