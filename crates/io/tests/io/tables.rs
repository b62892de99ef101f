use crate::config;
use proptest::prelude::*;
use varda_io::*;

fn parse(text: &str) -> Table {
    TableReader::default().parse("t.csv", text.as_bytes()).unwrap()
}

fn encode(text: &str, encoding: usize) -> Vec<u8> {
    let marked = format!("\u{feff}{text}");
    match encoding {
        0 => text.into(),
        1 => marked.into(),
        2 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        3 => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        4 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ => text.replace('−', "-").chars().map(|c| c as u8).collect(),
    }
}

/// A number of hundredths, in one of the ways that people and programs write it.
fn number(hundredths: i64, form: usize) -> String {
    let (value, size) = (hundredths as f64 / 100.0, hundredths.abs());
    let grouped = |mark: char, point: char| match size / 100_000 {
        0 => format!("{value:.2}").replace('.', &point.to_string()),
        thousands => {
            format!(
                "{}{mark}{:03}{point}{:02}",
                thousands * hundredths.signum(),
                size / 100 % 1000,
                size % 100
            )
        }
    };
    match form {
        0 => value.to_string(),
        1 => format!("{value:.8e}").replace("e-", "D-0").replace('e', "D+0"),
        2 => grouped(',', '.'),
        3 => grouped('.', ','),
        4 => grouped('\u{a0}', ','),
        _ => value.to_string().replace('-', "−"),
    }
}

fn date(day: usize, form: usize) -> String {
    match form {
        0 => format!("2024-03-{day:02}"),
        1 => format!("2024-03-{day:02}T05:30:00+05:30"),
        2 => format!("{day:02}.03.2024"),
        3 => format!("3/{day}/2024 12:00 AM"),
        4 => format!("{day}-Mar-2024"),
        _ => format!("March {day}, 2024"),
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_table_in_any_form_reads_back_equal(
        rows in prop::collection::vec(prop::option::weighted(0.8, -9_999_999i64..9_999_999), 0..12),
        [encoding, numbers, dates, missing] in prop::array::uniform4(0usize..6),
        separator in prop::sample::select(&[",", ";", "\t", "   "][..]),
        end in prop::sample::select(&["\n", "\r\n", "\r"][..]),
        [declared, titled, units, quoted, ragged] in prop::array::uniform5(any::<bool>()),
    ) {
        let (rows, spaced) = ([vec![Some(123_456)], rows].concat(), separator == "   ");
        let line = |cells: [String; 2]| {
            let cells = cells.map(|cell| if quoted || cell.contains(separator) || (spaced && (cell.is_empty() || cell.contains(' '))) { format!("\"{cell}\"") } else { cell });
            cells.join(separator) + if ragged { separator } else { "" }
        };
        let mut lines: Vec<String> = (declared && !spaced).then(|| format!("sep={separator}")).into_iter().collect();
        lines.extend(["Station 12, exported for the survey", "# by the logger", ""].map(String::from).into_iter().filter(|_| titled));
        lines.push(line(["DATE".into(), "Température".into()]));
        lines.extend(units.then(|| line(["UTC".into(), "°C".into()])));
        let cell = |value: &Option<i64>| value.map_or(["", "NA", "n/a", "#N/A", "-", "-777"][missing].into(), |value| number(value, numbers));
        lines.extend(rows.iter().enumerate().map(|(row, value)| line([date(13 + row, dates), cell(value)])));
        lines.extend(ragged.then(|| line(Default::default())));

        let reader = TableReader::default().with_expected(vec!["date".into(), "température".into()]).with_missing_codes(vec![-777.0]);
        let table = reader.parse("t.csv", &encode(&lines.join(end), encoding))?;
        prop_assert_eq!(table.numbers(table.column("température")?)?, rows.iter().map(|value| value.map(|value| value as f64 / 100.0)).collect::<Vec<_>>());
        prop_assert_eq!(table.times(table.column("date")?)?.values, (0..rows.len()).map(|row| 19_795.0 + row as f64).collect::<Vec<_>>());
    }

    #[test]
    fn any_bytes_are_read_or_get_a_remedy(bytes in prop_oneof![any::<Vec<u8>>(), "([0-9]{1,4}|[-+−.,;:/\"\t\n #é]|T|e|Mar|PM|sep=|NA){0,60}".prop_map(String::into_bytes)]) {
        let read = TableReader::default().with_optional_header(true).parse("t.csv", &bytes).and_then(|table| {
            (0..table.names().len()).try_for_each(|column| table.times(column).map(drop).or(table.suspect_code(column).map(drop)))
        });
        prop_assert!(read.err().is_none_or(|error| !error.remedy().is_empty()));
    }
}

#[test]
fn what_is_ambiguous_names_the_setting_that_resolves_it() {
    let (dates, numbers) = ("d,x\n01/02/2024,1\n02/02/2024,1\n", "x;y\n1,234;1\n2,500;2\n");
    assert!(parse(dates).times(0).unwrap_err().remedy().contains("`dates`"));
    assert!(parse(numbers).numbers(0).unwrap_err().remedy().contains("`decimal`"));
    let reader =
        TableReader::default().with_date_order(DateOrder::MonthFirst).with_decimal(Decimal::Comma);
    assert_eq!(
        format_date(reader.parse("", dates.as_bytes()).unwrap().times(0).unwrap().values[0]),
        "2024-01-02"
    );
    assert_eq!(
        reader.parse("", numbers.as_bytes()).unwrap().complete_numbers(0).unwrap(),
        [1.234, 2.5]
    );
}

#[test]
fn a_row_of_dashes_below_the_header_holds_units_and_a_row_of_na_holds_data() {
    assert_eq!(["t,y\n,-\n1,2\n", "t,y\nNA,NA\n1,2\n"].map(|text| parse(text).rows()), [1, 2]);
}

#[test]
fn errors_give_the_line_and_the_column() {
    let error = parse("# note\na,b\n1,2\n3,<0.5\n").numbers(1).unwrap_err().to_string();
    assert!(error.contains("\"<0.5\" in column 2") && error.contains("t.csv:4"), "{error}");
    assert!(
        parse("Hare,Lynx\n1,2\n")
            .column("Hares")
            .unwrap_err()
            .remedy()
            .contains("Did you mean \"Hare\"?")
    );
    for (text, cause) in [
        ("a,b\n1,2\n3\n", "t.csv:3"),
        ("a,b\n1,2\n1,2\n3,4,5\n", "t.csv:4"),
        ("a,b\n\"1,2\n3,4\n", "t.csv"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
    ] {
        assert!(
            TableReader::default()
                .parse("t.csv", text.as_bytes())
                .is_err_and(|error| error.to_string().contains(cause)),
            "{text}"
        );
    }
}

#[test]
fn an_undeclared_code_gets_a_warning_only_if_it_lies_apart() {
    assert!(
        parse("x\n3\n-9999\n5\n")
            .suspect_code(0)
            .unwrap()
            .is_some_and(|warning| warning.contains("missing = [-9999]"))
    );
    assert_eq!(parse("x\n-1200\n-999\n-700\n").suspect_code(0).unwrap(), None);
}

#[test]
fn a_column_beyond_the_table_is_refused() {
    let table = TableReader::default().parse("two.csv", b"a,b\n1,2\n").unwrap();
    assert!(table.has_column(" B") && !table.has_column("c"));
    assert!(
        table.numbers(2).unwrap_err().cause().contains("no column 2") && table.times(2).is_err()
    );
}
