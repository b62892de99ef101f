//! 4D-Var and EnVar with a hybrid prior, or one that holds unknowns fixed, against the Kalman
//! analysis from the prior's dense matrix.

use nalgebra::{DMatrix, DVector};
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::{
    Bounds, Covariance, Estimate, Gaussian, Matrix, Position, Problem, Real, Seed, Solver,
};
use varda_ensemble::EnVar;
use varda_linalg::{Correlation, Geometry, Hybrid, Kronecker, Spatial, gaspari_cohn};
use varda_variational::FourDVar;

const SIZE: usize = 12;
const MEMBERS: usize = 4;
const OBSERVATIONS: usize = 5;
const OBSERVATION_SD: f64 = 0.5;
const TAPER_RADIUS: f64 = 5.0;

fn on_line<T: Real>(kind: Correlation, length: f64, sd: &[f64]) -> Spatial<T> {
    Spatial::new(kind, length, Geometry::Plane, &Position::along_line(sd.len()), cast(sd)).unwrap()
}

fn decay(a: usize, b: usize) -> f64 {
    (-0.5 * a.abs_diff(b) as f64).exp()
}

fn random(seed: u64, rows: usize, cols: usize) -> DMatrix<f64> {
    DMatrix::from_vec(rows, cols, Seed::new(seed).stream().normals(rows * cols))
}

fn in_precision<T: Real>(matrix: &DMatrix<f64>) -> Matrix<T> {
    Matrix::from_vec(cast(matrix.as_slice()), matrix.nrows(), matrix.ncols()).unwrap()
}

/// A linear problem, and its exact answer.
struct Example<T> {
    problem: Problem<T, Matrix<T>>,
    mean: DVector<f64>,
    sd: DVector<f64>,
}

impl<T: Real> Example<T> {
    /// `dense` is the matrix B that `covariance` should be.
    fn new(covariance: impl Covariance<T> + 'static, dense: DMatrix<f64>) -> Self {
        let operator = random(1, OBSERVATIONS, SIZE) / 3.0;
        let observed = random(2, OBSERVATIONS, 1);
        let background = random(3, SIZE, 1);

        // K = B·Hᵀ(H·B·Hᵀ + R)⁻¹, xa = xb + K·(y − H·xb), and P = B − K·H·B.
        let errors = DMatrix::identity(OBSERVATIONS, OBSERVATIONS) * OBSERVATION_SD.powi(2);
        let innovations = &operator * &dense * operator.transpose() + errors;
        let gain = &dense * operator.transpose() * innovations.try_inverse().unwrap();
        let mean = &background + &gain * (&observed - &operator * &background);
        let posterior = &dense - &gain * &operator * &dense;

        let observations = Gaussian::isotropic(cast(observed.as_slice()), T::of(OBSERVATION_SD));
        let problem = Problem::new(in_precision(&operator), observations.unwrap()).unwrap();
        let prior = Gaussian::new(cast(background.as_slice()), covariance).unwrap();
        Self {
            problem: problem.with_prior(prior).unwrap(),
            mean: mean.column(0).into_owned(),
            sd: posterior.diagonal().map(f64::sqrt),
        }
    }

    #[track_caller]
    fn assert_found_by(&self, estimate: Estimate<T>) {
        let tolerance = if size_of::<T>() == 4 { 5e-3 } else { 1e-5 };
        let sd = estimate.sd().into_iter().map(Option::unwrap).collect::<Vec<_>>();
        let mean_gap = largest_gap(&cast(estimate.mean()), self.mean.as_slice());
        let sd_gap = largest_gap(&cast(&sd), self.sd.as_slice());
        assert!(estimate.converged(), "{:?}", estimate.stop());
        assert!(mean_gap < tolerance && sd_gap < tolerance, "{mean_gap:e}, {sd_gap:e}");
    }

    /// With the control transform, which needs only the prior's root.
    fn assert_solved_by_both(&self) {
        self.assert_found_by(FourDVar::default().solve(&self.problem).unwrap());
        self.assert_found_by(EnVar::default().solve(&self.problem).unwrap());
    }

    /// In the ways that whiten: from another start, within wide bounds, and without the transform.
    fn assert_solved_by_whitening(&self) {
        let elsewhere = self.problem.clone().with_start(vec![T::one(); SIZE]).unwrap();
        let bounds = Bounds::new(vec![T::of(-50.0); SIZE], vec![T::of(50.0); SIZE]).unwrap();
        let bounded = self.problem.clone().with_bounds(bounds).unwrap();
        for problem in [elsewhere, bounded] {
            self.assert_found_by(FourDVar::default().solve(&problem).unwrap());
            self.assert_found_by(EnVar::default().solve(&problem).unwrap());
        }
        let untransformed = FourDVar::default().with_control_transform(false);
        self.assert_found_by(untransformed.solve(&self.problem).unwrap());
    }
}

/// Each unknown's static sd and the members' spread are both multiplied by its entry of `scales`.
fn hybrid<T: Real>(weight: f64, scales: &[f64; SIZE]) -> Example<T> {
    let members = random(4, SIZE, MEMBERS).map_with_location(|row, _, x| scales[row] * x);
    let mean = members.column_mean();
    let anomalies = members.map_with_location(|row, _, x| x - mean[row]);
    let sample = &anomalies * anomalies.transpose() / (MEMBERS as f64 - 1.0);
    let dense = sample.map_with_location(|a, b, sampled| {
        let taper = gaspari_cohn(a.abs_diff(b) as f64, TAPER_RADIUS);
        weight * scales[a] * scales[b] * decay(a, b) + (1.0 - weight) * taper * sampled
    });

    let static_part = on_line(Correlation::Exponential, 2.0, scales);
    let taper = on_line(Correlation::GaspariCohn, TAPER_RADIUS, &[1.0; SIZE]);
    let covariance = Hybrid::new(weight, static_part, in_precision(&members).view(), taper);
    Example::new(covariance.unwrap(), dense)
}

fn hybrid_gives_the_analysis<T: Real>() {
    for weight in [0.0, 0.3, 1.0] {
        let example = hybrid::<T>(weight, &[1.0; SIZE]);
        example.assert_solved_by_both();
        example.assert_solved_by_whitening();
    }
}

#[test]
fn a_hybrid_prior_gives_the_kalman_analysis() {
    hybrid_gives_the_analysis::<f32>();
    hybrid_gives_the_analysis::<f64>();
}

fn fixed_unknowns_give_the_analysis<T: Real>() {
    let sd = [1.0, 0.0, 0.8, 1.2, 0.0, 0.0, 1.0, 0.9, 1.1, 1.0, 0.7, 0.0];
    let dense = |correlation: fn(usize, usize) -> f64| {
        DMatrix::from_fn(SIZE, SIZE, |a, b| sd[a] * sd[b] * correlation(a, b))
    };
    let line = |sd: &[f64]| on_line::<T>(Correlation::Exponential, 2.0, sd);
    let separable = Kronecker::new(line(&[1.0; 3]), line(&[1.0; 4])).unwrap();
    let separable = separable.with_scales(cast(&sd)).unwrap();

    for example in [
        Example::new(line(&sd), dense(decay)),
        Example::new(separable, dense(|a, b| decay(a / 4, b / 4) * decay(a % 4, b % 4))),
    ] {
        example.assert_solved_by_both();
        example.assert_solved_by_whitening();
    }

    // Without the transform, a hybrid with fixed unknowns may be refused, but never wrongly solved.
    let example = hybrid::<T>(0.3, &sd);
    example.assert_solved_by_both();
    let untransformed = FourDVar::default().with_control_transform(false);
    if let Ok(estimate) = untransformed.solve(&example.problem) {
        example.assert_found_by(estimate);
    }
}

#[test]
fn a_correlated_prior_holds_unknowns_with_an_sd_of_0_at_its_mean() {
    fixed_unknowns_give_the_analysis::<f32>();
    fixed_unknowns_give_the_analysis::<f64>();
}

#[test]
fn envar_finds_the_mean_with_far_fewer_members_than_the_hybrid_has_controls() {
    // There are 12 controls for the static part, and 12 for each of the 4 members.
    let example = hybrid::<f64>(0.3, &[1.0; SIZE]);
    let estimate = EnVar::new(15).solve(&example.problem).unwrap();

    let gap = largest_gap(estimate.mean(), example.mean.as_slice());
    assert!(gap < 0.02 * example.sd.min(), "{gap:e} after {} runs", estimate.runs());
}
