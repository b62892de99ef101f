//! Each model against its equations, and each adjoint against its tangent.

mod tracer;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::simd::Level;
use varda_core::internal::vector::{cast, largest_gap, scale};
use varda_core::{
    AdjointModel, Differentiable, Identity, LinearOperator, Matrix, Model, Operator, Real,
    Schedule, Seed, Window, check,
};
use varda_models::*;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 16,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Lorenz-96 rings within one tile, of a few tiles, and of several arcs.
fn ring_sizes() -> impl Strategy<Value = usize> {
    prop_oneof![2 => 4usize..50, 2 => 270usize..620, 1 => 3456usize..7000]
}

/// `reach` is the size of the largest change that the Taylor test tries.
fn operator_holds<T: Real>(operator: &dyn Differentiable<T>, x: &[T], reach: f64, seed: u64) {
    let dot = check::dot_product(operator, x, seed).unwrap();
    assert!(dot.passed(), "{dot:?}");

    let mut direction = Seed::new(seed).split(9).stream().normals::<T>(x.len());
    scale(&mut direction, T::of(reach));
    let taylor = check::taylor(operator, x, &direction).unwrap();
    assert!(taylor.passed(), "{taylor:?}");
}

fn model_holds<T: Real>(model: impl AdjointModel<T>, x: &[T], reach: f64, seed: u64) {
    let schedule = Schedule::at(0.0, vec![0.03, 0.1, 0.245]).unwrap();
    let window = Window::new(model, schedule, Identity::new(x.len())).unwrap();
    operator_holds(&window, x, reach, seed);
}

/// Seven sources over two periods, with a sounding of a random cell at each step.
fn tracer<T: Real>(grid: Transport, seed: u64) -> Tracer<T> {
    let mut stream = Seed::new(seed).stream();
    let cells = stream.choose(7, grid.cells());
    let sources = cells.into_iter().map(|cell| (cell, T::of(1.0 + cell as f64 / 10.0))).collect();
    let soundings: Vec<_> =
        (0..50).map(|step| Sounding::new(step, stream.choose(1, grid.cells())[0])).collect();
    Tracer::new(grid, sources, 2, 25, &soundings).unwrap()
}

fn adjoints_hold<T: Real>(seed: u64, size: usize) {
    let draw = |count: usize| Seed::new(seed).stream().normals::<T>(count);
    for level in Level::all() {
        let model = Lorenz96::new(size).unwrap().with_level(level);
        model_holds(model, &draw(size), 1.0, seed);
        model_holds(model.with_unknown_forcing(), &draw(size + 1), 1.0, seed);

        let grid = Transport::new(9, 5).unwrap().with_lifetime(16.0).unwrap();
        operator_holds(&tracer(grid, seed).with_level(level), &draw(14), 1.0, seed);
    }

    model_holds(Lorenz63::default(), &draw(3), 1.0, seed);
    model_holds(Pendulum::new(2.0).unwrap(), &draw(2), 1.0, seed);
    model_holds(Pendulum::unknown_frequency().with_damping(0.3).unwrap(), &draw(3), 1.0, seed);
    let burgers = Burgers::new(41, 0.02).unwrap();
    model_holds(burgers, &burgers.front::<T>(0.3, (seed % 100) as f64 / 100.0), 0.3, seed);

    let away_from_the_jump: Vec<T> = draw(6).into_iter().map(|x| x + x.signum()).collect();
    let responses =
        [Response::Linear, Response::Power(3), Response::SwitchedPower(2), Response::Steepening(5)];
    for response in responses {
        let operator = Pointwise::new(6, vec![4, 0, 4], response).unwrap();
        operator_holds(&operator, &away_from_the_jump, 0.5, seed);
    }
}

/// Lorenz-96 straight from its equation.
fn reference(mut x: Vec<f64>, steps: usize) -> Vec<f64> {
    let n = x.len();
    // The slope at x + h·k.
    let slope = |x: &[f64], k: &[f64], h: f64| -> Vec<f64> {
        let at = |i: usize| x[i % n] + h * k[i % n];
        (n..2 * n).map(|i| (at(i + 1) - at(i - 2)) * at(i - 1) - at(i) + 8.0).collect()
    };
    for _ in 0..steps {
        let a = slope(&x, &x, 0.0);
        let b = slope(&x, &a, 0.005);
        let c = slope(&x, &b, 0.005);
        let d = slope(&x, &c, 0.01);
        for i in 0..n {
            x[i] += (a[i] + 2.0 * b[i] + 2.0 * c[i] + d[i]) / 600.0;
        }
    }
    x
}

fn lorenz96_holds<T: Real>(seed: u64, size: usize, members: usize) {
    let start = Seed::new(seed).normal_matrix::<T>(size, members);
    let expected: Vec<f64> =
        start.columns().flat_map(|member| reference(cast(member), 20)).collect();
    for level in Level::all() {
        let model = Lorenz96::new(size).unwrap().with_level(level);
        let mut together = start.clone();
        model.advance_many(together.view_mut(), 0.0, 0.2).unwrap();
        let mut alone = start.clone();
        for member in alone.columns_mut() {
            model.advance(member, 0.0, 0.2).unwrap();
        }

        for found in [together, alone] {
            let gap = largest_gap(&cast(found.as_slice()), &expected);
            assert!(gap < 200.0 * T::epsilon().as_f64(), "{level:?}");
        }
    }
}

/// The tracer in all the cells, after 60 steps of a source of 0.5 in one.
fn mass<T: Real>(grid: Transport, cell: usize) -> f64 {
    let everywhere: Vec<_> = (0..grid.cells()).map(|cell| Sounding::new(59, cell)).collect();
    let tracer = Tracer::new(grid, vec![(cell, T::of(0.5))], 1, 60, &everywhere).unwrap();
    let mut field = vec![T::zero(); grid.cells()];
    tracer.apply(&[T::one()], &mut field).unwrap();
    assert!(field.iter().all(|&value| value >= T::zero()));
    field.into_iter().sum::<T>().as_f64()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_adjoint_passes_both_tests(seed: u64, size in ring_sizes()) {
        adjoints_hold::<f32>(seed, size);
        adjoints_hold::<f64>(seed, size);
    }

    #[test]
    fn every_simd_path_of_lorenz96_equals_the_equation(
        seed: u64,
        size in ring_sizes(),
        members in 1usize..20,
    ) {
        lorenz96_holds::<f32>(seed, size, members);
        lorenz96_holds::<f64>(seed, size, members);
    }

    #[test]
    fn transport_without_decay_conserves_mass(seed: u64, columns in 2usize..12, rows in 2usize..9) {
        let grid = Transport::new(columns, rows).unwrap();
        let cell = seed as usize % (columns * rows);
        prop_assert!((mass::<f64>(grid, cell) - 30.0).abs() < 1e-11);
        prop_assert!((mass::<f32>(grid, cell) - 30.0).abs() < 1e-3);
    }
}

#[test]
fn every_simd_path_of_the_tracer_equals_the_scalar_one() {
    let jacobian = |level| {
        tracer::<f64>(Transport::new(9, 5).unwrap(), 1).with_level(level).to_matrix().unwrap()
    };
    let scalar = jacobian(Level::SCALAR);
    for level in Level::all() {
        assert!(largest_gap(jacobian(level).as_slice(), scalar.as_slice()) < 1e-13, "{level:?}");
    }
}

#[test]
fn burgers_follows_the_travelling_wave() {
    let model = Burgers::new(81, 0.02).unwrap();
    let mut state: Vec<f64> = model.front(0.3, 0.0);
    model.advance(&mut state, 0.0, 0.5).unwrap();
    assert!(largest_gap(&state, &model.front(0.3, 0.5)) < 5e-3);
}

#[test]
fn a_small_swing_is_harmonic() {
    let mut swing = [1e-4, 0.0];
    Pendulum::new(2.0).unwrap().advance(&mut swing, 0.0, 1.0).unwrap();
    assert!((swing[0] / 1e-4 - 2f64.cos()).abs() < 2e-4);
}

#[test]
fn lorenz63_keeps_its_fixed_point() {
    let mut fixed = [72f64.sqrt(), 72f64.sqrt(), 27.0];
    Lorenz63::default().advance(&mut fixed, 0.0, 1.0).unwrap();
    assert!((fixed[2] - 27.0).abs() < 1e-10);
}

#[test]
fn an_unstable_step_is_refused() {
    let error = Burgers::new(81, 0.02).unwrap().with_time_step(1.0 / 80.0).unwrap_err();
    assert!(error.cause().contains("unstable"));
}

#[test]
fn a_member_that_blows_up_is_counted() {
    let sizes = [1.0, 1e9, 1.0];
    let mut members = Matrix::from_fn(8, 3, |row, member| row as f64 * sizes[member]);
    let failures = Lorenz96::new(8).unwrap().advance_many(members.view_mut(), 0.0, 0.5).unwrap();
    assert_eq!(failures.iter().map(|(member, _)| member).collect::<Vec<_>>(), [1]);
}
