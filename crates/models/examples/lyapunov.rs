//! Measures how fast errors grow in Lorenz-96, with the model's tangent. It depends on varda-models
//! alone.

use varda_models::Lorenz96;
use varda_models::varda_core::{AdjointModel, Result, Seed};

fn main() -> Result<()> {
    let model = Lorenz96::new(40)?;
    let mut state = model.spun_up::<f64>(1)?;
    let mut error = Seed::new(2).stream().normals::<f64>(40);

    // The largest Lyapunov exponent is the mean logarithm of the growth in unit time.
    let mut growth = 0.0;
    for _ in 0..1000 {
        let mut tape = Vec::new();
        model.record(&mut state, 0.0, 1.0, &mut tape)?;
        model.tangent(&tape, 0.0, 1.0, &mut error)?;
        let length = error.iter().map(|value| value * value).sum::<f64>().sqrt();
        for value in &mut error {
            *value /= length;
        }
        growth += length.ln() / 1000.0;
    }

    let doubling = 2f64.ln() / growth;
    println!("errors double in {doubling:.2} units of time");
    assert!((0.38..0.45).contains(&doubling));
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
