//! Each model against its equations, and each adjoint against its tangent.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::simd::Level;
use varda_core::internal::vector::{cast, largest_gap};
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

fn operator_holds<T: Real>(operator: &dyn Differentiable<T>, x: &[T], reach: f64, seed: u64) {
    let direction: Vec<T> = Seed::new(seed)
        .split(9)
        .stream()
        .normals::<T>(x.len())
        .into_iter()
        .map(|step| step * T::of(reach))
        .collect();
    let (dot, taylor) = (
        check::dot_product(operator, x, seed).unwrap(),
        check::taylor(operator, x, &direction).unwrap(),
    );
    assert!(dot.passed() && taylor.passed(), "{dot:?} {taylor:?}");
}

fn model_holds<T: Real>(model: impl AdjointModel<T>, x: &[T], reach: f64, seed: u64) {
    operator_holds(
        &Window::new(
            model,
            Schedule::at(0.0, vec![0.03, 0.1, 0.245]).unwrap(),
            Identity::new(x.len()),
        )
        .unwrap(),
        x,
        reach,
        seed,
    );
}

fn tracer<T: Real>(grid: Transport, seed: u64) -> Tracer<T> {
    let mut stream = Seed::new(seed).stream();
    let sources = stream
        .choose(7, grid.cells())
        .into_iter()
        .map(|cell| (cell, T::of(1.0 + cell as f64 / 10.0)))
        .collect();
    Tracer::new(
        grid,
        sources,
        2,
        25,
        &(0..50)
            .map(|step| Sounding::new(step, stream.choose(1, grid.cells())[0]))
            .collect::<Vec<_>>(),
    )
    .unwrap()
}

fn adjoints_hold<T: Real>(seed: u64, size: usize) {
    let draw = |count: usize| Seed::new(seed).stream().normals::<T>(count);
    for level in Level::all() {
        let model = Lorenz96::new(size).unwrap().with_level(level);
        model_holds(model, &draw(size), 1.0, seed);
        model_holds(model.with_unknown_forcing(), &draw(size + 1), 1.0, seed);
        operator_holds(
            &tracer(Transport::new(9, 5).unwrap().with_lifetime(16.0).unwrap(), seed)
                .with_level(level),
            &draw(14),
            1.0,
            seed,
        );
    }
    model_holds(Lorenz63::default(), &draw(3), 1.0, seed);
    model_holds(Pendulum::new(2.0).unwrap(), &draw(2), 1.0, seed);
    model_holds(Pendulum::unknown_frequency().with_damping(0.3).unwrap(), &draw(3), 1.0, seed);
    let burgers = Burgers::new(41, 0.02).unwrap();
    model_holds(burgers, &burgers.front::<T>(0.3, (seed % 100) as f64 / 100.0), 0.3, seed);
    for response in
        [Response::Linear, Response::Power(3), Response::SwitchedPower(2), Response::Steepening(5)]
    {
        let away_from_the_jump: Vec<T> = draw(6).into_iter().map(|x| x + x.signum()).collect();
        operator_holds(
            &Pointwise::new(6, vec![4, 0, 4], response).unwrap(),
            &away_from_the_jump,
            0.5,
            seed,
        );
    }
}

/// Lorenz-96 straight from its equation.
fn reference(mut x: Vec<f64>, steps: usize) -> Vec<f64> {
    let n = x.len();
    let slope = |x: &[f64], k: &[f64], h: f64| -> Vec<f64> {
        let at = |i: usize| x[i % n] + h * k[i % n];
        (n..2 * n).map(|i| (at(i + 1) - at(i - 2)) * at(i - 1) - at(i) + 8.0).collect()
    };
    for _ in 0..steps {
        let a = slope(&x, &x, 0.0);
        let b = slope(&x, &a, 0.005);
        let c = slope(&x, &b, 0.005);
        let d = slope(&x, &c, 0.01);
        (0..n).for_each(|i| x[i] += (a[i] + 2.0 * b[i] + 2.0 * c[i] + d[i]) / 600.0);
    }
    x
}

fn lorenz96_holds<T: Real>(seed: u64, size: usize, members: usize) {
    let start = Seed::new(seed).normal_matrix::<T>(size, members);
    let expected: Vec<f64> =
        start.columns().flat_map(|member| reference(cast(member), 20)).collect();
    for level in Level::all() {
        let (model, mut together, mut alone) =
            (Lorenz96::new(size).unwrap().with_level(level), start.clone(), start.clone());
        model.advance_many(together.view_mut(), 0.0, 0.2).unwrap();
        alone.columns_mut().for_each(|member| model.advance(member, 0.0, 0.2).unwrap());
        for found in [together, alone] {
            assert!(
                largest_gap(&cast(found.as_slice()), &expected) < 200.0 * T::epsilon().as_f64(),
                "{level:?}"
            );
        }
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_adjoint_passes_both_tests(seed: u64, size in prop_oneof![2 => 4usize..50, 2 => 270usize..620, 1 => 3456usize..7000]) {
        adjoints_hold::<f32>(seed, size);
        adjoints_hold::<f64>(seed, size);
    }

    #[test]
    fn every_simd_path_of_lorenz96_equals_the_equation(seed: u64, size in prop_oneof![2 => 4usize..50, 2 => 270usize..620, 1 => 3456usize..7000], members in 1usize..20) {
        lorenz96_holds::<f32>(seed, size, members);
        lorenz96_holds::<f64>(seed, size, members);
    }

    #[test]
    fn transport_without_decay_conserves_mass(seed: u64, columns in 2usize..12, rows in 2usize..9) {
        fn mass<T: Real>(grid: Transport, cell: usize) -> f64 {
            let everywhere: Vec<_> = (0..grid.cells()).map(|cell| Sounding::new(59, cell)).collect();
            let mut field = vec![T::zero(); grid.cells()];
            Tracer::new(grid, vec![(cell, T::of(0.5))], 1, 60, &everywhere).unwrap().apply(&[T::one()], &mut field).unwrap();
            assert!(field.iter().all(|&value| value >= T::zero()));
            field.into_iter().sum::<T>().as_f64()
        }
        let (grid, cell) = (Transport::new(columns, rows).unwrap(), seed as usize % (columns * rows));
        prop_assert!((mass::<f64>(grid, cell) - 30.0).abs() < 1e-11 && (mass::<f32>(grid, cell) - 30.0).abs() < 1e-3);
    }
}

#[test]
fn every_simd_path_of_the_tracer_equals_the_scalar_one() {
    let jacobian = |level| {
        tracer::<f64>(Transport::new(9, 5).unwrap(), 1).with_level(level).to_matrix().unwrap()
    };
    assert!(
        Level::all().into_iter().all(|level| largest_gap(
            jacobian(level).as_slice(),
            jacobian(Level::SCALAR).as_slice()
        ) < 1e-13)
    );
}

#[test]
fn burgers_follows_the_travelling_wave() {
    let model = Burgers::new(81, 0.02).unwrap();
    let mut state: Vec<f64> = model.front(0.3, 0.0);
    model.advance(&mut state, 0.0, 0.5).unwrap();
    assert!(largest_gap(&state, &model.front(0.3, 0.5)) < 5e-3);
}

#[test]
fn a_small_swing_is_harmonic_and_lorenz63_keeps_its_fixed_point() {
    let (mut swing, mut fixed) = ([1e-4, 0.0], [72f64.sqrt(), 72f64.sqrt(), 27.0]);
    Pendulum::new(2.0).unwrap().advance(&mut swing, 0.0, 1.0).unwrap();
    Lorenz63::default().advance(&mut fixed, 0.0, 1.0).unwrap();
    assert!((swing[0] / 1e-4 - 2f64.cos()).abs() < 2e-4 && (fixed[2] - 27.0).abs() < 1e-10);
}

#[test]
fn an_unstable_step_is_refused_and_a_member_that_blows_up_is_counted() {
    assert!(
        Burgers::new(81, 0.02)
            .unwrap()
            .with_time_step(1.0 / 80.0)
            .unwrap_err()
            .cause()
            .contains("unstable")
    );
    let mut members =
        Matrix::from_fn(8, 3, |row, member| row as f64 * if member == 1 { 1e9 } else { 1.0 });
    let failures = Lorenz96::new(8).unwrap().advance_many(members.view_mut(), 0.0, 0.5).unwrap();
    assert_eq!(failures.iter().map(|failure| failure.0).collect::<Vec<_>>(), [1]);
}
