//! Twin experiments on nonlinear models.

use varda_core::*;
use varda_models::{Lorenz96, Pendulum, Pointwise, Response};
use varda_variational::FourDVar;

/// The forcing of Lorenz-96, estimated with the state from a start that is 20% too low.
fn estimated_forcing<T: Real>() -> f64 {
    let model = Lorenz96::new(12).unwrap().with_unknown_forcing();
    let truth = model.spun_up::<T>(1).unwrap();
    let state_only = Matrix::from_fn(12, 13, |row, col| T::of(f64::from(row == col)));
    let window = Window::new(model, Schedule::every(0.05, 8).unwrap(), state_only).unwrap();

    let mut seen = vec![T::zero(); 96];
    window.apply(&truth, &mut seen).unwrap();
    let observations = Gaussian::isotropic(seen, T::of(0.1)).unwrap();
    let start = truth.iter().map(|&x| x * T::of(0.8)).collect();
    let problem = Problem::new(window, observations).unwrap().with_start(start).unwrap();

    FourDVar::default().solve(&problem).unwrap().mean()[12].as_f64()
}

#[test]
fn a_parameter_is_recovered_with_the_state_in_both_precisions() {
    assert!((estimated_forcing::<f64>() - 8.0).abs() < 1e-9);
    assert!((estimated_forcing::<f32>() - 8.0).abs() < 1e-3);
}

#[test]
fn window_growth_steps_in_only_where_the_direct_fit_ends_badly() {
    let angle = Pointwise::new(3, vec![0], Response::Linear).unwrap();
    let schedule = Schedule::every(0.25, 120).unwrap();
    let window = Window::new(Pendulum::unknown_frequency(), schedule, angle).unwrap();
    let mut seen = vec![0.0f64; 120];
    window.apply(&[0.5, 0.0, 2.0], &mut seen).unwrap();

    let problem = Problem::new(window, Gaussian::isotropic(seen, 0.01).unwrap()).unwrap();
    let from_frequency = |frequency: f64| {
        let prior = Gaussian::isotropic(vec![0.5, 0.0, frequency], 1.0).unwrap();
        problem.clone().with_prior(prior).unwrap()
    };
    let direct = FourDVar::default();
    let growth = WindowGrowth::new(direct).with_fallback_above(240.0);

    let near = from_frequency(2.01);
    assert_eq!(direct.solve(&near).unwrap(), growth.solve(&near).unwrap());

    let far = from_frequency(2.5);
    let trapped = direct.solve(&far).unwrap();
    let grown = growth.solve(&far).unwrap();
    assert!(trapped.cost() > 240.0);
    assert!((grown.mean()[2] - 2.0).abs() < 1e-3);
    assert!(grown.runs() > trapped.runs());
}

#[test]
fn the_gradient_of_a_long_ring_has_the_same_bits_on_any_number_of_threads() {
    let model = Lorenz96::new(9000).unwrap().with_unknown_forcing();
    let schedule = Schedule::every(0.05, 4).unwrap();
    let window = Window::new(model, schedule, Identity::new(9001)).unwrap();
    let start = Seed::new(1).stream().normals::<f64>(9001);

    let gradient_on = |threads: usize| {
        let mut outputs = vec![0.0; 4 * 9001];
        let mut gradient = vec![0.0; 9001];
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            let jacobian = window.linearize(&start, &mut outputs).unwrap();
            jacobian.adjoint(&outputs, &mut gradient).unwrap();
        });
        gradient
    };
    assert!(gradient_on(1) == gradient_on(2));
    assert!(gradient_on(1) == gradient_on(3));
}
