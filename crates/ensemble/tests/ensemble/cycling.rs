//! The cycle driver, the smoothers and the scores.

use crate::{kalman, moments};
use std::f64::consts::PI;
use std::ops::ControlFlow::Continue;
use varda_core::internal::vector::largest_gap;
use varda_core::{Bounds, Filter, FnModel, Gaussian, Identity, Matrix, Model, Operator, Seed};
use varda_ensemble::*;

/// Observations with an sd of 1.
fn unit(values: Vec<f64>) -> Gaussian<f64> {
    Gaussian::isotropic(values, 1.0).unwrap()
}

/// A linear operator on a position and a speed.
fn observe(rows: &[[f64; 2]]) -> Matrix<f64> {
    Matrix::from_fn(rows.len(), 2, |row, col| rows[row][col])
}

/// A position that moves at a constant speed.
fn drift() -> impl Model<f64> {
    FnModel::new(2, 1.0, |x: &mut [f64], _, dt| x[0] += dt * x[1]).unwrap()
}

fn prior() -> Matrix<f64> {
    Seed::new(1).normal_matrix(2, 12)
}

struct Outcome {
    ensemble: Matrix<f64>,
    counts: CycleCounts,
}

/// Takes the prior through `cycles` of the drift.
fn run<H: Operator<f64>>(
    cycling: &Cycling<f64>,
    filter: &mut dyn Filter<f64, H>,
    cycles: &[Cycle<f64, H>],
) -> Outcome {
    let mut ensemble = prior();
    let counts =
        cycling.run(&drift(), filter, ensemble.view_mut(), cycles, |_| Ok(Continue(()))).unwrap();
    Outcome { ensemble, counts }
}

/// One ETKF analysis, of a plausible position and an absurd speed.
fn analyze_once(cycling: Cycling<f64>) -> Outcome {
    let cycles = [Cycle::new(0.0, Identity::new(2), unit(vec![0.5, 40.0]))];
    run(&cycling, &mut EnKf::default(), &cycles)
}

#[test]
fn irregular_times_and_changing_observations_give_the_batch_answer() {
    let cycles = [
        Cycle::new(0.3, observe(&[[1.0, 0.0]]), unit(vec![1.0])),
        Cycle::forecast(1.0),
        Cycle::new(1.0, observe(&[]), unit(vec![])),
        Cycle::new(2.5, observe(&[[1.0, 0.0], [0.0, 1.0]]), unit(vec![4.0, 2.0])),
    ];

    // The same three observations, as functions of the state at time 0.
    let batch = observe(&[[1.0, 0.3], [1.0, 2.5], [0.0, 1.0]]);
    let (start, start_covariance) = kalman(moments(prior().view()), &batch, &[1.0, 4.0, 2.0]);
    let end = [start[0] + 2.5 * start[1], start[1]];

    let mut smoother = EnKs::new(EnKf::default(), 9);
    let filters: [&mut dyn Filter<f64, _>; 4] = [
        &mut EnKf::default(),
        &mut smoother,
        &mut IEnKs::new(drift()),
        &mut IEnKs::new(drift()).with_lag(3),
    ];
    for filter in filters {
        let (mean, covariance) = moments(run(&Cycling::default(), filter, &cycles).ensemble.view());
        assert!(largest_gap(&mean, &end) < 1e-10);
        assert!((covariance[(1, 1)] - start_covariance[(1, 1)]).abs() < 1e-10);
    }

    let (_, smoothed) = smoother.take_smoothed().remove(0);
    let (mean, covariance) = moments(smoothed.view());
    assert!(largest_gap(&mean, &start) < 1e-10);
    assert!(largest_gap(covariance.as_slice(), start_covariance.as_slice()) < 1e-10);
}

#[test]
fn each_inflation_gives_the_spread_that_it_promises() {
    let spread_after = |inflation| {
        let outcome = analyze_once(Cycling::default().with_inflation(inflation));
        outcome.ensemble.view().spread()[0]
    };
    let forecast = prior().view().spread()[0];
    let plain = spread_after(Inflation::Multiplicative(1.0));

    let multiplied = spread_after(Inflation::Multiplicative(1.5));
    assert!((multiplied - 1.5 * plain).abs() < 1e-12);

    let relaxed = spread_after(Inflation::RelaxToPriorSpread(0.5));
    assert!((relaxed - 0.5 * (plain + forecast)).abs() < 1e-12);

    let noise = Gaussian::isotropic(vec![0.0; 2], 100.0).unwrap();
    assert!((50.0..150.0).contains(&spread_after(Inflation::Additive(noise))));
}

#[test]
fn bounds_hold_every_member() {
    let bounds = Bounds::new(vec![-3.0; 2], vec![3.0; 2]).unwrap();
    let outcome = analyze_once(Cycling::default().with_bounds(bounds));
    assert_eq!(outcome.ensemble.view().row(1), [3.0; 12]);
}

#[test]
fn a_gross_error_takes_no_part_in_the_analysis() {
    let Outcome { ensemble, counts } = analyze_once(Cycling::default().with_gross_error_check(4.0));
    let (from_position, _) = kalman(moments(prior().view()), &observe(&[[1.0, 0.0]]), &[0.5]);
    assert_eq!(counts.rejected, 1);
    assert!(largest_gap(&ensemble.view().mean(), &from_position) < 1e-10);
}

#[test]
fn the_scores_of_a_consistent_filter_have_their_expected_values() {
    // The truth is drawn anew in each cycle, so the analysis is N(y/2, 1/2) every time.
    let still = FnModel::new(1, 1.0, |_: &mut [f64], _, _| ()).unwrap();
    let mut stream = Seed::new(1).stream();
    let mut scores = Scores::default();
    for cycle in 0..3000 {
        let truth: f64 = stream.normal();
        let reading = truth + stream.normal::<f64>();
        let cycles = [Cycle::new(0.0, Identity::new(1), unit(vec![reading]))];

        // The two sizes take the two ways to the CRPS.
        let members = if cycle % 2 == 0 { 60 } else { 70 };
        let mut ensemble = Seed::new(2).split(cycle).normal_matrix(1, members);
        Cycling::default()
            .run(&still, &mut EnKf::default(), ensemble.view_mut(), &cycles, |step| {
                scores.record(step, Some(&[truth])).map(Continue)
            })
            .unwrap();
    }

    let sd = 0.5f64.sqrt();
    for (name, found, expected) in [
        ("RMSE", scores.rmse(), sd * (2.0 / PI).sqrt()),
        ("spread", scores.spread(), sd),
        ("CRPS", scores.crps(), sd / PI.sqrt()),
        ("χ²", scores.innovation_chi_square(), 1.0),
        ("Desroziers' sd", scores.desroziers_sd(), 1.0),
    ] {
        assert!((found.unwrap() / expected - 1.0).abs() < 0.06, "{name} is {found:?}");
    }
    for ranks in scores.rank_histogram()[..60].chunks(15) {
        assert!((590..780).contains(&ranks.iter().sum::<usize>()));
    }
}

#[test]
fn a_failed_member_is_replaced_and_a_divergence_names_its_cycle() {
    // One member fails at once, and all do in the third cycle.
    let fragile = FnModel::new(1, 1.0, |x: &mut [f64], time, _| {
        if x[0] > 5.0 || time >= 2.0 {
            x[0] = f64::NAN;
        }
    })
    .unwrap();
    let cycles = [1.0, 2.0, 3.0].map(Cycle::<f64, Identity>::forecast);
    let run_first = |count: usize| {
        let mut ensemble = Matrix::from_vec(vec![0.0, 1.0, 9.0], 1, 3).unwrap();
        let mut filter = EnKf::default();
        let cycles = &cycles[..count];
        Cycling::default()
            .run(&fragile, &mut filter, ensemble.view_mut(), cycles, |_| Ok(Continue(())))
    };

    assert_eq!(run_first(2).unwrap().failed_runs, 1);
    let message = run_first(3).unwrap_err().to_string();
    assert!(message.contains("diverged") && message.contains("cycle 3"), "{message}");
}
