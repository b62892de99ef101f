//! An operator whose runs are shared among ranks.

use crate::Cluster;
use varda_core::internal::vector;
use varda_core::{
    Error, ErrorKind, Failures, Matrix, MatrixMut, MatrixRef, Operator, Real, Result, Shape,
};

/// Shares an operator's runs among the ranks of a [`Cluster`]. Every rank gets all the results, so
/// each can run the same solver, and the answer does not depend on the number of ranks.
pub struct Distributed<'a, G> {
    operator: G,
    cluster: &'a Cluster,
}

varda_core::opaque_debug!(Distributed<'a, G>);

impl<'a, G> Distributed<'a, G> {
    /// Each rank passes its own copy of the operator.
    pub fn new(operator: G, cluster: &'a Cluster) -> Self {
        Self { operator, cluster }
    }
}

const KINDS: [ErrorKind; 5] =
    [ErrorKind::Run, ErrorKind::Input, ErrorKind::Numerical, ErrorKind::Io, ErrorKind::Interrupted];

/// A run's outcome as three fields that each end with a zero byte: the kind of its error, the cause
/// and the remedy. For a success they are empty.
fn encode(error: Option<&Error>) -> Vec<u8> {
    let Some(error) = error else { return vec![0; 3] };
    let kind = KINDS.iter().position(|&kind| kind == error.kind()).unwrap_or(1);
    let cause = error.cause().replace('\0', " ");
    let remedy = error.remedy().replace('\0', " ");
    format!("{kind}\0{cause}\0{remedy}\0").into_bytes()
}

/// The failures among outcomes that were encoded end to end.
fn decode(bytes: &[u8]) -> Result<Failures> {
    let text = String::from_utf8_lossy(bytes);
    let fields: Vec<&str> = text.split('\0').collect();
    let (runs, _) = fields.as_chunks();
    Failures::from_outcomes(runs.iter().map(|&[kind, cause, remedy]| match kind.parse::<usize>() {
        Ok(kind) => Err(Error::new(KINDS[kind], cause, remedy)),
        Err(_) => Ok(()),
    }))
}

impl<T: Real, G: Operator<T>> Operator<T> for Distributed<'_, G> {
    fn shape(&self) -> Shape {
        self.operator.shape()
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        self.apply_many(MatrixRef::from_column(x), MatrixMut::from_column(y))?.into_result()
    }

    fn apply_many(&self, xs: MatrixRef<T>, mut ys: MatrixMut<T>) -> Result<Failures> {
        self.shape().check_many(xs, ys.view())?;
        let own = xs.column_range(self.cluster.share(xs.cols()));
        let mut outputs = Matrix::zeros(ys.rows(), own.cols());
        let ran = if own.cols() > 0 {
            self.operator.apply_many(own, outputs.view_mut())
        } else {
            Ok(Failures::default())
        };

        // Errors travel too, so that no rank is left waiting.
        let outcomes = (0..own.cols()).flat_map(|member| match &ran {
            Ok(failures) => encode(failures.reason(member)),
            Err(error) => encode(Some(error)),
        });
        let all_outcomes = self.cluster.exchange(outcomes.collect())?.concat();
        let all_outputs = self.cluster.gather(vector::cast(outputs.as_slice()))?;

        for (y, value) in ys.as_mut_slice().iter_mut().zip(all_outputs) {
            *y = T::of(value);
        }
        decode(&all_outcomes)
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }
}
