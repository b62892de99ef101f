//! The `varda` program. Its code is in a library, which cargo compiles beside the crates that it
//! uses; a program would have to wait for them.

fn main() -> std::process::ExitCode {
    varda_harness::main()
}
