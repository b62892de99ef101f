//! No bytes make the template parser panic, and each refusal has a remedy.
#![no_main]

use varda_external::Program;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    let program = Program::new(&["true"], &["k"], 1, "runs".as_ref(), |_, _| Ok(())).unwrap();
    if let Err(error) = program.with_template("input", bytes) {
        assert!(!error.remedy().is_empty());
    }
}
