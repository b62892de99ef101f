//! The LETKF's kernel against the exact answer, on observations with known eigenvectors.

use crate::assert_close;
use proptest::prelude::*;
use varda_core::internal::simd::Level;
use varda_core::internal::vector::{cast, dot};
use varda_core::{Matrix, Real, Seed};
use varda_linalg::internal::{LocalBatch, LocalObservation, orthonormalize};

/// The observations of one point, and one row of the state before and after their analysis.
struct Example {
    table: Vec<f64>,
    forecast: Vec<f64>,
    analysis: Vec<f64>,
}

/// Each of N − 1 observations lies along one eigenvector of A, whose eigenvalues rise to
/// `condition`.
fn example(seed: u64, members: usize, condition: f64) -> Example {
    let freedom = members as f64 - 1.0;
    let mut stream = Seed::new(seed).stream();
    // Anomalies are orthogonal to the first column, which is the mean's.
    let entry = |_, col| if col == 0 { 1.0 } else { stream.normal::<f64>() };
    let mut basis = Matrix::from_fn(members, members, entry);
    orthonormalize(basis.view_mut());
    let innovations = stream.normals::<f64>(members - 1);
    let forecast = stream.normals::<f64>(members);

    let mut table = Vec::new();
    let mut analysis = forecast.clone();
    for (k, eigenvector) in basis.columns().skip(1).enumerate() {
        let eigenvalue = condition.powf((k + 1) as f64 / freedom);
        let length = (freedom * (eigenvalue - 1.0)).sqrt();
        table.extend(eigenvector.iter().map(|entry| length * entry));
        table.push(innovations[k]);

        // The row's part along this vector shrinks by 1/√λ, and moves the mean.
        let along = dot(eigenvector, &forecast);
        let shrinkage = eigenvalue.sqrt().recip() - 1.0;
        let gain = length * innovations[k] / freedom / eigenvalue;
        for (value, entry) in analysis.iter_mut().zip(eigenvector) {
            *value += along * (entry * shrinkage + gain);
        }
    }
    Example { table, forecast, analysis }
}

/// Forming the matrix rounds its small eigenvalues by ε times the condition number, as it does for
/// any method. `floor` is the error that is allowed besides.
fn kernel_holds<T: Real>(seed: u64, members: usize, condition: f64, floor: f64) {
    let example = example(seed, members, condition);
    let table: Vec<T> = cast(&example.table);
    let seen: Vec<_> =
        (0..members - 1).map(|index| LocalObservation { index, weight: 1.0 }).collect();
    let tolerance = floor + 4.0 * T::epsilon().as_f64() * condition;

    for level in Level::all() {
        // The other points of the batch see fewer observations.
        let mut rows: Vec<T> = cast(&example.forecast.repeat(5));
        let shares = (1..).map(|parts| &seen[..seen.len() / parts]);
        let points = shares.zip(rows.chunks_mut(members));
        LocalBatch { members, table: &table, points }.analyze_at(level);
        assert_close(&rows[..members], &example.analysis, tolerance);
    }
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn the_local_kernel_equals_an_eigendecomposition(
        seed: u64,
        members in 2usize..90,
        digits in 1i32..=10,
    ) {
        let condition = 10f64.powi(digits);
        kernel_holds::<f64>(seed, members, condition, 1e-13);
        kernel_holds::<f32>(seed, members, condition.powf(0.4), 3e-5);
    }
}
