//! Fits a decay to five readings, with error bars. It depends on varda-optim alone.

use varda_optim::LevenbergMarquardt;
use varda_optim::varda_core::{FiniteDifference, FnOperator, Result};

fn main() -> Result<()> {
    let readings = [10.1, 6.0, 3.7, 2.2, 1.4];
    // Each residual is a misfit over the reading's sd of 0.1.
    let residuals = FnOperator::new(2, 5, |x: &[f64], r: &mut [f64]| {
        for (hour, (r, reading)) in r.iter_mut().zip(readings).enumerate() {
            *r = (x[0] * (-x[1] * hour as f64).exp() - reading) / 0.1;
        }
    });
    let residuals = FiniteDifference::new(residuals);

    let estimate = LevenbergMarquardt::default().minimize(&residuals, &[1.0, 1.0])?;

    let rate = estimate.mean()[1];
    let sd = estimate.sd()[1].unwrap_or(f64::NAN);
    println!("rate = {rate:.3} ± {sd:.3}");
    assert!((rate - 0.5).abs() < 2.0 * sd && sd < 0.02);
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
