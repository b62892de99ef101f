//! Linear cases: the Jacobian in each of its formats, and error bars on a budget.

use crate::{Case, assert_close, gap, number, warns};
use netcdf_writer::NcFileBuilder;

const SETTINGS: &str = r#"
model = { kind = 'linear', jacobian = 'h.csv' }
prior = { file = 'x.csv', name = 'id', mean = 0, sd = 'sd', totals_by = 'group' }
observations = { file = 'data.csv', columns.y.sd = 1 }
"#;

/// The 2 × 2 identity, in numpy's format.
fn identity_npy() -> Vec<u8> {
    let header = "{'descr': '<f4', 'fortran_order': True, 'shape': (2, 2), }\n";
    let mut bytes = b"\x93NUMPY\x01\0".to_vec();
    bytes.extend((header.len() as u16).to_le_bytes());
    bytes.extend(header.bytes());
    for value in [1f32, 0.0, 0.0, 1.0] {
        bytes.extend(value.to_le_bytes());
    }
    bytes
}

/// The 2 × 2 identity, in NetCDF.
fn identity_netcdf() -> Vec<u8> {
    let mut file = NcFileBuilder::new();
    let dimensions = ["y", "x"].map(|name| file.add_dimension(name, 2).unwrap());
    let variable = file.add_variable::<f64>("h", &dimensions).unwrap();
    file.write_variable(variable, &[1.0, 0.0, 0.0, 1.0]).unwrap();

    let (_format, bytes) = file.to_vec(Default::default()).unwrap();
    bytes
}

#[test]
fn a_jacobian_is_matched_by_name_and_its_shape_is_checked() {
    let case = Case::with_data(SETTINGS, "y\n2\n5\n");
    case.write("x.csv", "id,sd,group\np,1,all\nq,2,all\n");

    // H = I and R = I. So the gains are 1/2 and 4/5, and so are the posterior variances.
    for jacobian in ["q,p\n0,1\n1,0\n", "1,0\n0,1\n"] {
        case.write("h.csv", jacobian);
        let result = case.run(&[]);
        assert_close(&result["unknowns"]["q"]["value"], 4.0);
        assert_close(&result["totals"]["all"]["sd"], 1.3f64.sqrt());
        assert_close(&result["degrees_of_freedom"], 1.3);
    }

    let exact = case.result();
    case.write("h.npy", identity_npy());
    case.write("h.nc", identity_netcdf());
    for name in ["h.npy", "h.nc", "h.csv"] {
        case.write("case.toml", SETTINGS.replace("h.csv", name));
        assert_eq!(case.run(&[]), exact, "{name}");
    }

    case.write("h.csv", "1,0,0\n0,1,0\n");
    case.refuses(&[], &["2 × 3", "2 observations × 2 unknowns"]);
}

#[test]
fn a_small_budget_gives_the_same_estimate_matrix_free() {
    let case = Case::init("linear");
    let exact = case.run(&[]);

    case.write("case.toml", case.read("case.toml") + "\n[method]\nbudget = 40\n");
    let found = case.run(&[]);
    assert!(gap(&exact, &found) < 1e-3);
    assert_eq!(found["error_bars"], "lattice probes");
    assert_eq!(warns(&found, "Monte-Carlo"), number(&found["sd_error"]) > 0.1);
}
