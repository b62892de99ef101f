//! The output folder: what is written, how it is escaped, and what is left alone.

use crate::case::LINE;
use crate::{Case, assert_has, assert_warns};

#[test]
fn a_run_that_stops_short_exits_1_and_writes_everything() {
    let case = Case::init("ode");
    case.edit("case.toml", "[method]", "[method]\nmax_iterations = 1");

    assert_eq!(case.call(&["run", "case.toml"]).code, 1);
    assert_warns(&case.result(), "did not converge");
    for name in ["states.csv", "fit.csv", "unknowns.csv", "report.html"] {
        assert!(case.output(name).exists(), "{name}");
    }
}

#[test]
fn users_text_stays_text() {
    let case = Case::line();
    case.write("case.toml", format!("title = '<script>a</script>'\n{LINE}"));
    case.edit("case.toml", "a = {", "'=<i>&' = {");
    case.edit("case.toml", "'a +", "'`=<i>&` +");
    case.edit("case.toml", "columns.y", "columns.'@<b>'");
    case.edit("data.csv", "x,y", "x,@<b>");
    case.run(&[]);

    let report = case.read("varda-out/report.html");
    for tag in ["<script>", "<i>&", "<b>"] {
        assert!(!report.contains(tag), "{tag}");
    }

    // The apostrophe keeps a spreadsheet from reading the cell as a formula.
    assert_has(&case.read("varda-out/unknowns.csv"), "\n'=<i>&,");
    assert_has(&case.read("varda-out/fit.csv"), ",'@<b>,");
}

#[test]
fn only_vardas_own_files_are_replaced() {
    let case = Case::line();
    std::fs::create_dir(case.path("varda-out")).unwrap();

    // The list of an earlier release, in which fit.csv was empty.
    case.write("varda-out/.varda", include_str!("files-1.txt"));
    case.write("varda-out/fit.csv", "");
    case.write("varda-out/states.csv", "mine");
    case.refuses(&[], &["states.csv was not written by varda"]);

    std::fs::rename(case.output("states.csv"), case.output("notes.csv")).unwrap();
    case.run(&[]);

    case.write("varda-out/report.html", "edited");
    case.refuses(&[], &["report.html"]);
    assert_eq!(case.read("varda-out/notes.csv"), "mine");
    assert_eq!(case.read("varda-out/report.html"), "edited");
}
