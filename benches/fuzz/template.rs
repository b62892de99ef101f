//! No bytes make the template parser panic.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let program =
        varda_external::Program::new(&["true"], &["k"], 1, "runs".as_ref(), |_, _| Ok(())).unwrap();
    assert!(
        program.with_template("input", bytes).err().is_none_or(|error| !error.remedy().is_empty())
    );
});
