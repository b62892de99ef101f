//! What every form promises: the limit of runs, and a true reason for stopping.

use super::*;
use std::sync::atomic::{AtomicUsize, Ordering};
use varda_core::internal::vector::largest_gap;
use varda_core::{Bounds, FnOperator, Solver, Stop};
use varda_ensemble::{Centre, EnVar, ErrorBars, LocalEnVar, Penalty, Update};
use varda_optim::Stopping;

#[test]
fn no_form_exceeds_its_limit_of_runs() {
    let (chaotic, _) = lorenz::<f64>(12, 30, 1);
    let count = AtomicUsize::new(0);
    let flaky = FnOperator::new(12, 360, |x: &[f64], y: &mut [f64]| {
        count.fetch_add(1, Ordering::Relaxed);
        chaotic.operator().apply(x, y).unwrap();
        if x != [0.0; 12] && Seed::new(y[0].to_bits()).stream().uniform::<f64>() < 0.1 {
            y[0] = f64::NAN;
        }
    });
    let plain = chaotic.with_data(&flaky, chaotic.observations().clone()).unwrap();
    let bounds = Bounds::new(vec![0.0; 12], vec![5.0; 12]).unwrap();
    let bounded = plain.clone().with_bounds(bounds).unwrap();
    let ring = Position::along_line(12);

    for limit in (1..100).step_by(3) {
        let stopping = Stopping::default().with_max_runs(limit);
        let few = EnVar::new(5).with_stopping(stopping);
        let local = LocalEnVar::new(few, Geometry::Ring(12.0), ring.clone(), ring.repeat(30), 4.0);
        let forms: [&dyn Solver<f64, _>; 8] = [
            &few,
            &EnVar::default().with_stopping(stopping),
            &few.with_error_bars(ErrorBars::Hessian),
            &few.with_update(Update::Resampled),
            &few.with_update(Update::Resampled).with_penalty(Penalty::Constant(1e-12)),
            &few.with_centre(Centre::Members),
            &local.unwrap(),
            &EnVar::one_shot(5).with_stopping(stopping),
        ];
        for (form, method) in forms.iter().enumerate() {
            // The last form takes no bounds.
            for problem in [&plain, &bounded].into_iter().take(if form == 7 { 1 } else { 2 }) {
                count.store(0, Ordering::Relaxed);
                let found = method.solve(problem).unwrap();
                assert_eq!(found.runs(), count.load(Ordering::Relaxed));
                assert!(found.runs() <= limit, "form {form}: {} of {limit}", found.runs());
            }
        }
    }
}

#[test]
fn a_fit_that_the_limit_ends_still_has_error_bars() {
    let problem = linear(30, white(20), 2);
    let limited = EnVar::default().with_stopping(Stopping::default().with_max_runs(30));
    let found = limited.solve(&problem).unwrap();
    assert_eq!(found.stop(), Stop::RunLimit);
    assert!(largest_gap(&sds(&found), &Kalman::of(&problem).sd()) < 1e-6);
}

#[test]
fn members_that_depend_on_each_other_converge_at_the_minimum() {
    let curved = FnOperator::new(3, 8, |x: &[f64], y: &mut [f64]| {
        for (time, y) in y.iter_mut().enumerate() {
            *y = x[0] * (-0.2 * x[1] * time as f64).exp() + x[2].sin();
        }
    });
    let problem = twin(curved, &[2.0, 1.0, 0.3], 0.1, 3).with_prior(white(3)).unwrap();
    let exact = EnVar::default().solve(&problem).unwrap();

    for members in [3, 4, 10] {
        for centre in [Centre::Members, Centre::Estimate] {
            for update in [Update::Guided, Update::Resampled] {
                let method = EnVar::new(members).with_centre(centre).with_update(update);
                let found = method.solve(&problem).unwrap();
                assert_eq!(found.stop(), Stop::Converged, "{method:?}");
                assert!(distance(found.mean(), exact.mean(), &sds(&exact)) < 1e-3, "{method:?}");
            }
        }
    }
}
