//! Updates ensembles in place that live in ndarray, nalgebra and faer arrays. varda sees each as a
//! slice, with no copy.

use varda_ensemble::EnKf;
use varda_ensemble::varda_core::{Filter, Gaussian, Identity, MatrixMut, Result};

/// Eight variables, and four members that follow one another in `values`.
fn analyze(values: &mut [f64]) -> Result<()> {
    let ensemble = MatrixMut::new(values, 8, 4)?;
    let readings = Gaussian::isotropic(vec![5.0; 8], 0.01)?;
    EnKf::default().analyze(ensemble, &Identity::new(8), &readings)
}

fn main() -> Result<()> {
    // ndarray stores row by row, so a member is a row there.
    let mut by_rows = ndarray::Array2::from_shape_fn((4, 8), |(member, _)| member as f64);
    analyze(by_rows.as_slice_mut().expect("the array is contiguous"))?;

    let mut by_columns = nalgebra::DMatrix::from_fn(8, 4, |_, member| member as f64);
    analyze(by_columns.as_mut_slice())?;

    // An owned faer matrix pads its columns, so let faer view storage that both can share.
    let mut shared = faer::Col::from_fn(32, |index| (index / 8) as f64);
    let values =
        shared.as_mut().try_as_col_major_mut().expect("a column is contiguous").as_slice_mut();
    analyze(values)?;
    let in_faer = faer::MatRef::from_column_major_slice(values, 8, 4);

    for value in [by_rows[(0, 0)], by_columns[(0, 0)], in_faer[(0, 0)]] {
        assert!((value - 5.0).abs() < 0.01);
    }
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
