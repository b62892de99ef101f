//! No bytes make the table reader panic, or pass on a number that is not finite.
#![no_main]

use varda_io::{TableReader, format_date};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    // The length picks the setting, so that the fuzzer tries both.
    let reader = TableReader::default()
        .with_expected(vec!["y".into()])
        .with_optional_header(bytes.len().is_multiple_of(2));
    let Ok(table) = reader.parse("fuzz", bytes) else { return };

    for column in 0..table.names().len() {
        let _ = table.suspect_code(column);
        if let Ok(numbers) = table.numbers(column) {
            assert!(numbers.into_iter().flatten().all(f64::is_finite));
        }
        if let Ok(times) = table.times(column) {
            for time in times.values {
                assert!(time.is_finite());
                assert!(!format_date(time).is_empty());
            }
        }
    }
}
