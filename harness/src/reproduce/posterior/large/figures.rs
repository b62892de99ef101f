//! Figures 10-14, and the numbers of the last.

use super::trials::{CYCLED, DEFAULT, GRADIENTS, HYBRID, Reductions};
use super::world::{MONTHS, latitude, longitude};
use crate::reproduce::experiment::Experiment;
use crate::reproduce::posterior::inversion::CELLS;
use varda_core::internal::stats::{correlation, mean};
use varda_report::internal::{Chart, Map, Scale};
use varda_report::row;

const MONTH_NAMES: [&str; MONTHS] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

pub fn draw(experiment: &mut Experiment, found: &Reductions) {
    table(experiment, found);

    let mut maps = |name: &str, figure: &str, method: &str, reductions: &[f64]| {
        let caption = format!("{figure}. The error reduction in percent, by {method}.");
        experiment.figure(name, &caption, monthly_maps(&found.land, reductions));
    };
    maps("fig10", "Figure 10", "50 Monte-Carlo inversions", &found.reference);
    maps("fig11", "Figure 11", GRADIENTS, &found.estimates[GRADIENTS]);
    maps("fig12", "Figure 12", CYCLED, &found.estimates[CYCLED]);
    maps("fig13", "Figure 13", HYBRID, &found.estimates[HYBRID]);
    maps("default", "Beyond the paper", DEFAULT, &found.estimates[DEFAULT]);

    let scatter = [GRADIENTS, CYCLED, HYBRID, DEFAULT].map(|name| {
        let points = found.reference.iter().copied().zip(found.estimates[name].iter().copied());
        Chart::new(name, "reduction by Monte-Carlo, %", "reduction, %")
            .points("every 11th unknown on land", points.step_by(11))
            .dashed("1:1", [(0.0, 0.0), (90.0, 90.0)])
    });
    experiment.figure("fig14", "Figure 14. Each estimate against the Monte-Carlo one.", scatter);
}

fn monthly_maps(land: &[usize], reductions: &[f64]) -> Vec<Map> {
    let mut everywhere = vec![0.0; MONTHS * CELLS];
    for (&unknown, &reduction) in land.iter().zip(reductions) {
        everywhere[unknown] = reduction;
    }

    let map = |(month, reductions): (&&str, &[f64])| {
        let points = (0..CELLS).map(|cell| [longitude(cell), latitude(cell), reductions[cell]]);
        Map::geographic(month, Scale::Fixed(0.0, 60.0), points)
    };
    MONTH_NAMES.iter().zip(everywhere.chunks(CELLS)).map(map).collect()
}

fn table(experiment: &mut Experiment, found: &Reductions) {
    let header = row![
        "estimator",
        "mean reduction, %",
        "times Monte-Carlo's",
        "slope",
        "R",
        "R from the nominal prior"
    ];
    let rows = found.estimates.iter().map(|(name, reductions)| {
        let fit = found.fit(name);
        let nominal = correlation(&found.nominal, reductions);
        let measures = [mean(reductions), fit.ratio, fit.slope, fit.correlation, nominal];
        let mut cells = row![name];
        cells.extend(measures.map(|value| format!("{value:.2}")));
        cells
    });
    experiment.table("large", "39,744 unknowns: the error reduction on land", header, rows);
}
