//! Figures 2 to 8.

use super::filter::{CYCLES, Run, Runs};
use super::trials::{Cell, DESCENT_LENGTH, Descent};
use crate::reproduce::experiment::Experiment;
use varda_core::internal::stats::{mean, sd};
use varda_models::Response;
use varda_report::internal::Chart;

pub fn likelihoods(experiment: &mut Experiment) {
    let mut chart = Chart::new("An observation of x = 1.5 with sd 1", "x", "likelihood");
    for gamma in [1, 3, 5, 7] {
        let reading = |x: f64| {
            let (value, _) = Response::Steepening(gamma).at(x);
            value
        };
        let likelihood = |x: f64| (-0.5 * (reading(x) - reading(1.5)).powi(2)).exp();
        let grid = (-200..=200).map(|k| 1.0 + f64::from(k) / 100.0);
        chart = chart.line(&format!("γ = {gamma}"), grid.map(|x| (x, likelihood(x))));
    }
    experiment.figure("fig2", "Figure 2. The likelihood grows less Gaussian as γ rises.", [chart]);
}

/// Figures 3 to 6.
pub fn error_histories(experiment: &mut Experiment, cells: &[Cell]) {
    for (number, method) in [(3, "TS-SGA"), (4, "SA-SGA"), (5, "TS-MGA"), (6, "SA-MGA")] {
        let mut panels = Vec::new();
        for gamma in [1, 7] {
            let shown = |cell: &&Cell| {
                cell.network.percent == 70
                    && cell.network.gamma == gamma
                    && cell.search.name() == method
            };
            let own: Vec<&Cell> = cells.iter().filter(shown).collect();
            panels.extend(error_panels(&format!("γ = {gamma}"), &own, |cell| &cell.default));
            let as_printed = format!("γ = {gamma}, as printed");
            panels.extend(error_panels(&as_printed, &own, |cell| &cell.printed));
        }
        let caption = format!(
            "Figure {number}. {method} with 70% observed: the mean and the sd of the error's \
             logarithm over the runs. Panels that are not marked “as printed” show varda's \
             default. Curves that agree hide each other."
        );
        experiment.figure(&format!("fig{number}"), &caption, panels);
    }
}

/// For SGA one panel, with a colour for each U or ρ. For MGA a panel for each of those, with a
/// colour for each K.
fn error_panels(heading: &str, cells: &[&Cell], column: fn(&Cell) -> &Runs) -> Vec<Chart> {
    let title = |cell: &Cell| match cell.search.gradients() {
        Some(_) => format!("{heading}, {}", cell.search.setting()),
        None => heading.to_string(),
    };
    let mut panels = Vec::new();
    for group in cells.chunk_by(|a, b| title(a) == title(b)) {
        let mut chart = Chart::new(&title(group[0]), "cycle", "error norm").log_y();
        for cell in group {
            let name = match cell.search.gradients() {
                Some(count) => format!("K = {count}"),
                None => cell.search.setting(),
            };
            let moments = log_moments(column(cell));
            chart = chart
                .band(&format!("{name}, ± sd"), moments.iter().map(LogMoments::band))
                .line(&name, moments.iter().map(LogMoments::point));
        }
        panels.push(chart);
    }
    panels
}

/// The mean and the sd of the error's logarithm in one cycle.
struct LogMoments {
    cycle: f64,
    mean: f64,
    sd: f64,
}

impl LogMoments {
    fn point(&self) -> (f64, f64) {
        (self.cycle, self.mean.exp())
    }

    fn band(&self) -> [f64; 3] {
        [self.cycle, (self.mean - self.sd).exp(), (self.mean + self.sd).exp()]
    }
}

/// They end where a run diverges.
fn log_moments(runs: &Runs) -> Vec<LogMoments> {
    let in_cycle = |index: usize| {
        let logarithms: Vec<f64> = runs.iter().map(|run| run.errors[index].ln()).collect();
        LogMoments { cycle: index as f64 + 1.0, mean: mean(&logarithms), sd: sd(&logarithms) }
    };
    (0..CYCLES).map(in_cycle).take_while(|moments| moments.mean.is_finite()).collect()
}

/// Figures 7 and 8.
pub fn cost_histories(experiment: &mut Experiment, descents: &[Descent]) {
    let caption = "Figures 7 and 8. The cost in the first analysis with 70% observed, for TS-MGA \
        with U = 300 and SA-MGA with ρ = 0.95, as printed: the geometric mean over the runs.";
    experiment.figure("fig7-8", caption, cost_panels(descents, |descent| &descent.printed));

    let caption = "Figures 7 and 8 again, with steps that shrink after a rejection.";
    let panels = cost_panels(descents, |descent| &descent.shrinking);
    experiment.figure("fig7-8-shrinking", caption, panels);
}

fn cost_panels(descents: &[Descent], column: fn(&Descent) -> &Runs) -> Vec<Chart> {
    let mut panels = Vec::new();
    for method in ["TS-MGA", "SA-MGA"] {
        for gamma in [1, 3, 7] {
            let title = format!("{method}, γ = {gamma}");
            let mut chart = Chart::new(&title, "iteration", "cost").log_y();
            for descent in descents {
                if descent.gamma == gamma && descent.search.name() == method {
                    let name = format!("K = {}", descent.search.gradients().unwrap_or(1));
                    chart = chart.line(&name, typical_costs(column(descent)));
                }
            }
            panels.push(chart);
        }
    }
    panels
}

/// A search that has ended keeps its last cost.
fn typical_costs(runs: &Runs) -> impl Iterator<Item = (f64, f64)> {
    (0..=DESCENT_LENGTH).map(|iteration| {
        let logarithm = |run: &Run| {
            run.costs.get(iteration).or(run.costs.last()).map_or(f64::NAN, |cost| cost.ln())
        };
        (iteration as f64, runs.mean(logarithm).exp())
    })
}
