//! Gridded ensembles in NetCDF files.

use crate::{Case, number};
use netcdf_writer::{NcAttrValue, NcFileBuilder, NcWriteOptions};
use serde_json::json;
use varda_core::Matrix;
use varda_io::{Fields, Members};

const SETTINGS: &str = r#"
model.kind = 'field'
method.radius_km = 3000

[prior]
file = 'm*.nc'
variables = ['temp', 'height']
bounds.height.max = 1.6

[observations]
file = 'data.csv'
longitude = 'x'
latitude = 'y'
level = 'depth'
columns.sum = { equals = 'temp + gain * height', sd = 2 }
"#;

/// Only the first row can be used. Then one is missing, two are off the grid, and one is on land.
const DATA: &str = "\
x,y,depth,gain,sum
180,0,50,1,4.5
179,3,50,1,NaN
-90,0,0,1,1
180,0,500,1,1
-171,9,0,1,1
";

/// The nodes of a level, 3 × 3.
const NODES: usize = 9;
const LAND: usize = 2;
const MIDDLE: usize = 4;
/// The node at 60° south of the middle.
const FAR_SOUTH: usize = 7;

/// Three members, a file each, across the date line. One node is land.
pub fn ocean() -> Case {
    let case = Case::with_data(SETTINGS, DATA);
    for member in 0..3 {
        case.write(&format!("m{member}.nc"), member_file(member));
    }
    case
}

/// In member m, temp is m + depth/100 and height is m.
fn member_file(member: usize) -> Vec<u8> {
    let mut file = NcFileBuilder::new();
    let mut add_axis = |name: &str, values: &[f32]| {
        let dimension = file.add_dimension(name, values.len() as u64).unwrap();
        let variable = file.add_variable::<f32>(name, &[dimension]).unwrap();
        file.write_variable(variable, values).unwrap();
        dimension
    };
    let depth = add_axis("depth", &[0.0, 100.0]);
    let latitude = add_axis("lat", &[10.0, 0.0, -60.0]);
    let longitude = add_axis("lon", &[170.0, 180.0, -170.0]);

    let level = |value: usize| {
        let mut nodes = [value as f32; NODES];
        nodes[LAND] = 1e20;
        nodes
    };
    let mut add_field = |name: &str, dimensions: &[_], values: &[f32]| {
        let variable = file.add_variable::<f32>(name, dimensions).unwrap();
        let missing = NcAttrValue::Doubles(vec![1e20]);
        file.add_variable_attribute(variable, "missing_value", missing).unwrap();
        file.write_variable(variable, values).unwrap();
    };
    add_field("temp", &[depth, latitude, longitude], &[level(member), level(member + 1)].concat());
    add_field("height", &[latitude, longitude], &level(member));

    let (_format, bytes) = file.to_vec(NcWriteOptions::classic()).unwrap();
    bytes
}

/// A variable of the analysis, with a column for each member.
fn analysis(case: &Case, name: &str) -> Matrix<f64> {
    let members = Members::Dimension(case.output("analysis.nc"), "member".into());
    Fields::open(members, &[name]).unwrap().read(0..3).unwrap()
}

#[test]
fn an_analysis_matches_the_scalar_kalman_update_and_counts_what_it_leaves_out() {
    let case = ocean();
    let prior = std::fs::read(case.path("m0.nc")).unwrap();
    let result = case.run(&[]);
    assert!(std::fs::read(case.path("m0.nc")).unwrap() == prior, "the prior is untouched");

    let left_out = json!({ "missing": 1, "off_grid": 2, "masked": 1 });
    assert_eq!(result["observations"]["left_out"], left_out);

    // The prediction is 2.5 ± 2, so the gain of temp is 1/4 and its variance halves.
    let temp = analysis(&case, "temp");
    let surface_mean = temp.view().mean()[MIDDLE];
    let deep_spread = temp.view().spread()[NODES + MIDDLE];
    assert!((surface_mean - 1.5).abs() < 1e-12, "{surface_mean}");
    assert!((deep_spread - 0.5f64.sqrt()).abs() < 1e-12, "{deep_spread}");
    assert_eq!(temp.view().row(FAR_SOUTH), [0.0, 1.0, 2.0], "out of reach");

    // There are two levels in each of three members.
    let values = temp.as_slice();
    let missing = (0..values.len()).filter(|&index| values[index].is_nan());
    let missing_nodes: Vec<usize> = missing.map(|index| index % NODES).collect();
    assert_eq!(missing_nodes, [LAND; 6], "only land is NaN");

    let height = analysis(&case, "height");
    let at_the_bound = height.as_slice().iter().filter(|&&value| value == 1.6).count();
    assert_eq!(at_the_bound, 8);
    assert_eq!(number(&result["clamped"]), 8.0);
}

#[test]
fn interpolation_by_the_coast_uses_the_sea_alone() {
    let case = ocean();
    case.write("data.csv", "x,y,depth,gain,sum\n-176,4,0,0,1\n");
    case.run(&[]);

    let fitted = case.column("fit.csv", "fitted")[0];
    assert!((fitted - 1.0).abs() < 1e-12, "{fitted}");
}

#[test]
fn an_analysis_serves_as_the_next_prior_but_is_never_replaced_by_it() {
    let case = Case::init("field");
    let first = case.run(&[]);

    case.edit("case.toml", r#""prior.nc""#, r#""varda-out/analysis.nc""#);
    case.refuses(&[], &["is the prior"]);

    case.succeeds(&["run", "case.toml", "--out", "next"]);
    let next = case.json("next/result.json");
    assert_eq!(next["validation"]["prior_rmse"], first["validation"]["rmse"]);
}
