//! Tables that are given as columns in memory.

use varda_io::{DateOrder, Decimal, TableReader, format_date};

fn column(name: &str, cells: &[&str]) -> (String, Vec<String>) {
    (name.into(), cells.iter().map(|&cell| cell.into()).collect())
}

#[test]
fn no_row_is_taken_for_units_or_a_comment_or_dropped() {
    let columns =
        [column("site", &["m", "# 2", "", "\"a;b\""]), column("2024", &["-", "1.234", "", "-999"])];
    let reader = TableReader::default()
        .with_missing_codes(vec![-999.0])
        .with_skipped_lines(1)
        .with_decimal(Decimal::Comma);
    let table = reader.from_cells("wells", &columns).unwrap();

    assert_eq!(table.names(), ["site", "2024"]);
    assert_eq!(table.texts(0).collect::<Vec<_>>(), ["m", "# 2", "", "\"a;b\""]);
    assert_eq!(table.numbers(1).unwrap(), [None, Some(1.234), None, None]);
    assert_eq!(table.place(2), "wells, row 3");
}

#[test]
fn a_comma_in_a_number_is_refused_with_its_row() {
    for cell in ["1,5", "1,234"] {
        let table = TableReader::default().from_cells("wells", &[column("x", &["1", cell])]);
        let error = table.unwrap().numbers(0).unwrap_err().to_string();
        assert!(error.contains("wells, row 2") && error.contains("decimal point"), "{error}");
    }
}

#[test]
fn the_order_of_dates_is_the_readers() {
    let columns = [column("day", &["01/02/2024"])];
    let times = |reader: TableReader| reader.from_cells("wells", &columns).unwrap().times(0);

    assert!(times(TableReader::default()).unwrap_err().remedy().contains("`dates`"));
    let month_first = times(TableReader::default().with_date_order(DateOrder::MonthFirst));
    assert_eq!(format_date(month_first.unwrap().values[0]), "2024-01-02");
}

#[test]
fn columns_of_unequal_length_or_none_are_refused() {
    for (columns, cause) in [
        (vec![column("a", &["1"]), column("b", &["1", "2"])], "\"b\" has 2 rows"),
        (vec![column("a", &[]), column("b", &["1"])], "\"b\" has 1 rows"),
        (vec![column("a", &[])], "no rows"),
        (vec![], "no rows"),
    ] {
        let error = TableReader::default().from_cells("wells", &columns).unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains("wells"), "{error}");
    }
}
