//! Covariances and kernels against dense algebra.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::simd::Level;
use varda_core::internal::vector::{cast, dot, largest_gap};
use varda_core::{
    Covariance, Gaussian, LinearOperator, Matrix, MatrixRef, Position, Real, Seed, check,
};
use varda_linalg::internal::*;
use varda_linalg::*;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn column<T: Real>(covariance: &dyn Covariance<T>, index: usize) -> Vec<f64> {
    let (mut x, mut v) = (vec![T::zero(); covariance.size()], vec![T::zero(); covariance.rank()]);
    x[index] = T::one();
    covariance.root_transpose(&x, &mut v);
    covariance.root(&v, &mut x);
    cast(&x)
}

/// The covariance has these entries, and its whitening undoes its root.
fn equals<T: Real>(covariance: &dyn Covariance<T>, entry: impl Fn(usize, usize) -> f64) {
    let (size, tolerance) = (covariance.size(), 30.0 * T::epsilon().as_f64().sqrt());
    for col in 0..size {
        assert!(
            largest_gap(
                &column(covariance, col),
                &(0..size).map(|row| entry(row, col)).collect::<Vec<_>>()
            ) < tolerance
        );
        assert!((covariance.variances()[col].as_f64() - entry(col, col)).abs() < tolerance);
    }
    let v = Seed::new(1).stream().normals::<T>(covariance.rank());
    let (mut x, mut back) = (vec![T::zero(); size], v.clone());
    covariance.root(&v, &mut x);
    covariance.whiten(&x, &mut back);
    assert!(largest_gap(&v, &back) < tolerance);
    covariance.whiten_transpose(&v, &mut x);
    covariance.root_transpose(&x, &mut back);
    assert!(largest_gap(&v, &back) < tolerance);
}

fn covariances_hold<T: Real>(seed: u64) {
    let root = Seed::new(seed).normal_matrix::<T>(6, 3);
    let product =
        |a: usize, b: usize| (0..3).map(|k| (root[(a, k)] * root[(b, k)]).as_f64()).sum::<f64>();
    let full = |a: usize, b: usize| product(a, b) + f64::from(a == b);
    let dense = || Dense::new(Matrix::from_fn(6, 6, |a, b| T::of(full(a, b))).view()).unwrap();
    let line = || {
        Spatial::new(
            Correlation::Exponential,
            2.0,
            Geometry::Plane,
            &Position::along_line(3),
            vec![T::one(); 3],
        )
        .unwrap()
    };
    let decay = |a: usize, b: usize| (-0.5 * a.abs_diff(b) as f64).exp();
    let scale = |k: usize| 0.5 + k as f64 / 40.0;
    equals(&LowRank::new(root.clone()).unwrap(), product);
    equals(&dense(), full);
    equals(&line(), decay);
    equals(
        &Kronecker::new(line(), dense())
            .unwrap()
            .with_scales((0..18).map(|k| T::of(scale(k))).collect())
            .unwrap(),
        |a, b| scale(a) * scale(b) * decay(a / 6, b / 6) * full(a % 6, b % 6),
    );
    let joined = BlockDiagonal::join(vec![
        Gaussian::new(vec![T::zero(); 6], dense()).unwrap(),
        Gaussian::new(vec![T::zero(); 3], line()).unwrap(),
    ])
    .unwrap();
    equals(joined.covariance(), |a, b| {
        if a.max(b) < 6 {
            full(a, b)
        } else if a.min(b) >= 6 {
            decay(a, b)
        } else {
            0.0
        }
    });
    assert!(
        check::dot_product(&DenseOperator::new(root.clone()).unwrap(), &[T::one(); 3], seed)
            .unwrap()
            .passed()
    );
}

/// The kernel against the exact answer, on observations built from a known eigendecomposition.
fn local_kernel_holds<T: Real>(seed: u64, members: usize, condition: f64, tolerance: f64) {
    let (count, freedom, mut stream) =
        (members - 1, members as f64 - 1.0, Seed::new(seed).stream());
    let mut basis =
        Matrix::from_fn(
            members,
            members,
            |_, col| if col == 0 { 1.0 } else { stream.normal::<f64>() },
        );
    orthonormalize(basis.view_mut());
    let values: Vec<f64> = (1..=count).map(|k| condition.powf(k as f64 / count as f64)).collect();
    let (innovations, row) = (stream.normals::<f64>(count), stream.normals::<f64>(members));
    let (mut table, mut expected) = (Vec::new(), row.clone());
    for (k, vector) in basis.columns().skip(1).enumerate() {
        let (length, along) =
            ((freedom * (values[k] - 1.0)).sqrt(), varda_core::internal::vector::dot(vector, &row));
        table.extend(
            vector.iter().map(|entry| T::of(length * entry)).chain([T::of(innovations[k])]),
        );
        for (value, entry) in expected.iter_mut().zip(vector) {
            *value += along
                * (entry * (values[k].sqrt().recip() - 1.0)
                    + length * innovations[k] / freedom / values[k]);
        }
    }
    let seen: Vec<_> = (0..count).map(|index| LocalObservation { index, weight: 1.0 }).collect();
    for level in Level::all() {
        // The other points of the batch see fewer observations.
        let mut rows: Vec<T> = cast(&row.repeat(5));
        LocalBatch {
            members,
            table: &table,
            points: rows
                .chunks_mut(members)
                .enumerate()
                .map(|(k, row)| (&seen[..count / (k + 1)], row)),
        }
        .analyze_at(level);
        let gap = largest_gap(&cast(&rows[..members]), &expected);
        assert!(gap < tolerance, "{gap:e} at {level:?}");
    }
}

/// The step zeroes the penalised cost's gradient, and the cost falls as promised.
fn damped_step_holds<T: Real>(seed: u64, cols: usize, repeated: bool, penalty: f64) {
    let (mut a, mut stream) =
        (Seed::new(seed).normal_matrix::<T>(3 * cols + 5, cols), Seed::new(seed).stream());
    if repeated {
        a = Matrix::from_fn(a.rows(), cols, |row, col| a[(row, col.min(cols - 2))]);
    }
    let (r, scales): (Vec<T>, Vec<T>) =
        (stream.normals(a.rows()), (0..cols).map(|k| T::of(1.0 + (k % 3) as f64)).collect());
    let (step, fall) = DampedSystem::new(&a, &r, scales.clone()).unwrap().solve(T::of(penalty));

    let (a, r, w): (_, Vec<f64>, Vec<f64>) =
        (Matrix::from_vec(cast(a.as_slice()), a.rows(), cols).unwrap(), cast(&r), cast(&step));
    let after: Vec<f64> = (0..a.rows())
        .map(|row| r[row] + (0..cols).map(|col| a[(row, col)] * w[col]).sum::<f64>())
        .collect();
    let pull: Vec<f64> =
        w.iter().zip(&scales).map(|(w, scale)| -penalty * scale.as_f64().powi(2) * w).collect();
    let (mut gradient, tolerance) = (w.clone(), 200.0 * a.rows() as f64 * T::epsilon().as_f64());
    a.adjoint(&after, &mut gradient).unwrap();
    assert!(largest_gap(&gradient, &pull) < tolerance);
    assert!(
        (0.5 * (dot(&r, &r) - dot(&after, &after) + dot(&pull, &w)) - fall.as_f64()).abs()
            < tolerance
    );
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn each_covariance_equals_its_dense_matrix(seed: u64) {
        covariances_hold::<f32>(seed);
        covariances_hold::<f64>(seed);
    }

    /// Forming the matrix rounds its small eigenvalues by ε times the condition number, as it does for any method.
    #[test]
    fn the_local_kernel_equals_an_eigendecomposition(seed: u64, members in 2usize..90, digits in 1i32..=10) {
        let condition = 10f64.powi(digits);
        local_kernel_holds::<f64>(seed, members, condition, 1e-13 + 4.0 * f64::EPSILON * condition);
        let condition = condition.powf(0.4);
        local_kernel_holds::<f32>(seed, members, condition, 3e-5 + 4.0 * f64::from(f32::EPSILON) * condition);
    }

    #[test]
    fn a_damped_step_is_the_minimum(seed: u64, cols in 2usize..130, repeated: bool, penalty in 0.1f64..100.0) {
        damped_step_holds::<f32>(seed, cols, repeated, penalty);
        damped_step_holds::<f64>(seed, cols, repeated, penalty);
    }

    #[test]
    fn the_inverse_root_squares_to_the_inverse(seed: u64, shift in 0.01f64..100.0) {
        let mut matrix = gram(Seed::new(seed).normal_matrix::<f64>(9, 14).view());
        let root = inverse_root(matrix.view(), shift).unwrap();
        (0..14).for_each(|k| matrix[(k, k)] += shift);
        prop_assert!(largest_gap(multiply(multiply(root.view(), root.view()).view(), matrix.view()).as_slice(), Matrix::identity(14).as_slice()) < 1e-10);
    }

    #[test]
    fn products_equal_plain_sums(seed: u64, rows in prop_oneof![1usize..70, 2000usize..3000], inner in 1usize..70, cols in 1usize..70) {
        let [a, b, c] = [(rows, inner), (inner, cols), (inner, inner)].map(|(rows, cols)| Seed::new(seed).split(rows + cols).normal_matrix::<f64>(rows, cols));
        let plain = |a: &Matrix<f64>, b: &Matrix<f64>| Matrix::from_fn(a.rows(), b.cols(), |row, col| (0..a.cols()).map(|k| a[(row, k)] * b[(k, col)]).sum());
        let mut transformed = a.clone();
        transform_rows(transformed.view_mut(), c.view());
        for (fast, slow) in [(multiply(a.view(), b.view()), plain(&a, &b)), (gram(a.view()), plain(&a.view().transposed(), &a)), (transformed, plain(&a, &c))] {
            prop_assert!(largest_gap(fast.as_slice(), slow.as_slice()) < 1e-9);
        }
    }
}

#[test]
fn a_large_spatial_covariance_stays_close_to_its_kernel() {
    let positions: Vec<_> =
        (0..4900).map(|k| Position::new(f64::from(k % 70), f64::from(k / 70))).collect();
    for kind in [Correlation::Exponential, Correlation::Matern32] {
        let covariance =
            Spatial::new(kind, 3.0, Geometry::Plane, &positions, vec![1.0f64; 4900]).unwrap();
        let exact: Vec<f64> = positions
            .iter()
            .map(|&at| kind.at(Geometry::Plane.distance(at, positions[2485]) / 3.0))
            .collect();
        assert!(largest_gap(&column(&covariance, 2485), &exact) < 0.02);
    }
}

#[test]
fn kernels_and_distances_have_their_known_values() {
    assert!(
        largest_gap(
            &[0.0, 5.0, 10.0].map(|distance| gaspari_cohn(distance, 10.0)),
            &[1.0, 5.0 / 24.0, 0.0]
        ) < 1e-15
    );
    let quarter = Geometry::EARTH.distance(Position::new(170.0, 0.0), Position::new(-100.0, 0.0));
    assert!((quarter - 6371.0 * std::f64::consts::FRAC_PI_2).abs() < 1e-8);
}

#[test]
fn interpolation_crosses_the_date_line_on_both_kinds_of_grid() {
    let (xs, ys) = (vec![170.0, 178.0, -174.0], vec![2.0, 1.0, 0.0]);
    let curved =
        Mesh::curvilinear(xs.repeat(3), ys.iter().flat_map(|&y| [y; 3]).collect(), 3).unwrap();
    for mesh in [Mesh::rectilinear(xs, ys).unwrap(), curved] {
        let found = mesh.locate(&[Position::new(184.0, 0.25), Position::new(0.0, 1.0)]).unwrap();
        let [column, row] = [|node| node % 3, |node| node / 3].map(|part: fn(usize) -> usize| {
            found[0].unwrap().iter().map(|&(node, weight)| weight * part(node) as f64).sum::<f64>()
        });
        assert!((column - 1.75).abs() < 2e-3 && (row - 1.75).abs() < 2e-3 && found[1].is_none());
    }
}

#[test]
fn an_indefinite_covariance_is_refused() {
    let error = Dense::new(MatrixRef::new(&[1.0, 2.0, 2.0, 1.0], 2, 2).unwrap()).unwrap_err();
    assert!(error.cause().contains("not positive definite"));
    assert!(
        DenseOperator::new(Matrix::from_vec(vec![f64::NAN], 1, 1).unwrap())
            .is_err_and(|error| error.cause().contains("NaN"))
    );
    assert_eq!(
        DenseOperator::new(Matrix::<f64>::identity(3)).unwrap().to_matrix().unwrap(),
        Matrix::identity(3)
    );
}
