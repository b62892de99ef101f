//! Checks of a tangent and an adjoint. Run them on your own operator, or on a
//! [`Window`](crate::Window) of your model.

use crate::internal::{finite_run, require, vector};
use crate::{Differentiable, Real, Result, Seed};

/// The outcome of [`dot_product`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DotProduct {
    /// |⟨A·u, w⟩ − ⟨u, Aᵀ·w⟩| over the size of those products, in units of the precision's ε.
    pub error_in_epsilons: f64,
}

impl DotProduct {
    /// Whether the identity holds to 100 ε.
    pub fn passed(&self) -> bool {
        self.error_in_epsilons <= 100.0
    }
}

/// Tests at `x` that the adjoint is the tangent's transpose, on random vectors.
pub fn dot_product<T: Real>(
    operator: &dyn Differentiable<T>,
    x: &[T],
    seed: impl Into<Seed>,
) -> Result<DotProduct> {
    let shape = operator.shape();
    let mut stream = seed.into().stream();
    let u = stream.normals::<T>(shape.inputs);
    let w = stream.normals::<T>(shape.outputs);

    // The results start as noise, so that a product that fails to overwrite its output is caught.
    let mut forward = w.clone();
    let mut back = u.clone();
    let linear = operator.linearize(x, &mut forward)?;
    linear.tangent(&u, &mut forward)?;
    linear.adjoint(&w, &mut back)?;

    let size = vector::norm(&forward) * vector::norm(&w) + vector::norm(&back) * vector::norm(&u);
    let gap = (vector::dot(&forward, &w) - vector::dot(&u, &back)).abs();
    let error_in_epsilons = if gap.is_zero() { 0.0 } else { (gap / size / T::epsilon()).as_f64() };
    Ok(DotProduct { error_in_epsilons })
}

/// The outcome of [`taylor`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Taylor {
    /// Each step h, with |g(x + h·u) − g(x) − h·A·u|, down to where noise takes over.
    pub remainders: Vec<(f64, f64)>,
    /// The power of h at which the last remainders fall: 2 for a right tangent, 1 for a wrong one.
    /// It is `None` if the tangent explains all but the noise at every step, as for a linear
    /// operator.
    pub order: Option<f64>,
    /// The share of the last remainder that is linear in h.
    linear_share: f64,
}

impl Taylor {
    /// Whether the remainder falls as h², or is nothing but noise. Where its terms in h² and h³
    /// cancel, the order misleads, so a remainder that has little part in h itself passes too.
    pub fn passed(&self) -> bool {
        self.order.is_none_or(|order| order > 1.6) || self.linear_share < 0.5
    }
}

/// Tests at `x` that the tangent is the operator's derivative along `direction`. The steps halve
/// from 1 down, so `direction` should be a change that the operator can bear.
pub fn taylor<T: Real>(
    operator: &dyn Differentiable<T>,
    x: &[T],
    direction: &[T],
) -> Result<Taylor> {
    require::length("the direction", direction.len(), x.len())?;
    let mut here = vec![T::zero(); operator.shape().outputs];
    let mut slope = here.clone();
    let mut there = here.clone();
    let linear = operator.linearize(x, &mut here)?;
    linear.tangent(direction, &mut slope)?;

    // Rounding x itself moves the output too, by about as much as a perturbation of ε·x does.
    let mut rounding = Seed::new(0).stream().normals::<T>(x.len());
    vector::update(&mut rounding, x, |normal, x| x * normal);
    linear.tangent(&rounding, &mut there)?;
    let size = vector::norm(&here) + vector::norm(&there) + vector::norm(&slope);
    let noise = 30.0 * operator.resolution() * size.as_f64();
    finite_run(&[noise])?;

    let mut remainders = Vec::new();
    // The last three remainders as vectors, that of the shortest step first.
    let mut latest = Vec::new();
    for halvings in 0..60 {
        let step = 0.5f64.powi(halvings);
        let mut moved = x.to_vec();
        vector::add_scaled(&mut moved, T::of(step), direction);
        if operator.apply(&moved, &mut there).and_then(|()| finite_run(&there)).is_err() {
            continue;
        }

        // g(x + h·u) − g(x) − h·A·u.
        vector::add_scaled(&mut there, -T::one(), &here);
        vector::add_scaled(&mut there, -T::of(step), &slope);
        latest.insert(0, there.clone());
        latest.truncate(3);

        let remainder = vector::norm(&there).as_f64();
        if !(remainder > noise) {
            break;
        }
        remainders.push((step, remainder));
    }
    Ok(Taylor {
        order: final_order(&remainders),
        linear_share: linear_share(&mut latest),
        remainders,
    })
}

/// The slope of the last three remainders against their steps, on logarithmic axes.
fn final_order(remainders: &[(f64, f64)]) -> Option<f64> {
    let last = &remainders[remainders.len().saturating_sub(3)..];
    let [(long_step, large), .., (short_step, small)] = last else { return None };
    Some((large / small).ln() / (long_step / short_step).ln())
}

/// The share of the remainder at h that is linear in h, from those at h/2, h and 2h.
fn linear_share<T: Real>(remainders: &mut [Vec<T>]) -> f64 {
    let [short, middle, long] = remainders else { return 1.0 };

    // r(2h) − 12·r(h) + 32·r(h/2) is 6 times the part in h, with none in h² or h³.
    vector::add_scaled(long, T::of(-12.0), middle);
    vector::add_scaled(long, T::of(32.0), short);
    (vector::norm(long) / vector::norm(middle)).as_f64() / 6.0
}
