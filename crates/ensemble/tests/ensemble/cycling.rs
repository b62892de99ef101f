use crate::{kalman, moments};
use std::ops::ControlFlow::Continue;
use varda_core::internal::vector::largest_gap;
use varda_core::{
    Bounds, Filter, FnModel, Gaussian, Identity, Matrix, Model, Operator, Schedule, Seed,
};
use varda_ensemble::*;

fn unit(values: Vec<f64>) -> Gaussian<f64> {
    Gaussian::isotropic(values, 1.0).unwrap()
}

/// A position that moves at a constant speed.
fn drift() -> impl Model<f64> {
    FnModel::new(2, 1.0, |x: &mut [f64], _, dt| x[0] += dt * x[1]).unwrap()
}

fn run<H: Operator<f64>>(
    cycling: &Cycling<f64>,
    filter: &mut dyn Filter<f64, H>,
    cycles: &[Cycle<f64, H>],
) -> (Matrix<f64>, CycleCounts) {
    let mut ensemble = Seed::new(1).normal_matrix(2, 12);
    let counts =
        cycling.run(&drift(), filter, ensemble.view_mut(), cycles, |_| Ok(Continue(()))).unwrap();
    (ensemble, counts)
}

#[test]
fn irregular_times_and_changing_observations_give_the_batch_answer() {
    let rows =
        |entries: &[f64]| Matrix::from_fn(entries.len() / 2, 2, |row, col| entries[2 * row + col]);
    let cycles = [
        Cycle::new(0.3, rows(&[1.0, 0.0]), unit(vec![1.0])),
        Cycle::forecast(1.0),
        Cycle::new(1.0, rows(&[]), unit(vec![])),
        Cycle::new(2.5, rows(&[1.0, 0.0, 0.0, 1.0]), unit(vec![4.0, 2.0])),
    ];
    let (start, covariance) = kalman(
        moments(Seed::new(1).normal_matrix::<f64>(2, 12).view()),
        &rows(&[1.0, 0.3, 1.0, 2.5, 0.0, 1.0]),
        &[1.0, 4.0, 2.0],
    );
    let mut smoother = EnKs::new(EnKf::default(), 9);
    for filter in [
        &mut EnKf::default() as &mut dyn Filter<f64, _>,
        &mut smoother,
        &mut IEnKs::new(drift()),
        &mut IEnKs::new(drift()).with_lag(3),
    ] {
        let end = moments(run(&Cycling::default(), filter, &cycles).0.view());
        assert!(
            largest_gap(
                &[end.0[0], end.0[1], end.1[(1, 1)]],
                &[start[0] + 2.5 * start[1], start[1], covariance[(1, 1)]]
            ) < 1e-10
        );
    }
    let smoothed = moments(smoother.take_smoothed()[0].1.view());
    assert!(
        largest_gap(&smoothed.0, &start) < 1e-10
            && largest_gap(smoothed.1.as_slice(), covariance.as_slice()) < 1e-10
    );
}

#[test]
fn inflations_bounds_and_the_gross_error_check_do_what_they_say() {
    let cycles = [Cycle::new(0.0, Identity::new(2), unit(vec![0.5, 40.0]))];
    let with = |cycling: Cycling<f64>| run(&cycling, &mut EnKf::default(), &cycles);
    let spread =
        |inflation| with(Cycling::default().with_inflation(inflation)).0.view().spread()[0];
    let (prior, plain) =
        (Seed::new(1).normal_matrix::<f64>(2, 12), spread(Inflation::Multiplicative(1.0)));
    assert!((spread(Inflation::Multiplicative(1.5)) - 1.5 * plain).abs() < 1e-12);
    assert!(
        (spread(Inflation::RelaxToPriorSpread(0.5)) - 0.5 * (plain + prior.view().spread()[0]))
            .abs()
            < 1e-12
    );
    assert!(
        (50.0..150.0).contains(&spread(Inflation::Additive(
            Gaussian::isotropic(vec![0.0; 2], 100.0).unwrap()
        )))
    );
    assert_eq!(
        with(Cycling::default().with_bounds(Bounds::new(vec![-3.0; 2], vec![3.0; 2]).unwrap()))
            .0
            .view()
            .row(1),
        [3.0; 12]
    );
    let (screened, counts) = with(Cycling::default().with_gross_error_check(4.0));
    let first_alone =
        kalman(moments(prior.view()), &Matrix::from_vec(vec![1.0, 0.0], 1, 2).unwrap(), &[0.5]);
    assert!(counts.rejected == 1 && largest_gap(&screened.view().mean(), &first_alone.0) < 1e-10);
}

#[test]
fn the_scores_of_a_consistent_filter_have_their_expected_values() {
    // The truth is drawn anew in each cycle, so the analysis is N(y/2, 1/2) every time.
    let (mut stream, mut scores) = (Seed::new(1).stream(), Scores::default());
    for (cycle, members) in (0..3000).map(|cycle| (cycle, if cycle % 2 == 0 { 60 } else { 70 })) {
        let (truth, mut ensemble) =
            ([stream.normal::<f64>()], Seed::new(2).split(cycle).normal_matrix(1, members));
        let (still, cycles) = (
            FnModel::new(1, 1.0, |_: &mut [f64], _, _| ()).unwrap(),
            [Cycle::new(0.0, Identity::new(1), unit(vec![truth[0] + stream.normal::<f64>()]))],
        );
        Cycling::default()
            .run(&still, &mut EnKf::default(), ensemble.view_mut(), &cycles, |step| {
                scores.record(step, Some(&truth)).map(Continue)
            })
            .unwrap();
    }
    let (sd, pi) = (0.5f64.sqrt(), std::f64::consts::PI);
    let found = [
        scores.rmse(),
        scores.spread(),
        scores.crps(),
        scores.innovation_chi_square(),
        scores.desroziers_sd(),
    ]
    .map(Option::unwrap);
    assert!(
        found
            .iter()
            .zip([sd * (2.0 / pi).sqrt(), sd, sd / pi.sqrt(), 1.0, 1.0])
            .all(|(found, expected)| (found / expected - 1.0).abs() < 0.06),
        "{found:?}"
    );
    assert!(
        scores.rank_histogram()[..60]
            .chunks(15)
            .all(|part| (590..780).contains(&part.iter().sum::<usize>()))
    );
}

#[test]
fn a_failed_member_is_replaced_and_a_divergence_names_its_cycle() {
    let fragile = FnModel::new(1, 1.0, |x: &mut [f64], time, _| {
        x[0] = if x[0] > 5.0 || time >= 2.0 { f64::NAN } else { x[0] }
    })
    .unwrap();
    let twin = Twin::new(&drift(), &[0.0; 2], &Schedule::every(1.0, 3).unwrap(), 1, |_| {
        Ok(None::<(Identity, _)>)
    })
    .unwrap();
    let run = |count: usize| {
        Cycling::default().run(
            &fragile,
            &mut EnKf::default(),
            Matrix::from_vec(vec![0.0, 1.0, 9.0], 1, 3).unwrap().view_mut(),
            &twin.cycles()[..count],
            |_| Ok(Continue(())),
        )
    };
    assert_eq!(run(2).unwrap().failed_runs, 1);
    assert!(run(3).is_err_and(
        |error| error.to_string().contains("diverged") && error.to_string().contains("cycle 3")
    ));
}
