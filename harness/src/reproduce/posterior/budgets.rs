//! Beyond the paper: each estimator's error against its cost, where the exact answer is known.

use super::inversion::{Design, Inversion, Score, pooled, sds};
use crate::reproduce::experiment::{Experiment, trials};
use varda_core::internal::stats::median;
use varda_core::{Real, Result, Seed};
use varda_covariance::{BfgsEstimator, Hessian, Posterior};
use varda_report::internal::Chart;

const MIDDLE: Design =
    Design { columns: 72, rows: 46, sources: None, periods: 1, days: 10, soundings: 11_280 };

type Estimator<'a, T> = &'a (dyn Fn(&Hessian<T>, usize) -> Result<Posterior<T>> + Sync);

fn chart<T: Real>(
    title: &str,
    inversion: &Inversion<T>,
    exact: &[f64],
    budgets: &[usize],
    seed: Seed,
) -> Result<Chart> {
    let coordinates = inversion.coordinates()?;
    let hybrid = |hessian: &Hessian<T>, budget: usize| {
        let runs = (0..budget.div_ceil(64))
            .map(|k| Ok(hessian.inversion(budget.min(64) / 2, seed.split(k))?.1))
            .collect::<Result<Vec<_>>>()?;
        BfgsEstimator::default().posterior(hessian, &pooled(&runs)?)
    };
    let estimators: [(&str, Estimator<T>); 6] = [
        ("lattice probes", &|hessian, budget| hessian.lattice_probes(&coordinates, budget, seed)),
        ("random probes", &|hessian, budget| hessian.random_probes(budget, seed)),
        ("random gradients", &|hessian, budget| hessian.random_gradients(budget, seed)),
        ("Lanczos", &|hessian, budget| hessian.lanczos(budget, seed)),
        ("BFGS_HYBRID", &hybrid),
        ("Monte-Carlo", &|hessian, budget| hessian.monte_carlo((budget / 8).max(2), seed)),
    ];
    let points = trials(estimators.len() * budgets.len(), &|k| {
        let hessian = inversion.hessian()?;
        let error = Score::new(
            &sds(&estimators[k / budgets.len()].1(&hessian, budgets[k % budgets.len()])?),
            exact,
        )
        .rms;
        Ok((hessian.products() as f64, error))
    })?;
    let chart = Chart::new(title, "Hessian products or gradients", "RMS relative error of the sd")
        .log_x()
        .log_y();
    Ok(estimators
        .iter()
        .zip(points.chunks(budgets.len()))
        .fold(chart, |chart, (estimator, points)| chart.line(estimator.0, points.to_vec())))
}

/// The default's error, and what it says of its own.
fn default<T: Real>(
    inversion: &Inversion<T>,
    exact: &Posterior<T>,
    budget: usize,
    seed: Seed,
) -> Result<(f64, f64)> {
    let posterior =
        inversion.hessian()?.posterior(budget, Some(&inversion.coordinates()?), seed)?;
    Ok((Score::new(&sds(&posterior), &sds(exact)).rms, posterior.estimated_error().unwrap_or(0.0)))
}

pub fn small<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let seed = experiment.seed.split(1);
    let all = trials(experiment.size(5, 1), &|trial| {
        super::small::DESIGN.calibrated::<T>(0.6, 1.0, seed.split(trial))
    })?;
    let errors = trials(all.len(), &|trial| default(&all[trial].0, &all[trial].1, 100, seed))?;
    let (error, own) =
        (median(errors.iter().map(|pair| pair.0)), median(errors.iter().map(|pair| pair.1)));
    experiment.claim(
        "the default beats 50 inversions with 100 products, at 200 unknowns",
        "not in the paper",
        &format!("an RMS error of {error:.1e}; its own estimate is {own:.1e}"),
        "at most 0.07",
        error <= 0.07,
    );
    if experiment.quick {
        return Ok(());
    }
    let chart = chart("200 unknowns", &all[0].0, &sds(&all[0].1), &[16, 32, 64, 100, 150], seed)?;
    experiment.figure("budget-200", "Beyond the paper. The error against the cost.", [chart]);
    Ok(())
}

/// Returns the observation error of the weaker signal.
pub fn middle<T: Real>(experiment: &mut Experiment) -> Result<f64> {
    let (seed, mut charts, mut errors) = (experiment.seed.split(2), Vec::new(), Vec::new());
    for (share, guess) in [(0.9, 1.5), (0.6, 0.3)] {
        let (inversion, exact) = MIDDLE.calibrated::<T>(share, guess, seed.split(0))?;
        let (error, own) = default(&inversion, &exact, 400, seed)?;
        let claim = format!(
            "and with 400 products at 3,312 unknowns, where the median sd is {share} of the prior's"
        );
        experiment.claim(
            &claim,
            "not in the paper",
            &format!("an RMS error of {error:.1e}; its own estimate is {own:.1e}"),
            "at most 0.05",
            error <= 0.05,
        );
        charts.push(chart(
            &format!("3,312 unknowns, median sd {share} of the prior's"),
            &inversion,
            &sds(&exact),
            &[48, 128, 400],
            seed,
        )?);
        errors.push(inversion.sd);
    }
    experiment.figure(
        "budget-3312",
        "Beyond the paper. Every cell is a source, with 11,280 soundings in 10 days.",
        charts,
    );
    Ok(errors[0])
}
