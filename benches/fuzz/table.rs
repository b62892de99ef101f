//! No bytes make the table reader panic, or pass on a number that is not finite.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let reader = varda_io::TableReader::default().with_expected(vec!["y".into()]);
    let Ok(table) = reader.with_optional_header(bytes.len().is_multiple_of(2)).parse("fuzz", bytes)
    else {
        return;
    };
    for column in 0..table.names().len() {
        assert!(table.numbers(column).into_iter().flatten().flatten().all(f64::is_finite));
        let _ = table.suspect_code(column);
        for time in table.times(column).into_iter().flat_map(|times| times.values) {
            assert!(time.is_finite() && !varda_io::format_date(time).is_empty());
        }
    }
});
