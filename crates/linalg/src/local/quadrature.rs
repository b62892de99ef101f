//! Nodes for x^(−1/2) = (2/π)∫(x + t²)⁻¹dt on an interval [1, ratio].
//!
//! The substitution t = sc(u) with Jacobi's elliptic functions, and the midpoint rule in u, give
//! Zolotarev's best rational approximation (Hale, Higham and Trefethen 2008). The number of nodes
//! grows as the logarithm of the ratio.

use std::f64::consts::{FRAC_PI_2, PI};
use std::sync::OnceLock;
use varda_core::Real;

/// Tables are kept for ratios that are powers of 4, up to this one.
const LARGEST_POWER: usize = 32;

/// One term weight/(x + shift) of the approximation.
#[derive(Clone, Copy)]
pub(super) struct Node<V> {
    pub shift: V,
    pub weight: V,
}

/// The terms that add up to x^(−1/2), to `T`'s precision, for 1 ≤ x ≤ `ratio`.
pub(super) fn nodes<T: Real>(ratio: f64) -> &'static [Node<f64>] {
    type Tables = [OnceLock<Vec<Node<f64>>>; LARGEST_POWER + 1];
    static SINGLE: Tables = [const { OnceLock::new() }; LARGEST_POWER + 1];
    static DOUBLE: Tables = [const { OnceLock::new() }; LARGEST_POWER + 1];

    let tables = if size_of::<T>() == 4 { &SINGLE } else { &DOUBLE };
    let power = ((ratio.log2() / 2.0).ceil() as usize).clamp(1, LARGEST_POWER);
    tables[power].get_or_init(|| build(4f64.powi(power as i32), 10.0 * T::epsilon().as_f64()))
}

/// The complete elliptic integral K for the complementary modulus `small`: π/2 over the
/// arithmetic-geometric mean of 1 and `small`.
fn quarter_period(small: f64) -> f64 {
    let mut arithmetic = 1.0;
    let mut geometric = small;
    for _ in 0..12 {
        let product = arithmetic * geometric;
        arithmetic = (arithmetic + geometric) / 2.0;
        geometric = product.sqrt();
    }
    FRAC_PI_2 / arithmetic
}

fn build(ratio: f64, tolerance: f64) -> Vec<Node<f64>> {
    // The error is about 4·exp(−2π²·count/(ln ratio + 3)).
    let count = ((4.0 / tolerance).ln() * (ratio.ln() + 3.0) / (2.0 * PI * PI)).ceil() as usize;
    let small = ratio.sqrt().recip();
    let quarter_period = quarter_period(small);

    let node = |index: usize| {
        // The upper half follows from sc(K − u) = √ratio/sc(u), which avoids the pole at K.
        let mirrored = index.min(count - 1 - index);
        let lower = tangent((mirrored as f64 + 0.5) * quarter_period / count as f64, small);
        let t = if mirrored == index { lower } else { ratio.sqrt() / lower };

        // The weight is (2/π)·(dt/du)·Δu.
        let slope = ((1.0 + t * t) * (1.0 + (small * t).powi(2))).sqrt();
        Node { shift: t * t, weight: slope * quarter_period / count as f64 / FRAC_PI_2 }
    };
    (0..count).map(node).collect()
}

/// sc(u) for the complementary modulus `small`, by Landen's transformation down to sinh.
fn tangent(u: f64, small: f64) -> f64 {
    if small < 1e-40 {
        return u.sinh();
    }
    let next = (small / (1.0 + (1.0 - small * small).sqrt())).powi(2);
    let t = tangent(u / (1.0 + next), next);
    (1.0 + next) * t / (1.0 - next * t * t)
}
