//! Writes the tangent and the adjoint of a model, checks them, and uses them in 4D-Var.

use varda_variational::FourDVar;
use varda_variational::varda_core::{
    AdjointModel, Gaussian, Identity, Model, Problem, Result, Schedule, Solver, Window, check,
};

/// x′ = −x², by its exact solution x/(1 + x·t).
struct Decay;

impl Model<f64> for Decay {
    fn size(&self) -> usize {
        1
    }

    fn advance(&self, x: &mut [f64], from: f64, to: f64) -> Result<()> {
        x[0] /= 1.0 + x[0] * (to - from);
        Ok(())
    }
}

impl AdjointModel<f64> for Decay {
    // By default the tape holds the state at `from`.
    fn tangent(&self, tape: &[f64], from: f64, to: f64, perturbation: &mut [f64]) -> Result<()> {
        perturbation[0] /= (1.0 + tape[0] * (to - from)).powi(2);
        Ok(())
    }

    // A 1 × 1 matrix is its own transpose.
    fn adjoint(&self, tape: &[f64], from: f64, to: f64, gradient: &mut [f64]) -> Result<()> {
        self.tangent(tape, from, to, gradient)
    }
}

fn main() -> Result<()> {
    let window = Window::new(Decay, Schedule::every(0.5, 3)?, Identity::new(1))?;
    assert!(check::dot_product(&window, &[1.0], 0)?.passed());
    assert!(check::taylor(&window, &[1.0], &[0.1])?.passed());

    let readings = Gaussian::isotropic(vec![1.01, 0.66, 0.5], 0.02)?;
    let problem = Problem::new(window, readings)?.with_start(vec![1.0])?;
    let estimate = FourDVar::default().solve(&problem)?;

    assert!((estimate.mean()[0] - 2.0).abs() < 0.05);
    println!("x(0) = {:.3} ± {:.3}", estimate.mean()[0], estimate.sd()[0].unwrap_or(f64::NAN));
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
