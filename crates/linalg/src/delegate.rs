/// Writes all methods of `Covariance` but `variances` as those of the field `scaled`, which has
/// full rank.
macro_rules! delegate_covariance {
    () => {
        fn size(&self) -> usize {
            self.scaled.size()
        }
        fn root(&self, v: &[T], x: &mut [T]) {
            self.scaled.root(v, x);
        }
        fn root_transpose(&self, x: &[T], v: &mut [T]) {
            self.scaled.root_transpose(x, v);
        }
        fn whiten(&self, x: &[T], v: &mut [T]) {
            self.scaled.whiten(x, v);
        }
        fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
            self.scaled.whiten_transpose(v, x);
        }
        fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
            self.scaled.weighted_variances(weights)
        }
    };
}

pub(crate) use delegate_covariance;
