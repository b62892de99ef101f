/// Writes all methods of `Covariance` but `variances` as those of the first field, which has full rank.
macro_rules! delegate_covariance {
    () => {
        fn size(&self) -> usize {
            self.0.size()
        }
        fn root(&self, v: &[T], x: &mut [T]) {
            self.0.root(v, x);
        }
        fn root_transpose(&self, x: &[T], v: &mut [T]) {
            self.0.root_transpose(x, v);
        }
        fn whiten(&self, x: &[T], v: &mut [T]) {
            self.0.whiten(x, v);
        }
        fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
            self.0.whiten_transpose(v, x);
        }
        fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
            self.0.weighted_variances(weights)
        }
    };
}

pub(crate) use delegate_covariance;
