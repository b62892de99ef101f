use crate::form::{CompactForm, Form};
use crate::{Hessian, Posterior};
use varda_core::internal::{require, vector};
use varda_core::{Matrix, Real, Result, Seed};
use varda_linalg::internal::{Cholesky, multiply, multiply_transposed, orthonormalize};

impl<T: Real> Hessian<'_, T> {
    /// The block BFGS update from `count` products with random signs, around the diagonal that it leaves unchanged.
    /// It is good once `count` nears half the number of unknowns.
    pub fn random_probes(&self, count: usize, seed: impl Into<Seed>) -> Result<Posterior<T>> {
        require::at_least("the number of probes", count, 1)?;
        let (size, mut stream) = (self.size(), seed.into().stream());
        let mut probes = Matrix::from_fn(size, count.min(size), |_, _| stream.sign());
        let independent = orthonormalize(probes.view_mut());
        probes.retain_columns(|col| independent[col]);
        let mut products = probes.clone();
        self.apply(probes.view(), products.view_mut())?;
        // In a basis where SᵀY = I, W is S and M = I + YᵀDY.
        let change =
            Cholesky::of_definite(multiply_transposed(probes.view(), products.view()).view())?
                .inverse_factor();
        let (w, y) =
            (multiply(probes.view(), change.view()), multiply(products.view(), change.view()));
        let mut diagonal = vec![T::one(); size];
        for round in 0.. {
            let scaled = Matrix::from_fn(size, y.cols(), |row, col| diagonal[row] * y[(row, col)]);
            let mut middle = multiply_transposed(y.view(), scaled.view());
            (0..y.cols()).for_each(|k| middle[(k, k)] += T::one());
            let (weighted, mut next) = (multiply(w.view(), middle.view()), diagonal.clone());
            for ((w, weighted), scaled) in w.columns().zip(weighted.columns()).zip(scaled.columns())
            {
                (0..size).for_each(|row| {
                    next[row] += w[row] * (weighted[row] - scaled[row] - scaled[row])
                });
            }
            next.iter_mut().for_each(|entry| *entry = entry.min(T::one()).max(T::epsilon()));
            if round == 100 || vector::largest_gap(&next, &diagonal) < 1e-4 {
                return Posterior::new(
                    "random probes",
                    self.prior,
                    Form::Compact(CompactForm::new(
                        diagonal,
                        vec![T::one(); y.cols()],
                        [w, weighted, scaled],
                    )),
                );
            }
            diagonal = next;
        }
        unreachable!("the loop returns at its limit")
    }
}
