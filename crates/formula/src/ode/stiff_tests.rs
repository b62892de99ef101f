//! The derivatives along the stiff path. These tests lie inside the crate to see that it is taken.

use super::Ode;
use crate::{Formula, Scope};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::vector::{cast, dot, largest_gap, norm};
use varda_core::{Differentiable, Identity, Matrix, Real, Schedule, Seed, Window, check};

const TIMES: usize = 3;
const INTERVAL: f64 = 0.4;

/// Equations in `fast` and `slow`, with the parameter `k` and the constant `rate`.
fn ode(fast: &str, slow: &str, rate: f64) -> Ode {
    let equations = [("fast", fast), ("slow", slow)];
    let equations = equations.map(|(name, text)| (name, Formula::parse(text).unwrap()));
    Ode::new(&equations, &["k"], &[], &Scope::default().with("rate", Formula::number(rate)))
        .unwrap()
}

/// `fast` relaxes at `rate` to a curve that moves with `slow` and with the time.
fn relaxation(rate: f64) -> Ode {
    ode("-rate * (fast + fast^3 - k * slow^2 - sin(t))", "-k * fast * slow", rate)
}

fn window<T: Real>(ode: &Ode) -> impl Differentiable<T> {
    Window::new(ode.clone(), Schedule::every(INTERVAL, TIMES).unwrap(), Identity::new(3)).unwrap()
}

/// ⟨M·u, w⟩ = ⟨u, Mᵀ·w⟩ for every pair of columns of two blocks.
fn blocks_are_transposes<T: Real>(operator: &dyn Differentiable<T>, x: &[T], seed: u64) {
    let outputs = operator.shape().outputs;
    let linear = operator.linearize(x, &mut vec![T::zero(); outputs]).unwrap();
    let inputs = Seed::new(seed).split(0).normal_matrix::<T>(x.len(), 5);
    let weights = Seed::new(seed).split(1).normal_matrix::<T>(outputs, 4);
    let mut forward = Matrix::zeros(outputs, 5);
    let mut back = Matrix::zeros(x.len(), 4);
    linear.tangent_many(inputs.view(), forward.view_mut()).unwrap();
    linear.adjoint_many(weights.view(), back.view_mut()).unwrap();

    for (u, tangent) in inputs.columns().zip(forward.columns()) {
        for (w, adjoint) in weights.columns().zip(back.columns()) {
            let size = norm(tangent) * norm(w) + norm(u) * norm(adjoint);
            let gap = (dot(tangent, w) - dot(u, adjoint)).abs();
            assert!(gap < T::of(20.0) * T::epsilon() * size, "{gap} in {size}");
        }
    }
}

fn derivatives_hold<T: Real>(rate: f64, start: [f64; 3], seed: u64) {
    let model = relaxation(rate);
    let operator = window::<T>(&model);
    let x: Vec<T> = cast(&start);

    let identity = check::dot_product(&operator, &x, seed).unwrap();
    assert!(identity.passed(), "{identity:?}");
    blocks_are_transposes(&operator, &x, seed);
    // An order shows that the remainder stood above the noise, where a wrong tangent would show.
    let taylor = check::taylor(&operator, &x, &cast(&[0.3, 0.4, -0.3])).unwrap();
    assert!(taylor.order.is_some() && taylor.passed(), "{taylor:?}");

    assert!(model.plain.has_taken_a_stiff_step() && model.sensitive.has_taken_a_stiff_step());
}

/// With slow′ = −k·slow and fast′ = −rate·(fast − slow), once the transient has gone,
/// slow = s₀·exp(−k·t) and fast = slow·rate/(rate − k).
fn tangent_is_exact<T: Real>(rate: f64, start: [f64; 3]) {
    let model = ode("-rate * (fast - slow)", "-k * slow", rate);
    let operator = window::<T>(&model);
    let linear = operator.linearize(&cast(&start), &mut [T::zero(); 3 * TIMES]).unwrap();
    let found: Vec<f64> = cast(linear.to_matrix().unwrap().as_slice());
    assert!(model.sensitive.has_taken_a_stiff_step());

    let [_, slow_start, k] = start;
    let lag = rate / (rate - k);
    let exact = Matrix::from_fn(3 * TIMES, 3, |row, col| {
        let time = INTERVAL * (1 + row / 3) as f64;
        let decay = (-k * time).exp();
        let slow = slow_start * decay;
        let by_fast_slow_and_k = [
            [0.0, lag * decay, lag * slow * (1.0 / (rate - k) - time)],
            [0.0, decay, -time * slow],
            [0.0, 0.0, 1.0],
        ];
        by_fast_slow_and_k[row % 3][col]
    });
    // Sensitivities are integrated to a tolerance of 1e-6.
    let gap = largest_gap(&found, exact.as_slice());
    assert!(gap < 2e-6, "{gap:e}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_stiff_path_passes_the_adjoint_and_taylor_tests(
        digits in 4.0..9.0,
        start in prop::array::uniform3(0.5..1.5),
        seed: u64,
    ) {
        derivatives_hold::<f32>(10f64.powf(digits), start, seed);
        derivatives_hold::<f64>(10f64.powf(digits), start, seed);
    }

    #[test]
    fn the_stiff_tangent_equals_a_closed_form(
        digits in 4.0..9.0,
        start in prop::array::uniform3(0.5..1.5),
    ) {
        tangent_is_exact::<f32>(10f64.powf(digits), start);
        tangent_is_exact::<f64>(10f64.powf(digits), start);
    }
}

#[test]
fn the_same_equations_at_a_mild_rate_stay_explicit() {
    let model = relaxation(2.0);
    check::taylor(&window::<f64>(&model), &[1.0; 3], &[0.3, 0.4, -0.3]).unwrap();
    assert!(!model.plain.has_taken_a_stiff_step() && !model.sensitive.has_taken_a_stiff_step());
}
