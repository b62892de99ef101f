//! Bad input exits with 2, and its message gives the place and the cause.

use crate::Case;

/// The straight line is refused with these words, once `old` in its case.toml is `new`.
#[track_caller]
fn assert_refused(old: &str, new: &str, words: &[&str]) {
    let case = Case::line();
    case.edit("case.toml", old, new);
    case.refuses(&[], words);
}

#[test]
fn broken_toml_and_misspelt_names_are_refused() {
    let suggestion = r#"Did you mean "observations"?"#;
    assert_refused("[observations]", "[observation]", &["unknown key", "case.toml:5", suggestion]);
    assert_refused("columns.y", "columns.yy", &[r#"no column "yy""#, "case.toml:7"]);
    assert_refused("'data.csv'", "data.csv", &["case.toml:6"]);
}

#[test]
fn a_bad_formula_is_refused() {
    assert_refused("b * x", "b * * x", &["character 9", "case.toml:7"]);
    assert_refused("b * x", "c * x", &[r#"unknown name "c""#, "case.toml:7"]);
    assert_refused("b * x", "b / x", &["predicted as inf", "data.csv:2"]);
}

#[test]
fn a_number_out_of_range_is_refused() {
    assert_refused("'estimate'", "-1", &[r#"sd of "y" is -1"#, "case.toml:7"]);
    assert_refused("start = 0", "mean = 0, sd = -1", &["unknowns.a.sd is -1", "case.toml:3"]);
    assert_refused("start = 0", "start = nan", &["finite", "case.toml:3"]);

    // The method is one that has members: a key that it does not use only gets a warning.
    let too_many = r#"
        method.name = 'envar'
        method.members = 100000000
        model.kind"#;
    assert_refused("model.kind", too_many, &["from 2 to 5000"]);
}

#[test]
fn a_word_among_the_numbers_is_refused() {
    let case = Case::line();
    case.edit("data.csv", "3,8", "3,eight");
    case.refuses(&[], &[r#""eight" in column 2"#, "data.csv:5"]);
}
