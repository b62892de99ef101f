//! Every form in which people save a table gives the clean answer. `VARDA_TEST_CASES` may list more
//! case files.

mod sheet;

use crate::{Case, assert_has, assert_warns, gap, number};
use serde_json::Value;
use sheet::{Sheet, utf16};
use std::path::Path;

/// A table of a case. Its file is named after the section that reads it.
struct Input {
    file: &'static str,
    sheet: Sheet,
}

/// A copy of a case, whose tables can be written again in other forms.
struct Replica {
    case: Case,
    settings: toml::Table,
    /// The observations come first.
    inputs: Vec<Input>,
}

impl Replica {
    fn of(path: &Path) -> Self {
        let mut settings: toml::Table = std::fs::read_to_string(path).unwrap().parse().unwrap();
        let observations = settings["observations"].as_table_mut().unwrap();
        observations.insert("missing".into(), vec![-9999].into());

        let case = Case::new(&[]);
        let mut inputs = Vec::new();
        for (section, key) in [("observations", "file"), ("prior", "file"), ("model", "jacobian")] {
            if let Some(name) = settings.get_mut(section).and_then(|keys| keys.get_mut(key)) {
                let sheet = Sheet::read(&path.with_file_name(name.as_str().unwrap()));
                case.write(section, sheet.csv());
                inputs.push(Input { file: section, sheet });
                *name = section.into();
            }
        }
        Self { case, settings, inputs }
    }

    /// The case file itself is saved as Windows might.
    fn run(&self) -> Value {
        self.case.write("case.toml", utf16(&self.settings.to_string().replace('\n', "\r\n")));
        self.case.run(&[])
    }

    /// Puts the observations in long form, and splits them between two files.
    fn make_long(&mut self) {
        let observations = self.settings["observations"].as_table_mut().unwrap();
        let time = observations.get("time").and_then(|time| time.as_str());
        let observed = observations["columns"].as_table().unwrap();
        let is_melted = |name: &str| match time {
            Some(time) => name != time,
            None => observed.contains_key(name),
        };

        let Sheet { header, rows } = &self.inputs[0].sheet;
        let halves = rows.chunks(rows.len().div_ceil(2) + 1);
        for (file, half) in ["first", "second"].into_iter().zip(halves) {
            self.case.write(file, melt(header, half, is_melted).csv());
        }
        observations.extend(toml::toml! {
            file = ["first", "second"]
            name = "what"
            value = "amount"
        });
    }
}

/// A row for each cell of the melted columns: the other cells, its column's name, and itself.
fn melt(header: &[String], rows: &[Vec<String>], is_melted: impl Fn(&str) -> bool) -> Sheet {
    let (melted, kept): (Vec<usize>, Vec<usize>) =
        (0..header.len()).partition(|&column| is_melted(&header[column]));
    let long_row = |cells: &[String], name: &str, value: &str| -> Vec<String> {
        let others = kept.iter().map(|&column| cells[column].as_str());
        others.chain([name, value]).map(String::from).collect()
    };

    let mut long = Sheet { header: long_row(header, "what", "amount"), rows: Vec::new() };
    for row in rows {
        for &column in &melted {
            long.rows.push(long_row(row, &header[column], &row[column]));
        }
    }
    long
}

fn assert_holds_in_every_form(path: &Path) {
    let place = path.display();
    let mut replica = Replica::of(path);
    let clean = replica.run();

    // All of a case's tables take the same form at once.
    let forms: Vec<_> = replica.inputs.iter().map(|input| input.sheet.forms()).collect();
    for (index, form) in forms[0].iter().enumerate() {
        for (input, own_forms) in replica.inputs.iter().zip(&forms) {
            replica.case.write(input.file, &own_forms[index].bytes);
        }
        let found = replica.run();
        assert_eq!(found["unknowns"], clean["unknowns"], "{place}: {}", form.name);
        assert_eq!(found["observations"], clean["observations"], "{place}: {}", form.name);
    }

    replica.make_long();
    let long = replica.run();
    assert_eq!(long["observations"], clean["observations"], "{place}: long form");
    assert!(gap(&clean, &long) < 1e-4, "{place}: long form");
}

/// The rate at which the tank drains.
const DRAINAGE: f64 = 0.2;

/// A tank with a driver, dates, and gaps in what is observed.
fn tank() -> Case {
    let settings = r#"
        unknowns.k.start = 0.5

        [model]
        kind = 'ode'
        drivers.rain = 'rain [mm]'
        equations.level = 'rain - k * level'
        initial.level = 0

        [observations]
        file = 'data.csv'
        time = 'Date'
        columns.depth = { equals = '1000 * level', sd = 100 }
    "#;

    let mut data = String::from("Date,rain [mm],depth\n");
    let mut level = 0.0;
    for day in 1..=60 {
        let date = format!("{:02}.{:02}.2023", (day - 1) % 31 + 1, 7 + day / 32);
        let rain = f64::from(day * 7 % 5) * 0.25;
        let error = -150.0 * f64::from(day).sin();
        let depth =
            if day % 4 == 0 { "nan".into() } else { format!("{:.0}", 1000.0 * level + error) };
        data += &format!("{date},{rain},{depth}\n");

        // The exact solution over a day of steady rain.
        let retained = (-DRAINAGE).exp();
        level = level * retained + rain / DRAINAGE * (1.0 - retained);
    }
    Case::with_data(settings, &data)
}

#[test]
fn every_form_gives_the_clean_answer() {
    for case in [Case::init("ode"), Case::init("linear"), tank()] {
        assert_holds_in_every_form(&case.path("case.toml"));
    }

    let more = std::env::var_os("VARDA_TEST_CASES").unwrap_or_default();
    for path in std::env::split_paths(&more).filter(|path| path != Path::new("")) {
        assert_holds_in_every_form(&path);
    }
}

#[test]
fn an_undeclared_code_gets_a_warning_and_check_says_how_a_file_was_read() {
    let case = tank();
    let rate = number(&case.run(&[])["unknowns"]["k"]["value"]);
    assert!((rate - DRAINAGE).abs() < 0.005, "{rate}");

    let printed = case.succeeds(&["check", "case.toml"]);
    assert_has(&printed, "UTF-8");
    assert_has(&printed, "','");
    assert_has(&printed, "header on line 1");
    assert_has(&printed, "day first");
    assert_has(&printed, "45 values used");
    assert_has(&printed, "15 values left out");
    assert_has(&printed, "Taylor test passed");

    case.edit("data.csv", "nan", "-999");
    assert_warns(&case.run(&[]), "missing = [-999]");
}
