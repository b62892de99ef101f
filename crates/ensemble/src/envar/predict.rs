//! The model's outputs at the estimate, with their sds, from the runs that the fit made anyway.

use super::AnyProblem;
use varda_core::internal::vector;
use varda_core::{Error, Estimate, Gaussian, Matrix, Operator, Problem, Real, Result, Uncertainty};
use varda_linalg::BlockDiagonal;

/// An estimate, and what the model gives there.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Prediction<T> {
    /// The estimate of the unknowns.
    pub estimate: Estimate<T>,
    /// Every output of the model at the estimate: the fitted ones, and then the further ones.
    pub values: Vec<T>,
    /// The posterior sd of each output, without any observation error. It is `None` if the data
    /// leave the output undetermined, or the estimate has no error bars.
    pub sds: Vec<Option<T>>,
}

/// What the residuals hold: the fitted outputs, any further outputs, and then the prior's terms.
#[derive(Clone, Copy)]
pub(super) struct Rows {
    pub fitted: usize,
    /// The fitted outputs and the further ones.
    pub outputs: usize,
    /// Whether the outputs' values and sds are wanted.
    pub are_predicted: bool,
}

impl Rows {
    pub fn without_predictions(fitted: usize) -> Self {
        Self { fitted, outputs: fitted, are_predicted: false }
    }
}

/// What a form of the method finds.
pub(super) struct Solved<T> {
    pub estimate: Estimate<T>,
    /// The residuals at the estimate, if the outputs are predicted.
    pub residuals: Vec<T>,
    pub errors: Option<OutputErrors<T>>,
}

/// The residuals' errors, Y·w + E·z, with z standard normal.
pub(super) struct OutputErrors<T> {
    /// The errors of the weights w.
    pub weights: Uncertainty<T>,
    /// Y.
    pub responses: Matrix<T>,
    /// E: what the unexplored directions add.
    pub unexplored: Matrix<T>,
}

impl<T: Real> OutputErrors<T> {
    pub fn new(weights: Uncertainty<T>, responses: Matrix<T>) -> Self {
        Self { weights, responses, unexplored: Matrix::default() }
    }

    /// For outputs that nobody asked for.
    pub fn none() -> Self {
        Self::new(Uncertainty::new(Matrix::default()), Matrix::default())
    }

    /// The sds in the outputs' own units.
    fn sds(&self, outputs: &Gaussian<T>) -> Result<Vec<Option<T>>> {
        let in_units = |whitened: &Matrix<T>| {
            let mut matrix = Matrix::zeros(outputs.size(), whitened.cols());
            for (from, to) in whitened.columns().zip(matrix.columns_mut()) {
                outputs.covariance().root(&from[..outputs.size()], to);
            }
            matrix
        };
        let mut sds = self.weights.sd_of(&in_units(&self.responses))?;
        for column in in_units(&self.unexplored).columns() {
            for (sd, &error) in sds.iter_mut().zip(column) {
                *sd = sd.map(|sd| sd.hypot(error));
            }
        }
        Ok(sds)
    }
}

/// Solves `problem` with `extended` for its operator.
///
/// The further outputs ride along as observations of zero, with an sd so large that they add
/// nothing to the cost. It is a power of two, so their values come back exactly.
pub(super) fn solve_extended<T: Real, G: Operator<T>>(
    problem: &Problem<T, G>,
    extended: &dyn Operator<T>,
    solve: impl FnOnce(&AnyProblem<T>, Rows) -> Result<Solved<T>>,
) -> Result<Prediction<T>> {
    let fitted = problem.observations().size();
    let outputs = extended.shape().outputs;
    if outputs < fitted {
        return Err(Error::input(
            format!("the extended operator has {outputs} outputs, and {fitted} are fitted"),
            "Give the fitted outputs first, and then the further ones.",
        ));
    }

    let mut observations = problem.observations().clone();
    if outputs > fitted {
        let vast = T::of(2f64.powi(if size_of::<T>() == 4 { 80 } else { 400 }));
        let further = Gaussian::isotropic(vec![T::zero(); outputs - fitted], vast)?;
        observations = BlockDiagonal::join(vec![observations, further])?;
    }
    let rows = Rows { fitted, outputs, are_predicted: true };
    let solved = solve(&problem.with_data(extended, observations.clone())?, rows)?;

    // g(x) = y + R^½·r.
    let mut values = vec![T::zero(); outputs];
    observations.covariance().root(&solved.residuals[..outputs], &mut values);
    vector::add_scaled(&mut values, T::one(), observations.mean());
    let sds = match solved.errors {
        Some(errors) => errors.sds(&observations)?,
        None => vec![None; outputs],
    };
    Ok(Prediction { estimate: solved.estimate, values, sds })
}
