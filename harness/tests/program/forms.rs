//! Every form in which people save a table gives the clean answer. `VARDA_TEST_CASES` may list more case files.

use crate::{Case, warns};
use std::path::Path;

type Rows = Vec<Vec<String>>;

fn joined(rows: &Rows, separator: &str, end: &str) -> String {
    rows.iter().map(|row| row.join(separator) + end).collect()
}

fn each(rows: &Rows, change: impl Fn(&str) -> String) -> Rows {
    let is_number = |cell: &str| cell.parse::<f64>().is_ok();
    rows.iter()
        .map(|row| {
            row.iter()
                .map(|cell| if is_number(cell) { change(cell) } else { cell.clone() })
                .collect()
        })
        .collect()
}

fn with_dates(rows: &Rows, form: impl Fn(&str, &str, &str) -> String) -> Vec<u8> {
    let change = |cell: &String| match cell.split('.').collect::<Vec<_>>()[..] {
        [day, month, year] => form(day, month, year),
        _ => cell.clone(),
    };
    joined(&rows.iter().map(|row| row.iter().map(change).collect()).collect(), ";", "\n").into()
}

fn workbook(rows: &Rows) -> Vec<u8> {
    let mut book = rust_xlsxwriter::Workbook::new();
    let (sheet, date) =
        (book.add_worksheet(), rust_xlsxwriter::Format::new().set_num_format("dd/mm/yyyy"));
    sheet.write(0, 0, "Field notes").unwrap();
    for (row, column, cell) in rows.iter().zip(2..).flat_map(|(cells, row)| {
        cells.iter().zip(1..).map(move |(cell, column)| (row, column, cell))
    }) {
        match (
            cell.parse::<f64>(),
            &cell.split('.').filter_map(|part| part.parse().ok()).collect::<Vec<u16>>()[..],
        ) {
            (Ok(value), _) if value.is_nan() => continue,
            (Ok(value), _) => sheet.write(row, column, value),
            (_, &[day, month, year]) => sheet.write_with_format(
                row,
                column,
                rust_xlsxwriter::ExcelDateTime::from_ymd(year, month as u8, day as u8).unwrap(),
                &date,
            ),
            _ => sheet.write(row, column, cell),
        }
        .unwrap();
    }
    book.save_to_buffer().unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn forms(rows: &Rows) -> Vec<(&'static str, Vec<u8>)> {
    let plain = |rows: &Rows| joined(rows, ",", "\n").into_bytes();
    let all = |change: &dyn Fn(&String) -> String| {
        rows.iter().map(|row| row.iter().map(change).collect()).collect::<Rows>()
    };
    let missing = |word: &str| {
        plain(&each(rows, |cell| if cell == "nan" { word.into() } else { cell.into() }))
    };
    let headed = |top: Rows| plain(&[top, rows[1..].to_vec()].concat());
    let grouped = |cell: &str| {
        if cell.len() == 4 && cell.bytes().all(|byte| byte.is_ascii_digit()) {
            format!("\"{},{}.0\"", &cell[..1], &cell[1..])
        } else {
            cell.into()
        }
    };
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    vec![
        ("a byte-order mark", format!("\u{feff}{}", joined(rows, ",", "\r\n")).into()),
        ("UTF-16 and tabs", utf16(&joined(rows, "\t", "\r\n"))),
        (
            "Windows-1252 and old line ends",
            [b"# relev\xe9\r", joined(rows, ",", "\r").as_bytes()].concat(),
        ),
        ("decimal commas", joined(&each(rows, |cell| cell.replace('.', ",")), ";", "\n").into()),
        (
            "aligned spaces",
            joined(
                &all(&|cell| {
                    format!(
                        "{:>22}",
                        if cell.contains(' ') { format!("\"{cell}\"") } else { cell.clone() }
                    )
                }),
                " ",
                "\n",
            )
            .into(),
        ),
        ("a sep line", format!("sep=|\n{}", joined(rows, "|", "\n")).into()),
        ("quotes", plain(&all(&|cell| format!("\"{cell}\"")))),
        ("titles", [b"Survey 7, final\nExported 2024-03-01\n\n", &plain(rows)[..]].concat()),
        ("units", headed(vec![rows[0].clone(), vec!["kg/m2".into(); rows[0].len()]])),
        ("empty rows and trailing separators", joined(rows, ",", ",,\n,,\n\n").into()),
        (
            "names in capitals",
            headed(vec![rows[0].iter().map(|name| format!(" {} ", name.to_uppercase())).collect()]),
        ),
        ("thousands", plain(&each(rows, grouped))),
        (
            "Fortran",
            plain(&each(rows, |cell| {
                format!("{:e}", cell.parse::<f64>().unwrap()).replace('e', "D")
            })),
        ),
        ("a Unicode minus", plain(&each(rows, |cell| cell.replace('-', "−")))),
        ("empty", missing("")),
        ("NA", missing("NA")),
        ("N/A", missing("N/A")),
        ("#N/A", missing("#N/A")),
        ("a dash", missing("–")),
        ("a code", missing("-9999")),
        ("ISO dates", with_dates(rows, |day, month, year| format!("{year}-{month}-{day}"))),
        (
            "offsets",
            with_dates(rows, |day, month, year| format!("{year}-{month}-{day}T02:00+02:00")),
        ),
        ("the month first", with_dates(rows, |day, month, year| format!("{month}/{day}/{year}"))),
        (
            "month names",
            with_dates(rows, |day, month, year| {
                format!("{day} {} {year}", MONTHS[month.parse::<usize>().unwrap() - 1])
            }),
        ),
        ("a workbook", workbook(rows)),
    ]
}

/// Writes a copy of the case whose tables are in each form in turn, and then whose observations are long and split.
fn holds_in_every_form(path: &Path) {
    let (mut settings, case): (toml::Table, _) =
        (std::fs::read_to_string(path).unwrap().parse().unwrap(), Case::new(&[]));
    let mut tables = Vec::new();
    for (section, key) in [("observations", "file"), ("prior", "file"), ("model", "jacobian")] {
        let Some(name) = settings.get_mut(section).and_then(|section| section.get_mut(key)) else {
            continue;
        };
        let table = varda_io::TableReader::default()
            .read(&path.with_file_name(name.as_str().unwrap()))
            .unwrap();
        let columns: Vec<Vec<&str>> =
            (0..table.names().len()).map(|column| table.texts(column).collect()).collect();
        let rows = (0..table.rows())
            .map(|row| columns.iter().map(|column| column[row].to_string()).collect());
        tables
            .push((section, std::iter::once(table.names().to_vec()).chain(rows).collect::<Rows>()));
        *name = section.into();
    }
    let observations = settings["observations"].as_table_mut().unwrap();
    observations.insert("missing".into(), vec![-9999].into());
    let (time, observed) = (
        observations.get("time").and_then(|time| time.as_str()).map(String::from),
        observations["columns"].as_table().unwrap().clone(),
    );
    let answer = |settings: &toml::Table| {
        case.write("case.toml", utf16(&settings.to_string().replace('\n', "\r\n")));
        let result = case.run(&[]);
        [result["unknowns"].clone(), result["observations"].clone()]
    };
    tables.iter().for_each(|(name, rows)| case.write(name, joined(rows, ",", "\n")));
    let (clean, all): (_, Vec<_>) =
        (answer(&settings), tables.iter().map(|(name, rows)| (name, forms(rows))).collect());
    for index in 0..all[0].1.len() {
        all.iter().for_each(|(name, forms)| case.write(name, &forms[index].1));
        assert!(answer(&settings) == clean, "{}: {}", path.display(), all[0].1[index].0);
    }

    let rows = &tables[0].1;
    let is_melted = |column: usize| {
        time.as_ref()
            .map_or(observed.contains_key(&rows[0][column]), |time| *time != rows[0][column])
    };
    let kept = |row: &Vec<String>| {
        (0..row.len())
            .filter(|&column| !is_melted(column))
            .map(|column| row[column].clone())
            .collect::<Vec<_>>()
    };
    let melt = |row: &Vec<String>| {
        (0..row.len())
            .filter(|&column| is_melted(column))
            .map(|column| [kept(row), vec![rows[0][column].clone(), row[column].clone()]].concat())
            .collect::<Rows>()
    };
    for (name, part) in ["first", "second"].into_iter().zip(rows[1..].chunks(rows.len() / 2 + 1)) {
        case.write(
            name,
            joined(
                &std::iter::once([kept(&rows[0]), vec!["what".into(), "amount".into()]].concat())
                    .chain(part.iter().flat_map(melt))
                    .collect(),
                ",",
                "\n",
            ),
        );
    }
    settings["observations"]
        .as_table_mut()
        .unwrap()
        .extend(toml::toml! { file = ["first", "second"] name = "what" value = "amount" });
    let long = answer(&settings);
    assert!(
        long[1] == clean[1]
            && crate::gap(
                &serde_json::json!({ "unknowns": clean[0] }),
                &serde_json::json!({ "unknowns": long[0] })
            ) < 1e-4,
        "{}: long form",
        path.display()
    );
}

/// A tank with a driver, dates, and gaps in what is observed.
fn tank() -> Case {
    let text = "model = { kind = 'ode', drivers.rain = 'rain [mm]', equations.level = 'rain - k * level', initial.level = 0 }\nunknowns.k.start = 0.5\nobservations = { file = 'data.csv', time = 'Date', columns.depth = { equals = '1000 * level', sd = 100 } }";
    let (mut data, mut level) = ("Date,rain [mm],depth\n".to_string(), 0.0);
    for day in 1..=60 {
        let (rain, depth) = (
            f64::from(day * 7 % 5) * 0.25,
            if day % 4 == 0 {
                "nan".into()
            } else {
                format!("{:.0}", 1000.0 * level - 150.0 * f64::from(day).sin())
            },
        );
        data += &format!("{:02}.{:02}.2023,{rain},{depth}\n", (day - 1) % 31 + 1, 7 + day / 32);
        level = level * (-0.2f64).exp() + 5.0 * rain * (1.0 - (-0.2f64).exp());
    }
    Case::new(&[("case.toml", text), ("data.csv", &data)])
}

#[test]
fn every_form_gives_the_clean_answer() {
    let own = [Case::init("ode"), Case::init("linear"), tank()];
    let more = std::env::var_os("VARDA_TEST_CASES").unwrap_or_default();
    own.iter()
        .map(|case| case.path("case.toml"))
        .chain(std::env::split_paths(&more).filter(|path| path != Path::new("")))
        .for_each(|path| holds_in_every_form(&path));
}

#[test]
fn an_undeclared_code_gets_a_warning_and_check_says_how_a_file_was_read() {
    let case = tank();
    assert!((crate::number(&case.run(&[])["unknowns"]["k"]["value"]) - 0.2).abs() < 0.005);
    let printed = case.call(&["check", "case.toml"]).1;
    assert!(
        [
            "UTF-8",
            "','",
            "header on line 1",
            "day first",
            "45 values used",
            "15 values left out",
            "Taylor test passed"
        ]
        .iter()
        .all(|words| printed.contains(words)),
        "{printed}"
    );
    case.edit("data.csv", "nan", "-999");
    assert!(warns(&case.run(&[]), "missing = [-999]"));
}
