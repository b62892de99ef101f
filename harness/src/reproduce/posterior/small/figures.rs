//! Tables 1-3 and Figures 1-9.

use super::claims::Printed;
use super::trials::*;
use crate::reproduce::experiment::Experiment;
use indexmap::IndexMap;
use varda_core::Iteration;
use varda_report::internal::Chart;
use varda_report::row;

pub fn tables(experiment: &mut Experiment, trials: &Trials) {
    let mut table = |name: &str, title: &str, estimators: &[&str]| {
        let header = row![
            "estimator",
            "paper: correlation / error",
            "correlation",
            "error",
            "slope",
            "mean relative error",
            "RMS relative error"
        ];
        let title = format!("{title}. The error is the sd about the mean; the paper's is the RMS");
        experiment.table(name, &title, header, estimators.iter().map(|name| line(trials, name)));
    };
    table("table1", "Table 1: the stochastic estimators", &[DIFFERENCES, MONTE_CARLO, FEW, MANY]);
    table(
        "table2",
        "Table 2: BFGS with the earlier diagonals",
        &[INIT_O, LC_DIAG, INIT_B, GL_DIAG, FILTERED],
    );
    let printed = [LAST, LAST_SCALAR, CYCLED, CYCLED_SCALAR, HYBRID, LAST_EXACT, CYCLED_EXACT];
    let rows = [&printed[..], &[SHORTCUT, SHORTCUT_SCALAR, SHORTCUT_HYBRID]].concat();
    table("table3", "Table 3: the new BFGS estimators", &rows);
}

fn line(trials: &Trials, name: &str) -> Vec<String> {
    let score = trials.score(name);
    let measures = [score.correlation, score.scatter, score.slope, score.bias, score.rms];
    let mut cells = row![name, Printed::of(name).map(Printed::words).unwrap_or_default()];
    cells.extend(measures.map(|value| format!("{value:.2}")));
    cells
}

pub fn dependence(experiment: &mut Experiment, variants: &IndexMap<&str, Trials>) {
    let mut header = row!["estimator", "paper"];
    header.extend(variants.keys().map(|name| name.to_string()));

    let line = |name: &str| {
        let mut cells = row![name, Printed::of(name).map(Printed::words).unwrap_or_default()];
        for trials in variants.values() {
            let score = trials.score(name);
            cells.push(format!("{:.2} / {:.2}", score.correlation, score.rms));
        }
        cells
    };
    let names = [FEW, MANY, INIT_O, LC_DIAG, INIT_B, FILTERED, LAST, CYCLED, CYCLED_SCALAR];
    let title = "How the scores depend on the open settings: medians of 5 problems";
    experiment.table("settings", title, header, names.map(line));
}

pub fn draw(experiment: &mut Experiment, trial: &Trial, convergence: &Convergence) {
    experiment.figure(
        "fig1",
        "Figure 1. The sds from the stochastic estimators.",
        profiles(trial, &[MONTE_CARLO, FEW, MANY]),
    );
    experiment.figure(
        "fig2",
        "Figure 2. Their correlations against the exact ones.",
        [correlation_errors(trial, &[MONTE_CARLO, FEW, MANY])],
    );
    experiment.figure(
        "fig3",
        "Figure 3. The sds from 26 pairs of BFGS, with the earlier diagonals.",
        profiles(trial, &[INIT_B, INIT_O, LC_DIAG, GL_DIAG, FILTERED]),
    );
    experiment.figure(
        "fig4-5",
        "Figures 4 and 5. LAST_DIAG on 32 pairs after 1 cycle and after 60, from three starts.",
        profiles(trial, &[LAST, LAST_SCALAR, LAST_EXACT, CYCLED, CYCLED_SCALAR, CYCLED_EXACT]),
    );
    experiment.figure(
        "fig6",
        "Figure 6. The accepted iterations of BFGS among its first 100 gradients. The last chart, \
         which the paper lacks, shows how the cycles converge.",
        convergence_charts(convergence),
    );
    experiment.figure(
        "fig7",
        "Figure 7. The pairs of 3 inversions together.",
        profiles(trial, &[HYBRID]),
    );
    experiment.figure(
        "fig8-9",
        "Figures 8 and 9. The correlations of the new BFGS estimators, and the spectra of the \
         covariance's error.",
        [
            correlation_errors(trial, &[LAST, CYCLED, HYBRID]),
            spectra(trial, &[MONTE_CARLO, MANY, CYCLED, HYBRID]),
        ],
    );
}

/// Each estimator's sds beside the exact ones, which are sorted.
fn profiles(trial: &Trial, names: &[&str]) -> Vec<Chart> {
    let exact = &trial.exact_sds;
    let mut order: Vec<usize> = (0..exact.len()).collect();
    order.sort_by(|&a, &b| exact[a].total_cmp(&exact[b]));
    let sorted = |sds: &[f64]| -> Vec<(f64, f64)> {
        (1..).map(f64::from).zip(order.iter().map(|&unknown| sds[unknown])).collect()
    };

    let profile = |&name: &&str| {
        Chart::new(name, "unknown, by its exact sd", "posterior sd")
            .points("estimate", sorted(&trial.sds[name]))
            .line("exact", sorted(exact))
    };
    names.iter().map(profile).collect()
}

fn correlation_errors(trial: &Trial, names: &[&str]) -> Chart {
    let title = "The error of the correlations";
    let mut chart = Chart::new(title, "distance, in cells", "mean absolute error").log_y();
    for &name in names {
        chart = chart.steps(name, 0, trial.misses[name].by_distance.clone());
    }
    chart
}

fn spectra(trial: &Trial, names: &[&str]) -> Chart {
    let mut chart = Chart::new("What each estimate misses", "rank", "singular value").log_y();
    for &name in names {
        chart = chart.steps(name, 1, trial.misses[name].spectrum.clone());
    }
    chart
}

fn convergence_charts(convergence: &Convergence) -> [Chart; 3] {
    let accepted = |value: fn(&Iteration) -> f64| {
        convergence.accepted.iter().map(move |iteration| (iteration.runs as f64, value(iteration)))
    };
    [
        Chart::new("The cost", "gradients", "change from the start")
            .points("accepted", accepted(|iteration| iteration.cost)),
        Chart::new("The gradient", "gradients", "norm")
            .log_y()
            .points("accepted", accepted(|iteration| iteration.gradient_norm.unwrap_or(f64::NAN))),
        Chart::new(CYCLED, "cycles", "RMS relative error")
            .line("from the prior", convergence.from_prior.clone())
            .line("from the scalar", convergence.from_scalar.clone()),
    ]
}
