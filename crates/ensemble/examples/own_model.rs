//! Takes a model of your own to an estimate with error bars. It depends on varda-ensemble alone.

use varda_ensemble::EnVar;
use varda_ensemble::varda_core::{
    FnModel, FnOperator, Gaussian, Problem, Result, Schedule, Solver, Window,
};

fn main() -> Result<()> {
    // The state is a tank's depth, and the width of its leak, which stays constant.
    let tank = FnModel::new(2, 0.01, |x: &mut [f64], _, dt| x[0] -= dt * x[1] * x[0].sqrt())?;
    let gauge = FnOperator::new(2, 1, |x: &[f64], y: &mut [f64]| y[0] = x[0]);
    let window = Window::new(tank, Schedule::every(1.0, 4)?, gauge)?;

    let depths = Gaussian::isotropic(vec![3.44, 2.87, 2.41, 1.95], 0.02)?;
    let prior = Gaussian::diagonal(vec![5.0, 0.1], vec![2.0, 0.3])?;
    let problem = Problem::new(window, depths)?.with_prior(prior)?;

    let estimate = EnVar::default().solve(&problem)?;
    let leak = estimate.mean()[1];
    let sd = estimate.sd()[1].unwrap_or(f64::NAN);
    println!("leak = {leak:.3} ± {sd:.3}");
    assert!((leak - 0.3).abs() < 2.0 * sd && sd < 0.01);
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
