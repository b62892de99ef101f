//! Error bars at a minimum, from the tangent and the adjoint, whichever minimiser found it.
//!
//! With x = xb + S·v and A = R^(−½)·G′·S, the posterior covariance of v is (I + AᵀA)⁻¹.

mod basis;
mod whitened;

use basis::Basis;
use varda_core::internal::vector;
use varda_core::{
    Differentiable, Estimate, Gaussian, Matrix, MatrixRef, Operator, Problem, Real, Residuals,
    Result, Seed, Shape, Stop, Uncertainty,
};
use varda_linalg::internal::{Cholesky, Spectral, gram, multiply_transposed};
use varda_optim::internal::unwatched;
use whitened::Whitened;

/// The most unknowns whose Hessian is factorised, and the most directions of any kind.
const MOST_DIRECTIONS: usize = 3000;

/// With up to this many unknowns the Hessian is factorised, however few the observations.
const FEW_UNKNOWNS: usize = 1000;

/// The most entries of a Jacobian that is formed.
const MOST_ENTRIES: usize = 100_000_000;

/// So many directions go through the model at once.
const BLOCK: usize = 32;

/// A combination of observations whose signal has less than this share of its noise's variance
/// narrows no error bar that matters.
const NEGLIGIBLE_SIGNAL: f64 = 1e-3;

/// The error bars, if there are any, and the model runs that they took.
pub(crate) struct ErrorBars<T> {
    pub uncertainty: Option<Uncertainty<T>>,
    pub runs: usize,
}

/// The error bars at the problem's start, along at most `directions` if that is set.
pub(crate) fn error_bars<T: Real>(
    problem: &Problem<T, &dyn Differentiable<T>>,
    directions: Option<usize>,
) -> Result<ErrorBars<T>> {
    let most_unknowns = directions.unwrap_or(MOST_DIRECTIONS);
    let Some(prior) = problem.prior() else { return without_prior(problem, most_unknowns) };

    let response = Whitened::at_start(problem, prior)?;
    let Shape { inputs: unknowns, outputs: observations } = response.dimensions();
    let most_for = |length| directions.unwrap_or(affordable(length));

    let has_few_observations = observations < unknowns && observations <= most_for(unknowns);
    let is_small = unknowns <= FEW_UNKNOWNS.min(most_unknowns);

    let uncertainty = if has_few_observations && !is_small {
        let identity = Matrix::identity(observations);
        from_rows(prior, response.transpose_times(identity.view())?)?
    } else if unknowns <= most_unknowns {
        in_state_space(prior, &response)?
    } else {
        from_rows(prior, leading_rows(&response, most_for(unknowns.max(observations)))?)?
    };
    Ok(ErrorBars { uncertainty: Some(uncertainty), runs: 1 + response.products() })
}

/// How many directions of this length fit in 50 million numbers, and can be made orthogonal in some
/// 10¹¹ operations.
fn affordable(length: usize) -> usize {
    let by_work = (2e10 / length as f64).sqrt() as usize;
    by_work.min(50_000_000 / length).clamp(1, MOST_DIRECTIONS)
}

/// (JᵀJ)⁻¹ for all the residuals, with its flat directions. Where it cannot be afforded there are
/// no error bars: an unknown with no prior has no variance to keep.
fn without_prior<T: Real>(
    problem: &Problem<T, &dyn Differentiable<T>>,
    most_unknowns: usize,
) -> Result<ErrorBars<T>> {
    let residuals = Residuals::new(problem)?;
    let Shape { inputs, outputs } = residuals.shape();
    if inputs > most_unknowns || inputs.saturating_mul(outputs) > MOST_ENTRIES {
        return Ok(ErrorBars { uncertainty: None, runs: 0 });
    }

    let controls = residuals.start();
    let jacobian = residuals.linearize(controls, &mut vec![T::zero(); outputs])?.to_matrix()?;
    let of_controls = Spectral::uncertainty(&jacobian, residuals.derivative_resolution())?;

    // The residuals turn an estimate of the controls into one of the unknowns.
    let carrier = Estimate::new(controls.to_vec(), T::zero(), Stop::Finished, Vec::new());
    let of_unknowns =
        residuals.minimize_with(&mut unwatched, |_| Ok(carrier.with_uncertainty(of_controls)))?;
    Ok(ErrorBars { uncertainty: of_unknowns.uncertainty().cloned(), runs: 1 + inputs.min(outputs) })
}

/// S·W, where W·Wᵀ = (I + AᵀA)⁻¹.
fn in_state_space<T: Real>(prior: &Gaussian<T>, response: &Whitened<T>) -> Result<Uncertainty<T>> {
    let Shape { inputs, outputs } = response.dimensions();
    let root = if inputs.saturating_mul(outputs) <= MOST_ENTRIES {
        posterior_root(&response.to_matrix()?)?
    } else {
        // A is too tall to hold, so AᵀA is built from a tangent and an adjoint for each unknown.
        let mut columns = Vec::with_capacity(inputs * inputs);
        for block in Matrix::identity(inputs).view().blocks(BLOCK) {
            columns.extend(response.transpose_times(response.times(block)?.view())?.into_vec());
        }
        root_from_gram(Matrix::from_vec(columns, inputs, inputs)?)?
    };

    let mut factor = Matrix::zeros(prior.size(), root.cols());
    for (v, x) in root.columns().zip(factor.columns_mut()) {
        prior.covariance().root(v, x);
    }
    Ok(Uncertainty::new(factor))
}

/// The exact posterior for the observations Uᵀy, where `rows` is AᵀU and U is orthonormal. The data
/// narrow the prior only within the span Q of those rows. Leaving out observations can only widen
/// an error bar, so none is too narrow.
fn from_rows<T: Real>(prior: &Gaussian<T>, rows: Matrix<T>) -> Result<Uncertainty<T>> {
    let mut span = Basis::new(rows.rows());
    for block in rows.view().blocks(BLOCK) {
        span.extend(block.to_matrix())?;
    }
    let explored = span.into_matrix()?;

    let within = match explored.cols() {
        0 => Matrix::default(),
        _ => posterior_root(&multiply_transposed(rows.view(), explored.view()))?,
    };
    drop(rows);
    Uncertainty::narrowed(prior, explored, within.view())
}

/// AᵀU for up to `most` orthonormal combinations U of the observations, those that tell the most.
/// They come from block Lanczos on A·Aᵀ, at a tangent and an adjoint each.
fn leading_rows<T: Real>(response: &Whitened<T>, most: usize) -> Result<Matrix<T>> {
    let Shape { inputs, outputs } = response.dimensions();
    let mut combinations = Basis::new(outputs);
    let mut rows = Vec::new();
    // The latest block of rows, unless it told nothing.
    let mut latest: Option<Matrix<T>> = None;

    while combinations.len() < most {
        // Narrow blocks leave room for the iterations that single out the leading directions.
        let width = (most / 8).clamp(1, BLOCK).min(most - combinations.len());
        let is_restart = latest.is_none();
        let seeds = match latest.take() {
            Some(block) => block.view().column_range(0..width.min(block.cols())).to_matrix(),
            None => Seed::new(0).split(combinations.len()).normal_matrix(inputs, width),
        };

        let added = combinations.extend(response.times(seeds.view())?)?;
        let block = response.transpose_times(added.view())?;
        rows.extend_from_slice(block.as_slice());

        // A Krylov space may close before the data are spent, so a random block has the last word.
        if has_signal(block.view()) {
            latest = Some(block);
        } else if is_restart {
            break;
        }
    }
    Matrix::from_vec(rows, inputs, combinations.len())
}

fn has_signal<T: Real>(rows: MatrixRef<T>) -> bool {
    (0..rows.cols()).any(|k| vector::norm(rows.column(k)).as_f64().powi(2) > NEGLIGIBLE_SIGNAL)
}

/// W, where W·Wᵀ = (I + AᵀA)⁻¹.
fn posterior_root<T: Real>(response: &Matrix<T>) -> Result<Matrix<T>> {
    let product = gram(response.view());
    if vector::norm(product.as_slice()) * T::epsilon() < T::of(1e-3) {
        return root_from_gram(product);
    }

    // The identity would be lost in the rounding of AᵀA, so A stacked on I is factorised.
    let rows = response.rows();
    let stacked = Matrix::from_fn(rows + response.cols(), response.cols(), |row, col| {
        if row < rows { response[(row, col)] } else { T::of(f64::from(row - rows == col)) }
    });
    Ok(Spectral::uncertainty(&stacked, 0.0)?.factor().to_matrix())
}

/// L⁻ᵀ, where L·Lᵀ = I + `product`.
fn root_from_gram<T: Real>(mut product: Matrix<T>) -> Result<Matrix<T>> {
    for k in 0..product.cols() {
        product[(k, k)] += T::one();
    }
    Ok(Cholesky::of_definite(product.view())?.inverse_factor())
}
