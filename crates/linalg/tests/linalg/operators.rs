//! The dense operator's products, one at a time and in blocks.

use crate::{assert_close, plain_product};
use proptest::prelude::*;
use varda_core::{LinearOperator, Matrix, Real, Seed, check};
use varda_linalg::DenseOperator;

fn products_hold<T: Real>(seed: u64, rows: usize, cols: usize, count: usize) {
    let draw = |part, rows, cols| Seed::new(seed).split(part).normal_matrix::<T>(rows, cols);
    let matrix = draw(0, rows, cols);
    let operator = DenseOperator::new(matrix.clone()).unwrap();
    assert!(check::dot_product(&operator, &vec![T::one(); cols], seed).unwrap().passed());
    assert_eq!(operator.to_matrix().unwrap(), matrix);

    // Whatever the outputs held is overwritten.
    let inputs = draw(1, cols, count);
    let weights = draw(2, rows, count);
    let mut forward = weights.clone();
    let mut back = inputs.clone();
    operator.tangent_many(inputs.view(), forward.view_mut()).unwrap();
    operator.adjoint_many(weights.view(), back.view_mut()).unwrap();

    let rounding = 10.0 * (rows + cols) as f64 * T::epsilon().as_f64();
    let transposed = matrix.view().transposed();
    assert_close(forward.as_slice(), plain_product(&matrix, &inputs).as_slice(), rounding);
    assert_close(back.as_slice(), plain_product(&transposed, &weights).as_slice(), rounding);

    // ⟨A·u, w⟩ = ⟨u, Aᵀ·w⟩ for every pair of columns.
    let left = plain_product(&forward.view().transposed(), &weights);
    let right = plain_product(&inputs.view().transposed(), &back);
    assert_close(left.as_slice(), right.as_slice(), 10.0 * rounding);
}

proptest! {
    #![proptest_config(crate::config())]

    /// The tall matrices are cut into blocks, which go to threads.
    #[test]
    fn blocks_of_tangents_and_adjoints_are_transposes(
        seed: u64,
        rows in prop_oneof![1usize..50, 3000usize..4000],
        cols in prop_oneof![1usize..10, 60usize..90],
        count in prop_oneof![1usize..4, 25usize..40],
    ) {
        products_hold::<f32>(seed, rows, cols, count);
        products_hold::<f64>(seed, rows, cols, count);
    }
}

#[test]
fn a_block_of_the_wrong_shape_is_refused() {
    let operator = DenseOperator::new(Matrix::<f64>::zeros(3, 2)).unwrap();
    let weights = Matrix::zeros(3, 4);
    for (rows, cols) in [(3, 4), (2, 5)] {
        let mut back = Matrix::zeros(rows, cols);
        assert!(operator.adjoint_many(weights.view(), back.view_mut()).is_err());
    }
}
