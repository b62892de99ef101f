//! The problem of 39,744 unknowns: Figures 10-14.

use super::inversion::{Design, PRIOR_SD, Score, pooled, sds};
use crate::reproduce::experiment::{Experiment, trials};
use varda_core::{Real, Result};
use varda_covariance::BfgsEstimator;
use varda_report::internal::{Chart, Map, Scale};

const DESIGN: Design =
    Design { columns: 72, rows: 46, sources: None, periods: 12, days: 30, soundings: 12 * 33_822 };
const MONTHS: [&str; 12] = [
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

pub fn run<T: Real>(experiment: &mut Experiment, sd: f64) -> Result<()> {
    experiment.note("The large problem has every cell in each of 12 months, 39,744 unknowns, and three times the observation error of the weaker middle one. It has no exact answer, so 50 inversions are the reference, with their own 10% of noise.");
    let seed = experiment.seed.split(3);
    let inversion = DESIGN.build::<T>(sd, seed.split(0))?;
    let (hessian, positions) = (inversion.hessian()?, inversion.positions());
    let runs = trials(5, &|k| Ok(hessian.inversion(28, seed.split(1).split(k))?.1))?;
    let (default, own) = hessian
        .posterior(400, Some(&inversion.coordinates()?), seed.split(4))
        .map(|found| (sds(&found), found.estimated_error().unwrap_or(0.0)))?;
    let all = [
        (
            "fig10",
            "Figure 10",
            "50 Monte-Carlo inversions",
            sds(&hessian.monte_carlo(50, seed.split(2))?),
        ),
        (
            "fig11",
            "Figure 11",
            "1,800 random gradients",
            sds(&hessian.random_gradients(1800, seed.split(3))?),
        ),
        (
            "fig12",
            "Figure 12",
            "LAST_DIAG_CYC",
            sds(&BfgsEstimator::default().posterior(&hessian, &runs[0])?),
        ),
        (
            "fig13",
            "Figure 13",
            "BFGS_HYBRID of 5 inversions",
            sds(&BfgsEstimator::default().posterior(&hessian, &pooled(&runs)?)?),
        ),
        ("default", "Beyond the paper", "the default with 400 products", default),
    ];
    let reduction = |sd: f64| 100.0 * (1.0 - sd / PRIOR_SD);
    for (name, figure, method, sds) in &all {
        let months = MONTHS
            .iter()
            .zip(positions.chunks(positions.len() / 12).zip(sds.chunks(sds.len() / 12)));
        let maps = months.map(|(month, (positions, sds))| {
            Map::geographic(
                month,
                Scale::Fixed(0.0, 100.0),
                positions
                    .iter()
                    .zip(sds)
                    .map(|(at, &sd)| [5.0 * at.x - 180.0, 4.0 * at.y - 90.0, reduction(sd)]),
            )
        });
        experiment.figure(
            name,
            &format!("{figure}. The error reduction in percent, by {method}."),
            maps,
        );
    }
    let reference = &all[0].3;
    let scatter = all[1..].iter().map(|(_, _, method, sds)| {
        let points =
            reference.iter().zip(sds).step_by(41).map(|(&x, &y)| (reduction(x), reduction(y)));
        Chart::new(method, "reduction by Monte-Carlo, %", "reduction, %")
            .points("every 41st unknown", points)
            .dashed("1:1", [(0.0, 0.0), (90.0, 90.0)])
    });
    experiment.figure("fig14", "Figure 14. Each estimate against the Monte-Carlo one.", scatter);
    let [gradients, cycled, hybrid, default] =
        [1, 2, 3, 4].map(|k| Score::new(&all[k].3, reference));
    experiment.claim(
        "at 39,744 unknowns, gradients follow Monte-Carlo better than LAST_DIAG_CYC",
        "R = 0.93 and 0.60",
        &format!("R = {:.2} and {:.2}", gradients.correlation, cycled.correlation),
        "a higher R",
        gradients.correlation > cycled.correlation,
    );
    experiment.claim(
        "BFGS_HYBRID lies closer to 1:1 than LAST_DIAG_CYC",
        "Figure 14",
        &format!("slopes of {:.2} and {:.2}", hybrid.slope, cycled.slope),
        "a slope nearer 1",
        (hybrid.slope - 1.0).abs() < (cycled.slope - 1.0).abs(),
    );
    let measured = format!(
        "R = {:.2}; an RMS difference of {:.3}; its own estimate of its error is {own:.1e}",
        default.correlation, default.rms
    );
    experiment.claim(
        "the default agrees with Monte-Carlo there, to that one's noise",
        "not in the paper",
        &measured,
        "at most 0.12, where the noise is 0.10",
        default.rms <= 0.12,
    );
    Ok(())
}
