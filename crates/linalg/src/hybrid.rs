//! The hybrid of a static covariance and a tapered ensemble's.

use crate::fixed::free_count;
use crate::inverse::{Inverse, times};
use varda_core::internal::{require, sample_root, vector};
use varda_core::{Covariance, Error, Matrix, MatrixRef, Real, Result};

/// β·B + (1 − β)·ρ∘P: a static covariance B, plus an ensemble's covariance P that is multiplied,
/// entry by entry, by a correlation ρ. The taper ρ removes the far correlations that a small
/// ensemble shows by chance, and B gives weight to the directions that it lacks.
///
/// No matrix is formed. With aₖ the anomalies over √(N − 1), and L the root of ρ, the root takes
/// one set of controls for B and one for each member (the extended control variable):
///
/// x = √β·B^½·v₀ + √(1 − β)·Σ aₖ∘(L·vₖ).
///
/// So its rank is B's plus N times ρ's, and a product with it takes one with B^½ and N with L. It
/// serves as a prior, and not for the errors of observations.
///
/// Whitening takes conjugate gradients, each iteration with two such products. Solvers need it
/// once if they start away from the prior's mean, and at every step with bounds or without the
/// control transform. It gives NaN if the matrix is too near singular for the precision, or for a
/// departure in a variable that has no variance in either part.
///
/// ```
/// use varda_linalg::varda_core::{Covariance, Diagonal, Gaussian, Matrix, Position};
/// use varda_linalg::{Correlation, Geometry, Hybrid, Spatial};
///
/// // Two members on a line of 50 points. By chance, they say that all points vary as one.
/// let members = Matrix::from_columns(&[[9.0; 50], [11.0f64; 50]])?;
/// let line = Position::along_line(50);
/// let ones = vec![1.0; 50];
/// let taper = Spatial::new(Correlation::GaspariCohn, 10.0, Geometry::Plane, &line, ones)?;
/// let hybrid = Hybrid::new(0.25, Diagonal::isotropic(50, 2.0)?, members.view(), taper)?;
///
/// // 0.25·4 from the static part, and 0.75·2 from the ensemble.
/// assert!((hybrid.variances()[0] - 2.5).abs() < 1e-12);
///
/// // Draws from the prior are correlated with their neighbours, and not with far points.
/// let draws = Gaussian::new(vec![0.0; 50], hybrid)?.sample(2000, 1);
/// let with_first = |k: usize| draws.columns().map(|x| x[0] * x[k]).sum::<f64>() / 2000.0;
/// assert!((with_first(1) - 1.4).abs() < 0.2 && with_first(30).abs() < 0.2);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
pub struct Hybrid<T> {
    /// `None` if β is 0.
    static_part: Option<Box<dyn Covariance<T>>>,
    /// √β.
    static_scale: T,
    /// √(1 − β)·aₖ, over the taper's sds. There are none if β is 1.
    anomalies: Matrix<T>,
    taper: Box<dyn Covariance<T>>,
}

varda_core::opaque_debug!(Hybrid<T>);

impl<T: Real> Hybrid<T> {
    /// `static_weight` is β, and `members` has a member a column. Only the correlation of `taper`
    /// counts, and not its variances. At β = 0 or 1, the unused part has no controls.
    ///
    /// # Errors
    ///
    /// If β is not from 0 to 1, the sizes differ, there are fewer than 2 members or one is not
    /// finite, the taper leaves out a variable, or no part with any weight has full rank.
    pub fn new(
        static_weight: f64,
        static_part: impl Covariance<T> + 'static,
        members: MatrixRef<T>,
        taper: impl Covariance<T> + 'static,
    ) -> Result<Self> {
        if !(0.0..=1.0).contains(&static_weight) {
            let cause = format!("the weight of the static covariance is {static_weight}");
            return Err(Error::input(cause, "Give a number from 0 to 1."));
        }
        let size = static_part.size();
        require::length("each member", members.rows(), size)?;
        require::length("the taper", taper.size(), size)?;

        let scales = anomaly_scales(1.0 - static_weight, &taper)?;
        let has_static = static_weight > 0.0;
        let has_ensemble = static_weight < 1.0;
        let is_regular = (has_ensemble && taper.rank() >= size)
            || (has_static && static_part.rank() >= free_count(&static_part));
        if !is_regular {
            let remedy = "Give some weight to a static covariance or a taper of full rank.";
            return Err(Error::input("no part of the hybrid covariance has full rank", remedy));
        }

        let mut anomalies = sample_root(members)?;
        for anomaly in anomalies.columns_mut() {
            vector::update(anomaly, &scales, |anomaly, scale| anomaly * scale);
        }
        anomalies.retain_columns(|_| has_ensemble);

        Ok(Self {
            static_part: if has_static { Some(Box::new(static_part)) } else { None },
            static_scale: T::of(static_weight.sqrt()),
            anomalies,
            taper: Box::new(taper),
        })
    }

    fn static_rank(&self) -> usize {
        self.static_part.as_ref().map_or(0, |part| part.rank())
    }

    /// Where the controls vₖ of a member lie.
    fn controls_of(&self, member: usize) -> std::ops::Range<usize> {
        let first = self.static_rank() + member * self.taper.rank();
        first..first + self.taper.rank()
    }

    /// β·`of_static` + (1 − β)·Σ aₖ²∘`of_taper`(k), given the diagonals of the parts.
    fn mix_diagonals(
        &self,
        of_static: impl Fn(&dyn Covariance<T>) -> Vec<T>,
        of_taper: impl Fn(usize) -> Vec<T>,
    ) -> Vec<T> {
        let mut sum = vec![T::zero(); self.size()];
        if let Some(part) = &self.static_part {
            vector::add_scaled(&mut sum, self.static_scale.powi(2), &of_static(&**part));
        }
        for (member, anomaly) in self.anomalies.columns().enumerate() {
            for ((sum, &anomaly), taper) in sum.iter_mut().zip(anomaly).zip(of_taper(member)) {
                *sum += anomaly * anomaly * taper;
            }
        }
        sum
    }

    /// The hybrid is at least β·B, which makes B its preconditioner.
    fn inverse(&self) -> Inverse<'_, T> {
        let guide = self.static_part.as_deref().filter(|part| part.rank() == self.size());
        Inverse { covariance: self, guide }
    }
}

/// √(ensemble's weight) over each of the taper's sds, which makes a correlation of the taper.
fn anomaly_scales<T: Real>(ensemble_weight: f64, taper: &dyn Covariance<T>) -> Result<Vec<T>> {
    let variances = taper.variances();
    if let Some(index) = variances.iter().position(|variance| !variance.is_normal()) {
        let cause = format!("the taper's variance at index {index} is {}", variances[index]);
        return Err(Error::input(cause, "Give the taper an sd of 1 for every variable."));
    }
    Ok(variances.into_iter().map(|variance| (T::of(ensemble_weight) / variance).sqrt()).collect())
}

impl<T: Real> Covariance<T> for Hybrid<T> {
    fn size(&self) -> usize {
        self.anomalies.rows()
    }

    fn rank(&self) -> usize {
        self.static_rank() + self.anomalies.cols() * self.taper.rank()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        match &self.static_part {
            Some(part) => {
                part.root(&v[..part.rank()], x);
                vector::scale(x, self.static_scale);
            }
            None => x.fill(T::zero()),
        }

        // Each member's weight is a field, L·vₖ, that varies as smoothly as the taper.
        let mut field = vec![T::zero(); x.len()];
        for (member, anomaly) in self.anomalies.columns().enumerate() {
            self.taper.root(&v[self.controls_of(member)], &mut field);
            for ((x, &anomaly), &weight) in x.iter_mut().zip(anomaly).zip(&field) {
                *x += anomaly * weight;
            }
        }
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        if let Some(part) = &self.static_part {
            let controls = &mut v[..part.rank()];
            part.root_transpose(x, controls);
            vector::scale(controls, self.static_scale);
        }
        for (member, anomaly) in self.anomalies.columns().enumerate() {
            self.taper.root_transpose(&times(anomaly, x), &mut v[self.controls_of(member)]);
        }
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.inverse().whiten(x, v);
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.inverse().whiten_transpose(v, x);
    }

    fn variances(&self) -> Vec<T> {
        let taper = self.taper.variances();
        self.mix_diagonals(|part| part.variances(), |_| taper.clone())
    }

    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        self.mix_diagonals(
            |part| part.weighted_variances(&weights[..part.rank()]),
            |member| self.taper.weighted_variances(&weights[self.controls_of(member)]),
        )
    }
}
