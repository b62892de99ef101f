//! `varda init`: a working case of each kind, with simulated data.

use crate::cli::Kind;
use crate::output::say;
use std::io::Write;
use std::path::Path;
use varda_core::internal::round_to;
use varda_core::{Error, Model, Result, Seed, Stream};
use varda_formula::{Formula, Ode, Scope};
use varda_io::internal::Csv;

type Files = Vec<(&'static str, Vec<u8>)>;

fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<f64>>) -> Vec<u8> {
    let mut csv = Csv::new(header);
    rows.into_iter()
        .for_each(|row| csv.row(&[""; 0], row.into_iter().map(|value| round_to(value, 5))));
    csv.finish()
}

fn formula(noise: &mut Stream) -> Files {
    let rows = (1..=25)
        .map(|k| f64::from(k * k) / 25.0)
        .map(|dose| vec![dose, 12.0 * dose / (3.0 + dose) + 0.3 * noise.normal::<f64>()]);
    vec![
        ("case.toml", include_bytes!("formula.toml").into()),
        ("rates.csv", table(&["dose", "rate"], rows)),
    ]
}

fn ode(noise: &mut Stream) -> Result<Files> {
    let equations = [
        ("prey", Formula::parse("(0.6 - 0.03 * predator) * prey")?),
        ("predator", Formula::parse("(0.02 * prey - 0.8) * predator")?),
    ];
    let (model, mut state, mut rows) =
        (Ode::new(&equations, &[], &[], &Scope::default())?, [30.0, 6.0], Vec::new());
    for year in 0..25 {
        rows.push(
            [f64::from(year)]
                .into_iter()
                .chain(state.map(|count: f64| count * (0.15 * noise.normal::<f64>()).exp()))
                .collect(),
        );
        model.advance(&mut state, 0.0, 1.0)?;
    }
    Ok(vec![
        ("case.toml", include_bytes!("ode.toml").into()),
        ("counts.csv", table(&["year", "prey", "predator"], rows)),
    ])
}

fn linear(noise: &mut Stream) -> Files {
    let cells: Vec<[f64; 2]> =
        (0..48).map(|k| [f64::from(k % 8), 45.0 + f64::from(k / 8)]).collect();
    let names: Vec<String> = (1..=cells.len()).map(|k| format!("cell{k}")).collect();
    let mut prior = Csv::new(&["cell", "region", "lon", "lat", "emission"]);
    cells.iter().zip(&names).for_each(|(&[x, y], name)| {
        prior.row(&[name.as_str(), if x < 4.0 { "west" } else { "east" }], [x, y, 10.0])
    });
    let truth = |[x, y]: [f64; 2]| 10.0 + 4.0 * (0.6 * x).sin() * (0.5 * (y - 45.0)).cos();
    let (mut jacobian, mut soundings) = (Vec::new(), Vec::new());
    for _ in 0..120 {
        let (x, y) = (7.0 * noise.uniform::<f64>(), 45.0 + 5.0 * noise.uniform::<f64>());
        let row: Vec<f64> = cells
            .iter()
            .map(|cell| (1e4 * (-1.5 * (cell[0] - x).hypot(cell[1] - y)).exp()).round() / 1e4)
            .collect();
        soundings.push(vec![
            row.iter().zip(&cells).map(|(slope, &cell)| slope * truth(cell)).sum::<f64>()
                + 0.5 * noise.normal::<f64>(),
            0.5,
        ]);
        jacobian.push(row);
    }
    vec![
        ("case.toml", include_bytes!("linear.toml").into()),
        ("cells.csv", prior.finish()),
        ("jacobian.csv", table(&names.iter().map(String::as_str).collect::<Vec<_>>(), jacobian)),
        ("soundings.csv", table(&["signal", "error"], soundings)),
    ]
}

fn command(noise: &mut Stream) -> Files {
    let rows = (1..=20).map(f64::from).map(|minute| {
        vec![minute, 21.0 + 69.0 * (-0.13 * minute).exp() + 0.5 * noise.normal::<f64>()]
    });
    vec![
        ("case.toml", include_bytes!("command.toml").into()),
        ("cooling.awk", include_bytes!("cooling.awk").into()),
        ("settings.template", b"{{rate}} {{room:12.6f}}\n".into()),
        ("readings.csv", table(&["minute", "reading"], rows)),
    ]
}

fn field(noise: &mut Stream, folder: &Path) -> Result<Files> {
    let (xs, ys): (Vec<f64>, Vec<f64>) = (
        (0..40).map(|k| f64::from(k) - 40.0).collect(),
        (0..25).map(|k| 30.0 + f64::from(k)).collect(),
    );
    let wave = |weights: &[f64], x: f64, y: f64| {
        let terms = weights.iter().zip(0..).map(|(weight, k)| {
            weight
                * (0.07 * f64::from(k % 3 + 1) * x + 0.11 * f64::from(k / 3) * y + f64::from(k))
                    .sin()
        });
        28.0 - 0.3 * y + 0.5 * terms.sum::<f64>()
    };
    let is_land = |x: f64, y: f64| (x + 8.0).hypot(y - 40.0) < 5.0;
    let (truth, members): (Vec<f64>, Vec<Vec<f64>>) =
        (noise.normals(12), (0..30).map(|_| noise.normals(12)).collect());
    let ensemble =
        varda_core::Matrix::from_fn(xs.len() * ys.len(), members.len(), |node, member| {
            let (x, y) = (xs[node % xs.len()], ys[node / xs.len()]);
            if is_land(x, y) { f64::NAN } else { wave(&members[member], x, y) }
        });
    let fields = varda_io::Fields::on_grid(xs, ys, &["temperature"], members.len())?;
    fields.create(&folder.join("prior.nc"))?;
    fields.write(&folder.join("prior.nc"), 0..fields.rows(), ensemble.view())?;
    let mut stations = |count: usize| {
        let draws = std::iter::repeat_with(|| {
            (
                39.0 * noise.uniform::<f64>() - 40.0,
                30.0 + 24.0 * noise.uniform::<f64>(),
                noise.normal::<f64>(),
            )
        });
        table(
            &["lon", "lat", "measured"],
            draws
                .filter(|draw| !is_land(draw.0, draw.1))
                .take(count)
                .map(|(x, y, error)| vec![x, y, wave(&truth, x, y) + 0.2 * error]),
        )
    };
    Ok(vec![
        ("case.toml", include_bytes!("field.toml").into()),
        ("stations.csv", stations(40)),
        ("withheld.csv", stations(100)),
    ])
}

pub fn write(kind: Kind, folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder).map_err(|error| Error::io("create", folder, &error))?;
    let require_free = |name: &str| match folder.join(name).symlink_metadata() {
        Ok(_) => Err(Error::input(
            format!("{} exists already", folder.join(name).display()),
            "Choose another folder.",
        )),
        Err(_) => Ok(()),
    };
    require_free("case.toml")?;
    let noise = &mut Seed::new(1).stream();
    let files = match kind {
        Kind::Formula => formula(noise),
        Kind::Ode => ode(noise)?,
        Kind::Linear => linear(noise),
        Kind::Command => command(noise),
        Kind::Field => field(noise, folder)?,
    };
    files.iter().try_for_each(|file| require_free(file.0))?;
    for (name, bytes) in files {
        let path = folder.join(name);
        std::fs::File::create_new(&path)
            .and_then(|mut file| file.write_all(&bytes))
            .map_err(|error| Error::io("write", &path, &error))?;
    }
    say(&format!(
        "Wrote a case with simulated data. Next: varda run {}",
        folder.join("case.toml").display()
    ));
    Ok(())
}
