//! The vocabulary's identities and refusals.

mod blocks;
mod model_error;
mod narrowed;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::vector::largest_gap;
use varda_core::*;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// x ← x + dt·sin(x reversed). With `wrong`, the adjoint forgets the reversal.
struct Mirror {
    wrong: bool,
}

const DT: f64 = 0.125;

fn euler_step<T: Real>(x: &mut [T], slope: [T; 2]) {
    x[0] += T::of(DT) * slope[0];
    x[1] += T::of(DT) * slope[1];
}

impl<T: Real> Model<T> for Mirror {
    fn size(&self) -> usize {
        2
    }

    fn advance(&self, state: &mut [T], from: f64, to: f64) -> Result<()> {
        self.record(state, from, to, &mut Vec::new())
    }
}

impl<T: Real> AdjointModel<T> for Mirror {
    fn record(&self, x: &mut [T], from: f64, to: f64, tape: &mut Vec<T>) -> Result<()> {
        for _ in 0..AdjointModel::<T>::steps(self, from, to) {
            tape.extend_from_slice(x);
            euler_step(x, [x[1].sin(), x[0].sin()]);
        }
        Ok(())
    }

    fn tangent(&self, tape: &[T], _: f64, _: f64, d: &mut [T]) -> Result<()> {
        for x in tape.chunks(2) {
            euler_step(d, [x[1].cos() * d[1], x[0].cos() * d[0]]);
        }
        Ok(())
    }

    fn adjoint(&self, tape: &[T], _: f64, _: f64, g: &mut [T]) -> Result<()> {
        for x in tape.chunks(2).rev() {
            let [first, second] = if self.wrong { [x[1], x[0]] } else { [x[0], x[1]] };
            euler_step(g, [first.cos() * g[1], second.cos() * g[0]]);
        }
        Ok(())
    }

    fn steps(&self, from: f64, to: f64) -> usize {
        ((to - from) / DT).round() as usize
    }
}

/// Irregular and repeated times, with 2, 0, 1 and 3 observations.
fn window<T: Real>(seed: u64, wrong: bool) -> Window<T, Mirror, Matrix<T>> {
    let operators =
        [2, 0, 1, 3].map(|rows| Seed::new(seed).split(rows).normal_matrix(rows, 2)).to_vec();
    let schedule = Schedule::at(0.0, vec![0.0, 0.5, 0.5, 4.0]).unwrap();
    Window::per_time(Mirror { wrong }, schedule, operators).unwrap()
}

fn jacobian<T: Real>(operator: &dyn Differentiable<T>, x: &[T]) -> Matrix<T> {
    let mut y = vec![T::zero(); operator.shape().outputs];
    operator.linearize(x, &mut y).unwrap().to_matrix().unwrap()
}

fn derivatives_hold<T: Real>(operator: &dyn Differentiable<T>, seed: u64) {
    let draws = Seed::new(seed).normal_matrix::<T>(operator.shape().inputs, 2);
    let dot = check::dot_product(operator, draws.column(0), seed).unwrap();
    assert!(dot.passed(), "{dot:?}");
    let taylor = check::taylor(operator, draws.column(0), draws.column(1)).unwrap();
    assert!(taylor.passed(), "{taylor:?}");
}

fn windows_hold<T: Real>(seed: u64) {
    let strong = window::<T>(seed, false);
    derivatives_hold(&strong, seed);

    let parameters = Seed::new(seed).normal_matrix::<T>(2, 5);
    derivatives_hold(&Chain::new(parameters, &strong).unwrap(), seed);

    let weak = strong.with_model_error(Diagonal::isotropic(2, T::of(0.3)).unwrap()).unwrap();
    derivatives_hold(&weak, seed);

    let observations = Gaussian::isotropic(vec![T::one(); 6], T::of(0.5)).unwrap();
    let sds: Vec<_> = (0..10).map(|k| (k % 3 > 0).then_some(T::of(2.0))).collect();
    let problem = Problem::new(&weak, observations).unwrap();
    let problem = problem.with_partial_prior(vec![T::one(); 10], &sds).unwrap();
    derivatives_hold(&Residuals::new(&problem).unwrap(), seed);
    derivatives_hold(&Residuals::untransformed(&problem).unwrap(), seed);

    let checkpointed = weak.clone().with_memory_limit(50 * size_of::<T>());
    let x = [T::of(0.4); 10];
    assert_eq!(jacobian(&checkpointed, &x), jacobian(&weak, &x), "checkpoints change no bit");
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn windows_chains_and_residuals_have_exact_adjoints(seed: u64) {
        windows_hold::<f32>(seed);
        windows_hold::<f64>(seed);
    }
}

#[test]
fn the_checks_catch_a_wrong_adjoint_and_a_wrong_tangent() {
    assert!(!check::dot_product(&window::<f64>(1, true), &[0.3, 1.4], 1).unwrap().passed());

    struct Square;
    impl Operator<f64> for Square {
        fn shape(&self) -> Shape {
            Shape::new(1, 1)
        }
        fn apply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
            y[0] = x[0] * x[0];
            Ok(())
        }
    }
    impl Differentiable<f64> for Square {
        fn linearize(&self, x: &[f64], y: &mut [f64]) -> Result<Box<dyn LinearOperator<f64> + '_>> {
            self.apply(x, y)?;
            Ok(Box::new(Matrix::from_vec(vec![2.001 * x[0]], 1, 1)?))
        }
    }
    assert!(!check::taylor(&Square, &[1.5], &[1.0]).unwrap().passed());
}

#[test]
fn the_cost_is_the_textbook_sum() {
    let operator = FnOperator::new(2, 1, |x: &[f64], y: &mut [f64]| y[0] = x[0] * x[1]);
    let problem = Problem::new(operator, Gaussian::isotropic(vec![5.0], 0.5).unwrap())
        .unwrap()
        .with_prior(Gaussian::diagonal(vec![1.0, 1.0], vec![1.0, 4.0]).unwrap())
        .unwrap();
    assert_eq!(problem.cost(&[2.0, 3.0]).unwrap(), 0.5 * (4.0 + 1.0 + 0.25));
}

#[test]
fn finite_differences_match_the_tangent_and_keep_to_bounds() {
    let exact = window::<f64>(3, false);
    let guarded = FnOperator::new(2, 6, |x: &[f64], y: &mut [f64]| {
        assert!(x[1] <= 1.0);
        exact.apply(x, y).unwrap();
    });
    let bounds = Bounds::new(vec![0.0; 2], vec![1.0; 2]).unwrap();
    let differences = FiniteDifference::new(guarded).with_bounds(bounds).unwrap();

    let on_the_bound = [0.3, 1.0];
    let found = jacobian(&differences, &on_the_bound);
    assert!(largest_gap(found.as_slice(), jacobian(&exact, &on_the_bound).as_slice()) < 1e-5);
}

#[test]
fn a_member_that_gives_nan_is_listed_and_the_others_are_kept() {
    let roots = FnOperator::new(1, 1, |x: &[f64], y: &mut [f64]| y[0] = x[0].sqrt());
    let xs = MatrixRef::new(&[4.0, -1.0, 9.0], 1, 3).unwrap();
    let mut ys = Matrix::zeros(1, 3);
    let failures = roots.apply_many(xs, ys.view_mut()).unwrap();

    assert_eq!(failures.iter().map(|(member, _)| member).collect::<Vec<_>>(), [1]);
    assert_eq!([ys[(0, 0)], ys[(0, 2)]], [2.0, 3.0]);
}

#[track_caller]
fn assert_refused<V>(outcome: Result<V>, cause: &str) {
    let Err(error) = outcome else { panic!("accepted, in spite of: {cause}") };
    assert!(error.cause().contains(cause) && !error.remedy().is_empty(), "{error}");
}

#[test]
fn bad_input_names_its_cause() {
    assert_refused(Gaussian::diagonal(vec![0.0; 2], vec![1.0, -1.0]), "index 1 is -1");
    assert_refused(Gaussian::isotropic(vec![0.0, f64::NAN], 1.0), "NaN at index 1");
    assert_refused(Schedule::at(0.0, vec![2.0, 1.0]), "time 1 comes after time 2");
    assert_refused(Bounds::new(vec![1.0], vec![0.0]), "from 1 to 0");

    let too_few = Gaussian::isotropic(vec![0.0; 2], 1.0).unwrap();
    assert_refused(Problem::new(Identity::new(3), too_few), "size 2, not 3");

    let cramped = window::<f64>(1, false).with_memory_limit(8);
    assert_refused(cramped.linearize(&[0.0; 2], &mut [0.0; 6]), "even with checkpoints");
}
