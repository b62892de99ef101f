//! Large problems that run the `varda` program, which must lie beside this one.

use crate::measure::{Usage, answers, failed, myself, watch};
use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use varda_benches::{noise, noise_matrix};
use varda_core::Result;
use varda_io::Fields;

pub const FORMULA_CASE: &str = r#"
model.kind = 'formula'
unknowns = { k = { start = 1 }, y = { start = 3 } }

[observations]
file = 'data.csv'
columns.y = { equals = 'y * exp(-k * t)', sd = 0.1 }
"#;

pub const ODE_CASE: &str = r#"
model = { kind = 'ode', equations.y = '-k * y' }
unknowns = { k = { start = 1 }, y = { start = 3 } }

[observations]
file = 'data.csv'
time = 't'
columns.y = { equals = 'y', sd = 0.1 }
"#;

const FIELD_CASE: &str = r#"
model.kind = 'field'
method.radius_km = 200
prior = { file = 'prior.nc', variables = ['v'], member_dimension = 'member' }

[observations]
file = 'data.csv'
longitude = 'x'
latitude = 'y'
columns.v = { equals = 'v', sd = 1 }
"#;

/// Writes a case with its data, and returns the words that run it.
fn write_case(folder: &Path, case: &str, data: &str) -> Result<Vec<String>> {
    let case_file = folder.join("case.toml");
    std::fs::write(&case_file, case).map_err(failed)?;
    std::fs::write(folder.join("data.csv"), data).map_err(failed)?;

    let varda = std::env::current_exe().map_err(failed)?.with_file_name("varda");
    let word = |path: &Path| path.display().to_string();
    let out = folder.join("out");
    Ok(vec![word(&varda), "run".into(), word(&case_file), "--out".into(), word(&out)])
}

/// Fits a case to noisy values of y = 4·exp(−0.7·t).
pub fn decay(rows: usize, case: &str) -> Result<Usage> {
    let mut data = String::from("t,y\n");
    for (row, error) in noise::<f64>(0, rows, 0.0, 0.1).into_iter().enumerate() {
        let time = 5.0 * row as f64 / rows as f64;
        let value = 4.0 * (-0.7 * time).exp() + error;
        writeln!(data, "{time},{value:.5}").map_err(failed)?;
    }

    let folder = tempfile::tempdir().map_err(failed)?;
    watch(&write_case(folder.path(), case, &data)?)
}

/// Needs `varda` built with the `mpi` feature, and mpirun.
pub fn ranks(count: usize) -> Result<Usage> {
    let folder = tempfile::tempdir().map_err(failed)?;
    write_prior(&folder.path().join("prior.nc"))?;

    let mut data = String::from("x,y,v\n");
    let coordinates = noise::<f64>(1, 20_000, 25.0, 14.0);
    let (places, _) = coordinates.as_chunks::<2>();
    for [longitude, latitude] in places {
        writeln!(data, "{longitude},{latitude},0.5").map_err(failed)?;
    }

    // Each rank is this program, which watches a `varda` on one thread.
    let mut mpirun = Command::new("mpirun");
    mpirun.args(["--oversubscribe", "--bind-to", "none", "-n", &count.to_string()]);
    mpirun.arg(myself()?.get_program()).arg("watch");
    mpirun.args(write_case(folder.path(), FIELD_CASE, &data)?).args(["--threads", "1"]);

    let mut largest = Usage { seconds: 0.0, peak_mib: 0.0 };
    for rank in answers(&mut mpirun)?.iter().map(Usage::from_json) {
        largest.seconds = largest.seconds.max(rank.seconds);
        largest.peak_mib = largest.peak_mib.max(rank.peak_mib);
    }
    Ok(largest)
}

/// 40 members of noise, on a grid of 50° × 50°.
fn write_prior(path: &Path) -> Result<()> {
    const SIDE: usize = 1000;
    const MEMBERS: usize = 40;
    let degrees: Vec<f64> = (0..SIDE).map(|node| 0.05 * node as f64).collect();
    let fields = Fields::on_grid(degrees.clone(), degrees, &["v"], MEMBERS)?;

    fields.create(path)?;
    fields.write(path, 0..SIDE, noise_matrix(0, SIDE * SIDE, MEMBERS, 0.0, 1.0)?.view())?;
    Ok(())
}
