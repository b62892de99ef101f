use crate::Cluster;
use varda_core::internal::vector;
use varda_core::{
    Error, ErrorKind, Failures, Matrix, MatrixMut, MatrixRef, Operator, Real, Result, Shape,
};

/// Shares an operator's runs among the ranks of a [`Cluster`]. Every rank gets all the results, so each can run the
/// same solver, and the answer does not depend on the number of ranks.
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

/// Each outcome is three fields that end with a zero byte: the kind, the cause and the remedy. Success has no kind.
fn encode(outcome: Option<&Error>) -> Vec<u8> {
    let Some(error) = outcome else { return vec![0; 3] };
    let kind = KINDS.iter().position(|&kind| kind == error.kind()).unwrap_or(1);
    format!("{kind}\0{}\0{}\0", error.cause().replace('\0', " "), error.remedy().replace('\0', " "))
        .into_bytes()
}

fn decode([kind, cause, remedy]: &[&str; 3]) -> Result<()> {
    kind.parse::<usize>().map_or(Ok(()), |kind| Err(Error::new(KINDS[kind], *cause, *remedy)))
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
        let outcomes = (0..own.cols()).flat_map(|member| {
            encode(ran.as_ref().map_or_else(Some, |failures| failures.reason(member)))
        });
        let all = self.cluster.exchange(outcomes.collect())?.concat();
        let values = self.cluster.gather(vector::cast(outputs.as_slice()))?;
        ys.as_mut_slice().iter_mut().zip(values).for_each(|(y, value)| *y = T::of(value));
        Failures::from_outcomes(
            String::from_utf8_lossy(&all)
                .split('\0')
                .collect::<Vec<_>>()
                .as_chunks()
                .0
                .iter()
                .map(decode),
        )
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }
}
