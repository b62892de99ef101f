//! The line-search minimisers say `Converged` at a minimum, and nowhere else.

use crate::DIRECTIONS;
use crate::awkward::{Awkward, Draw, slack};
use varda_core::{Real, Stop};
use varda_optim::{Descent, Direction, LineSearch, LinearCg, Stopping};

type Family<T> = fn(&Draw<T>) -> Vec<Awkward<T>>;

fn minimizers() -> impl Iterator<Item = Descent> {
    let stopping = Stopping::default().with_max_iterations(300);
    DIRECTIONS.into_iter().flat_map(move |direction| {
        let descent = Descent::new(direction).with_stopping(stopping);
        [descent, descent.with_line_search(LineSearch::Backtracking)]
    })
}

/// The numbers of unknowns. At the last, a survey does not take every direction.
const SIZES: [usize; 8] = [2, 2, 3, 3, 5, 5, 8, 30];

/// Every wrong verdict on a family, and how many runs converged.
fn judge<T: Real>(family: Family<T>, sizes: &[usize]) -> (Vec<String>, usize) {
    let mut wrong = Vec::new();
    let mut converged = 0;
    for (seed, size) in sizes.iter().copied().enumerate() {
        for case in family(&Draw::new(size, seed as u64)) {
            for (index, minimizer) in minimizers().enumerate() {
                let found = minimizer.minimize(&case.cost, &case.start).unwrap();
                let is_there = case.bottom.is_some_and(|bottom| found.cost().as_f64() <= bottom);
                converged += usize::from(found.converged());

                let is_wrong = match found.stop() {
                    Stop::Converged => !is_there,
                    Stop::Stalled => is_there && case.is_provable,
                    _ => false,
                };
                if is_wrong {
                    wrong.push(format!(
                        "{}, {} unknowns in {}, minimiser {index}: {:?} at {:e}",
                        case.name,
                        size,
                        std::any::type_name::<T>(),
                        found.stop(),
                        found.cost().as_f64()
                    ));
                }
            }
        }
    }
    (wrong, converged)
}

/// No verdict is wrong, and at least `least_converged` runs converge in each precision.
fn check(single: Family<f32>, double: Family<f64>, sizes: &[usize], least_converged: usize) {
    let (mut wrong, in_single) = judge(single, sizes);
    let (also_wrong, in_double) = judge(double, sizes);
    wrong.extend(also_wrong);

    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(in_single.min(in_double) >= least_converged, "{in_single} and {in_double}");
}

// Each function of a family is minimised 12 times at each size.

#[test]
fn a_cost_with_no_minimum_never_converges() {
    check(Draw::unbounded, Draw::unbounded, &SIZES, 0);
}

#[test]
fn a_wall_is_not_a_minimum() {
    check(Draw::walled, Draw::walled, &SIZES, 60);
}

#[test]
fn the_zero_of_a_wrong_gradient_is_not_a_minimum() {
    check(Draw::wrong_gradients, Draw::wrong_gradients, &SIZES, 0);
}

#[test]
fn a_flat_minimum_is_one() {
    check(Draw::flat, Draw::flat, &SIZES, 300);
}

#[test]
fn units_do_not_change_the_verdict() {
    check(Draw::badly_scaled, Draw::badly_scaled, &SIZES, 250);
}

#[test]
fn a_cost_that_is_zero_but_for_rounding_has_converged() {
    check(Draw::vanishing, Draw::vanishing, &SIZES, 300);
}

#[test]
fn noise_does_not_hide_a_minimum() {
    check(Draw::noisy, Draw::noisy, &SIZES, 80);
}

#[test]
fn a_kink_is_a_minimum_only_at_the_bottom() {
    // A few directions cannot vouch for a point at which dozens of kinks meet.
    check(Draw::kinked, Draw::kinked, &SIZES[..7], 150);
}

fn rosenbrock<T: Real>(x: &[T], gradient: &mut [T]) -> T {
    let mut cost = T::zero();
    for (x, gradient) in x.chunks(2).zip(gradient.chunks_mut(2)) {
        let bend = x[1] - x[0] * x[0];
        let gap = x[0] - T::one();
        gradient[0] = gap + gap - T::of(400.0) * x[0] * bend;
        gradient[1] = T::of(200.0) * bend;
        cost += gap * gap + T::of(100.0) * bend * bend;
    }
    cost
}

fn check_rosenbrock<T: Real>() {
    for pairs in [1, 20] {
        let start = [T::of(-1000.0), T::of(1000.0)].repeat(pairs);
        for direction in [Direction::Lbfgs(10), Direction::Bfgs, Direction::PolakRibiere] {
            let found = Descent::new(direction).minimize(rosenbrock, &start).unwrap();
            let cost = found.cost().as_f64();
            assert!(found.converged() && cost < slack::<T>(), "{direction:?}: {cost}");
        }
    }
}

#[test]
fn rosenbrocks_valley_is_followed_from_far_off() {
    check_rosenbrock::<f64>();
    check_rosenbrock::<f32>();
}

fn check_linear_cg<T: Real>() {
    let matrix = |v: &[T], product: &mut [T]| {
        for k in 0..v.len() {
            product[k] = T::of(k as f64 + 1.0) * v[k];
        }
    };
    // The squares of these sizes are out of range.
    for size in [T::max_value().powf(T::of(0.6)), T::min_positive_value().powf(T::of(0.6))] {
        let found = LinearCg::default().solve(matrix, None, &[size; 4]).unwrap();
        assert!(found.converged());
        assert!((found.mean()[3] / size - T::of(0.25)).abs().as_f64() < slack::<T>());
    }

    // The updated residual reaches zero, though no x solves this.
    let not_linear = |v: &[T], product: &mut [T]| product[0] = v[0] * v[0].abs() + v[0];
    let found = LinearCg::default().solve(not_linear, None, &[T::one()]).unwrap();
    assert_eq!(found.stop(), Stop::Stalled);

    let indefinite = |v: &[T], product: &mut [T]| product[0] = -v[0];
    let found = LinearCg::default().solve(indefinite, None, &[T::one()]).unwrap();
    assert_eq!(found.stop(), Stop::Stalled);
}

#[test]
fn linear_cg_converges_only_on_a_solution() {
    check_linear_cg::<f32>();
    check_linear_cg::<f64>();
}
