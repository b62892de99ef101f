//! Nodes for x^(−1/2) = (2/π)∫(x + t²)⁻¹dt on an interval [1, ratio].
//!
//! The substitution t = sc(u) with Jacobi's elliptic functions, and the midpoint rule in u, give Zolotarev's best
//! rational approximation (Hale, Higham and Trefethen 2008). The number of nodes grows as the logarithm of the ratio.

use std::f64::consts::{FRAC_PI_2, PI};
use std::sync::OnceLock;
use varda_core::Real;

/// Tables are kept for ratios that are powers of 4, up to this one.
const LARGEST_POWER: usize = 32;

/// The (shift, weight) pairs such that Σ weight/(x + shift) is x^(−1/2) to `T`'s precision for 1 ≤ x ≤ `ratio`.
pub(crate) fn nodes<T: Real>(ratio: f64) -> &'static [(f64, f64)] {
    type Table = OnceLock<Vec<(f64, f64)>>;
    static TABLES: [[Table; LARGEST_POWER + 1]; 2] =
        [const { [const { OnceLock::new() }; LARGEST_POWER + 1] }; 2];
    let power = ((ratio.log2() / 2.0).ceil() as usize).clamp(1, LARGEST_POWER);
    TABLES[size_of::<T>() / 8][power]
        .get_or_init(|| build(4f64.powi(power as i32), 10.0 * T::epsilon().as_f64()))
}

fn build(ratio: f64, tolerance: f64) -> Vec<(f64, f64)> {
    let count = ((4.0 / tolerance).ln() * (ratio.ln() + 3.0) / (2.0 * PI * PI)).ceil() as usize;
    let small = ratio.sqrt().recip();
    let (mut a, mut b) = (1.0, small);
    for _ in 0..12 {
        (a, b) = ((a + b) / 2.0, f64::sqrt(a * b));
    }
    let quarter_period = FRAC_PI_2 / a;
    let node = |index: usize| {
        // The upper half follows from sc(K − u) = √ratio/sc(u), which avoids the pole at K.
        let mirrored = index.min(count - 1 - index);
        let lower = tangent((mirrored as f64 + 0.5) * quarter_period / count as f64, small);
        let t = if mirrored == index { lower } else { ratio.sqrt() / lower };
        let slope = ((1.0 + t * t) * (1.0 + (small * t).powi(2))).sqrt();
        (t * t, slope * quarter_period / count as f64 / FRAC_PI_2)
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
