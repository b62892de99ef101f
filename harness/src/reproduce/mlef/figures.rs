//! The counterparts of Figures 1 to 8, and the table of other settings.

use super::trials::{CUBIC, Comparison, EARLY_CYCLES, MemberResponse, QUADRATIC, Run, Setting};
use crate::reproduce::experiment::Experiment;
use varda_core::Result;
use varda_report::internal::Chart;
use varda_report::row;

/// Adds a line for each filter, from its first trial.
fn first_trial(
    chart: Chart,
    first: usize,
    comparison: &Comparison,
    values: impl Fn(&Run) -> Vec<f64>,
) -> Chart {
    let mlef = values(&comparison.mlef.all[0]);
    let grad = values(&comparison.grad.all[0]);
    chart.steps("MLEF", first, mlef).steps("GRAD", first, grad)
}

pub fn operators(experiment: &mut Experiment) {
    let chart = |setting: Setting| {
        let point = move |u: f64| {
            let (reading, _) = setting.response.at(u);
            (u, reading)
        };
        let side = |from: f64| (0..50).map(move |k| point(from + 0.0102 * f64::from(k)));
        Chart::new(setting.name, "u", "h(u)").line("h", side(0.0)).line("h", side(0.5))
    };
    let caption = "Figure 1. The operators jump at u = 0.5.";
    experiment.figure("fig1", caption, [QUADRATIC, CUBIC].map(chart));
}

pub fn initial_states(experiment: &mut Experiment) -> Result<()> {
    let start = CUBIC.start::<f64>(experiment.seed)?;
    let mut chart = Chart::new("The initial states", "grid point", "u")
        .steps("truth", 1, start.twin.truth().column(0).to_vec())
        .steps("first guess", 1, start.ensemble.column(0).to_vec());
    for member in start.ensemble.columns().skip(1) {
        chart = chart.dashed("members", (1..).map(f64::from).zip(member.to_vec()));
    }
    let caption = "Figure 2. The truth is 40 steps ahead of the first guess.";
    experiment.figure("fig2", caption, [chart]);
    Ok(())
}

pub fn errors(experiment: &mut Experiment, comparisons: [&Comparison; 2]) {
    let chart = |comparison: &Comparison| {
        let unassimilated = (1..).map(f64::from).zip(comparison.unassimilated.errors.clone());
        Chart::new(comparison.setting.name, "cycle", "RMS error")
            .steps("MLEF", 1, comparison.mlef.errors())
            .steps("GRAD", 1, comparison.grad.errors())
            .dashed("no assimilation", unassimilated)
    };
    experiment.figure("fig3", "Figure 3. The analysis's RMS error.", comparisons.map(chart));
}

pub fn responses(experiment: &mut Experiment, responses: &[MemberResponse]) {
    let chart = |member: &MemberResponse| {
        Chart::new(&format!("The member {} steps ahead", member.lead), "grid point", "change of h")
            .steps("MLEF", 1, member.difference.clone())
            .steps("GRAD", 1, member.tangent.clone())
    };
    let caption = "Figure 4. The response of the cubic operator along each member: by a \
        difference in MLEF, and by the tangent in GRAD.";
    experiment.figure("fig4", caption, responses.iter().map(chart));
}

pub fn misses(experiment: &mut Experiment, cubic: &Comparison) {
    let chart = |cycle: usize| {
        let chart = Chart::new(&format!("Cycle {}", cycle + 1), "grid point", "analysis − truth");
        first_trial(chart, 1, cubic, |run| run.misses.get(cycle).cloned().unwrap_or_default())
    };
    let caption = "Figure 5. The analysis's errors with the cubic operator, in one trial.";
    experiment.figure("fig5", caption, (0..EARLY_CYCLES).map(chart));
}

pub fn minimisations(experiment: &mut Experiment, comparisons: [&Comparison; 3]) {
    for (number, comparison) in (6..).zip(comparisons) {
        let cost = Chart::new("Cost", "iteration", "cost").log_y();
        let gradient = Chart::new("Gradient", "iteration", "norm").log_y();
        let charts = [
            first_trial(cost, 0, comparison, |run| run.costs.clone()),
            first_trial(gradient, 0, comparison, |run| run.gradients.clone()),
        ];
        let operator = comparison.setting.name;
        let caption = format!("Figure {number}. The first cycle's minimisation, {operator}.");
        experiment.figure(&format!("fig{number}"), &caption, charts);
    }
}

pub fn variants(experiment: &mut Experiment, variants: &[Comparison]) {
    let header = row![
        "operator",
        "ν",
        "minimiser",
        "MLEF's error",
        "GRAD's error",
        "orders MLEF's cost falls",
        "orders GRAD's cost falls",
        "orders MLEF's gradient falls",
        "front",
        "longest lead",
        "GRAD's longest step"
    ];
    let line = |Comparison { setting, mlef, grad, .. }: &Comparison| {
        row![
            setting.name,
            setting.viscosity,
            format!("{:?}", setting.direction),
            format!("{:.3}", mlef.median(Run::early_error)),
            format!("{:.3}", grad.median(Run::early_error)),
            format!("{:.3}", mlef.median(Run::cost_fall)),
            format!("{:.3}", grad.median(Run::cost_fall)),
            format!("{:.3}", mlef.median(Run::gradient_fall)),
            setting.front,
            setting.lead,
            setting.longest_step
        ]
    };
    let title = "Other choices of the open settings, and Newton steps for both";
    experiment.table("variants", title, header, variants.iter().map(line));
}
