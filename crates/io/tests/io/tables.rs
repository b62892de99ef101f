//! What the table reader asks about, warns of and refuses.

use proptest::prelude::*;
use varda_core::Result;
use varda_io::{DateOrder, Decimal, Table, TableReader, format_date};

fn parse(text: &str) -> Table {
    TableReader::default().parse("t.csv", text.as_bytes()).unwrap()
}

/// Reads a file, and each of its columns as times or else as numbers.
fn read_every_column(bytes: &[u8]) -> Result<()> {
    let table = TableReader::default().with_optional_header(true).parse("t.csv", bytes)?;
    for column in 0..table.names().len() {
        let as_numbers = table.suspect_code(column);
        if table.times(column).is_err() {
            as_numbers?;
        }
    }
    Ok(())
}

/// Scraps of tables, in any order.
const SCRAPS: &str = "([0-9]{1,4}|[-+−.,;:/\"\t\n #é]|T|e|Mar|PM|sep=|NA){0,60}";

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn any_bytes_are_read_or_get_a_remedy(
        bytes in prop_oneof![any::<Vec<u8>>(), SCRAPS.prop_map(String::into_bytes)],
    ) {
        if let Err(error) = read_every_column(&bytes) {
            prop_assert!(!error.remedy().is_empty());
        }
    }
}

#[test]
fn what_is_ambiguous_names_the_setting_that_resolves_it() {
    let dates = "d,x\n01/02/2024,1\n02/02/2024,1\n";
    let numbers = "x;y\n1,234;1\n2,500;2\n";
    assert!(parse(dates).times(0).unwrap_err().remedy().contains("`dates`"));
    assert!(parse(numbers).numbers(0).unwrap_err().remedy().contains("`decimal`"));

    let reader =
        TableReader::default().with_date_order(DateOrder::MonthFirst).with_decimal(Decimal::Comma);
    let resolved = |text: &str| reader.parse("", text.as_bytes()).unwrap();
    assert_eq!(format_date(resolved(dates).times(0).unwrap().values[0]), "2024-01-02");
    assert_eq!(resolved(numbers).complete_numbers(0).unwrap(), [1.234, 2.5]);
}

#[test]
fn a_row_of_dashes_below_the_header_holds_units_and_a_row_of_na_holds_data() {
    assert_eq!(parse("t,y\n,-\n1,2\n").rows(), 1);
    assert_eq!(parse("t,y\nNA,NA\n1,2\n").rows(), 2);
}

#[test]
fn errors_give_the_line_and_the_column() {
    let error = parse("# note\na,b\n1,2\n3,<0.5\n").numbers(1).unwrap_err().to_string();
    assert!(error.contains("\"<0.5\" in column 2") && error.contains("t.csv:4"), "{error}");

    let error = parse("Hare,Lynx\n1,2\n").column("Hares").unwrap_err();
    assert!(error.remedy().contains("Did you mean \"Hare\"?"), "{error}");

    for (text, cause) in [
        ("a,b\n1,2\n3\n", "t.csv:3"),
        ("a,b\n1,2\n1,2\n3,4,5\n", "t.csv:4"),
        ("a,b\n\"1,2\n3,4\n", "t.csv"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
    ] {
        let error = TableReader::default().parse("t.csv", text.as_bytes()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn an_undeclared_code_gets_a_warning_only_if_it_lies_apart() {
    let warning = parse("x\n3\n-9999\n5\n").suspect_code(0).unwrap();
    assert!(warning.unwrap().contains("missing = [-9999]"));
    assert_eq!(parse("x\n-1200\n-999\n-700\n").suspect_code(0).unwrap(), None);
}

#[test]
fn a_column_beyond_the_table_is_refused() {
    let table = parse("a,b\n1,2\n");
    assert!(table.has_column(" B") && !table.has_column("c"));
    assert!(table.numbers(2).unwrap_err().cause().contains("no column 2"));
    assert!(table.times(2).is_err());
}

#[test]
fn a_workbook_is_opened_as_one_or_names_the_feature_that_it_needs() {
    let error = TableReader::default().parse("t.xlsx", b"PK\x03\x04 cut short").unwrap_err();
    let cause =
        if cfg!(feature = "xlsx") { "the workbook cannot be read" } else { "`xlsx` feature" };
    assert!(error.cause().contains(cause), "{error}");
}
