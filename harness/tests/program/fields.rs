use crate::{Case, number};
use netcdf_writer::{NcAttrValue, NcFileBuilder, NcWriteOptions};
use varda_io::{Fields, Members};

const CASE: &str = "model.kind = 'field'\nmethod.radius_km = 3000
[prior]\nfile = 'm*.nc'\nvariables = ['temp', 'height']\nbounds.height.max = 1.6
[observations]\nfile = 'data.csv'\nlongitude = 'x'\nlatitude = 'y'\nlevel = 'depth'\ncolumns.sum = { equals = 'temp + gain * height', sd = 2 }";

/// Three members, a file each, across the date line. In member m, temp is m + depth/100 and height is m. One node is land.
pub fn ocean() -> Case {
    let data = "x,y,depth,gain,sum\n180,0,50,1,4.5\n179,3,50,1,NaN\n-90,0,0,1,1\n180,0,500,1,1\n-171,9,0,1,1\n";
    let case = Case::new(&[("case.toml", CASE), ("data.csv", data)]);
    for member in 0..3 {
        let mut file = NcFileBuilder::new();
        let [depth, y, x] = [
            ("depth", vec![0.0, 100.0]),
            ("lat", vec![10.0, 0.0, -60.0]),
            ("lon", vec![170.0, 180.0, -170.0]),
        ]
        .map(|(name, values)| {
            let dimension = file.add_dimension(name, values.len() as u64).unwrap();
            let variable = file.add_variable::<f32>(name, &[dimension]).unwrap();
            file.write_variable::<f32>(variable, &values).map(|()| dimension).unwrap()
        });
        for (name, dimensions) in [("temp", vec![depth, y, x]), ("height", vec![y, x])] {
            let variable = file.add_variable::<f32>(name, &dimensions).unwrap();
            file.add_variable_attribute(
                variable,
                "missing_value",
                NcAttrValue::Doubles(vec![1e20]),
            )
            .unwrap();
            let values: Vec<f32> = (0..9 * (dimensions.len() - 1))
                .map(|k| if k % 9 == 2 { 1e20 } else { (member + k / 9) as f32 })
                .collect();
            file.write_variable(variable, &values).unwrap();
        }
        case.write(&format!("m{member}.nc"), file.to_vec(NcWriteOptions::classic()).unwrap().1);
    }
    case
}

fn analysis(case: &Case, name: &str) -> varda_core::Matrix<f64> {
    Fields::open(Members::Dimension(case.path("varda-out/analysis.nc"), "member".into()), &[name])
        .unwrap()
        .read(0..3)
        .unwrap()
}

#[test]
fn an_analysis_matches_the_scalar_kalman_update_and_counts_what_it_leaves_out() {
    let case = ocean();
    let (before, result) = (std::fs::read(case.path("m0.nc")).unwrap(), case.run(&[]));
    assert_eq!(
        result["observations"]["left_out"],
        serde_json::json!({ "missing": 1, "off_grid": 2, "masked": 1 })
    );
    // The prediction is 2.5 ± 2, so the gain of temp is 1/4 and its variance halves.
    let (temp, height) = (analysis(&case, "temp"), analysis(&case, "height"));
    assert!(
        (temp.view().mean()[4] - 1.5).abs() < 1e-12
            && (temp.view().spread()[13] - 0.5f64.sqrt()).abs() < 1e-12
    );
    assert_eq!(temp.view().row(7), [0.0, 1.0, 2.0], "out of reach");
    assert_eq!(
        temp.as_slice()
            .iter()
            .enumerate()
            .filter(|(_, value)| value.is_nan())
            .map(|(k, _)| k % 9)
            .collect::<Vec<_>>(),
        [2; 6],
        "only land is NaN"
    );
    assert_eq!(
        height.as_slice().iter().filter(|&&value| value == 1.6).count() as f64,
        number(&result["clamped"])
    );
    assert!(
        number(&result["clamped"]) == 8.0 && std::fs::read(case.path("m0.nc")).unwrap() == before
    );
}

#[test]
fn interpolation_by_the_coast_uses_the_sea_alone() {
    let case = ocean();
    case.write("data.csv", "x,y,depth,gain,sum\n-176,4,0,0,1\n");
    case.run(&[]);
    assert!((case.column("fit.csv", "fitted")[0] - 1.0).abs() < 1e-12);
}

#[test]
fn an_analysis_serves_as_the_next_prior_but_is_never_replaced_by_it() {
    let case = Case::init("field");
    let first = case.run(&[]);
    case.edit("case.toml", "\"prior.nc\"", "\"varda-out/analysis.nc\"");
    case.refuses(&[], &["is the prior"]);
    assert_eq!(case.call(&["run", "case.toml", "--out", "next"]).0, 0);
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&case.read("next/result.json")).unwrap()["validation"]
            ["prior_rmse"],
        first["validation"]["rmse"]
    );
}
