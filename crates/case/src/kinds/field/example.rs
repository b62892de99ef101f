//! Sea temperature round an island, as a sum of random waves.

use crate::kinds::example::{Files, table};
use varda_core::{Error, Matrix, Result, Stream};
use varda_io::Fields;

const WAVES: usize = 12;
const MEMBERS: usize = 30;

fn temperature(amplitudes: &[f64], x: f64, y: f64) -> f64 {
    let wave = |k: i32| {
        (0.07 * f64::from(k % 3 + 1) * x + 0.11 * f64::from(k / 3) * y + f64::from(k)).sin()
    };
    let waves: f64 = amplitudes.iter().zip(0..).map(|(amplitude, k)| amplitude * wave(k)).sum();
    28.0 - 0.3 * y + 0.5 * waves
}

fn is_land(x: f64, y: f64) -> bool {
    (x + 8.0).hypot(y - 40.0) < 5.0
}

pub fn example(noise: &mut Stream) -> Result<Files> {
    let truth: Vec<f64> = noise.normals(WAVES);
    let members: Vec<Vec<f64>> = (0..MEMBERS).map(|_| noise.normals(WAVES)).collect();
    Ok(vec![
        ("case.toml", include_bytes!("example.toml").into()),
        ("prior.nc", prior(&members)?),
        ("stations.csv", stations(&truth, 40, noise)),
        ("withheld.csv", stations(&truth, 100, noise)),
    ])
}

/// A NetCDF file of the members with these amplitudes.
fn prior(members: &[Vec<f64>]) -> Result<Vec<u8>> {
    let xs: Vec<f64> = (0..40).map(|k| f64::from(k) - 40.0).collect();
    let ys: Vec<f64> = (0..25).map(|k| 30.0 + f64::from(k)).collect();
    let ensemble = Matrix::from_fn(xs.len() * ys.len(), members.len(), |node, member| {
        let x = xs[node % xs.len()];
        let y = ys[node / xs.len()];
        if is_land(x, y) { f64::NAN } else { temperature(&members[member], x, y) }
    });

    let failed = |error| Error::io("write in", &std::env::temp_dir(), &error);
    let folder = tempfile::tempdir().map_err(failed)?;
    let path = folder.path().join("prior.nc");
    let fields = Fields::on_grid(xs, ys, &["temperature"], members.len())?;
    fields.create(&path)?;
    fields.write(&path, 0..fields.rows(), ensemble.view())?;
    std::fs::read(path).map_err(failed)
}

/// A table of measurements at random places at sea.
fn stations(truth: &[f64], count: usize, noise: &mut Stream) -> Vec<u8> {
    let mut rows = Vec::new();
    while rows.len() < count {
        let x = 39.0 * noise.uniform::<f64>() - 40.0;
        let y = 30.0 + 24.0 * noise.uniform::<f64>();
        let error = 0.2 * noise.normal::<f64>();
        if !is_land(x, y) {
            rows.push(vec![x, y, temperature(truth, x, y) + error]);
        }
    }
    table(&["lon", "lat", "measured"], rows)
}
