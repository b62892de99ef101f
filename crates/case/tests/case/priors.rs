//! Priors from a table, a list and an ensemble, against the Kalman analysis.

use crate::{assert_near, read};
use varda_case::varda_core::Matrix;
use varda_case::{Columns, Options, Outcome};

/// Two cells 1 km apart, of which the first is seen as 3 ± 1.
const CELLS: &str = "
model.kind = 'formula'
prior = { file = 'cells', name = 'id', easting = 'x', northing = 'y' }
observations = { file = 'seen', columns.z = { equals = 'p', sd = 1 } }
";

fn cells_with(prior_keys: &str) -> String {
    CELLS.replace("name = 'id'", &format!("name = 'id', {prior_keys}"))
}

/// The members' mean is (1, 2), their variances 1 and 4, and their covariance 2.
fn members() -> Columns {
    Columns::default()
        .with_numbers("member", [1.0, 2.0, 3.0])
        .with_numbers("q", [0.0, 2.0, 4.0])
        .with_numbers("p", [0.0, 1.0, 2.0])
}

/// The tables that a case names, for a method.
fn data(text: &str, method: &str) -> Options {
    let cells = Columns::default()
        .with_texts("id", ["p", "q"])
        .with_numbers("x", [500_000.0, 500_600.0])
        .with_numbers("y", [4_100_000.0, 4_100_800.0])
        .with_numbers("top", [0.5, f64::NAN])
        .with_numbers("doubt", [1.0, 0.0]);
    let seen = Columns::default().with_numbers("z", [3.0]);
    let mut options = Options::default().with_method(method);
    for (name, table) in [("cells", cells), ("members", members()), ("seen", seen)] {
        if text.lines().any(|line| !line.starts_with('#') && line.contains(&format!("'{name}'"))) {
            options = options.with_table(name, table);
        }
    }
    options
}

#[track_caller]
fn solve_by(text: &str, method: &str) -> Outcome {
    crate::solve(text, data(text, method))
}

#[track_caller]
fn solve(text: &str) -> Outcome {
    solve_by(text, "4dvar")
}

#[track_caller]
fn refusal(text: &str) -> String {
    crate::refusal(text, data(text, "4dvar"))
}

/// Holds q against the analysis of a prior with this mean, these variances and this covariance.
#[track_caller]
fn assert_kalman(outcome: &Outcome, mean: [f64; 2], variances: [f64; 2], covariance: f64) {
    let gain = covariance / (variances[0] + 1.0);
    let q = outcome.unknown("q").unwrap();
    assert_near(q.value(), mean[1] + gain * (3.0 - mean[0]), 1e-5);
    assert_near(q.sd().unwrap(), (variances[1] - gain * covariance).sqrt(), 1e-5);
}

const CORRELATED: &str = "mean = 0, sd = 1, correlation = { kind = 'exponential', length_km = 2 }";

#[test]
fn planar_positions_are_in_metres() {
    assert_kalman(&solve(&cells_with(CORRELATED)), [0.0; 2], [1.0; 2], (-0.5f64).exp());

    let both = cells_with("mean = 0, sd = 1, longitude = 'x'");
    assert!(refusal(&both).contains("two ways"));
}

#[test]
fn listed_unknowns_stand_beside_a_correlated_table() {
    for method in ["4dvar", "envar", "mlef"] {
        // An offset with no prior takes up all the misfit, and leaves the cells at their prior.
        let text = cells_with(CORRELATED).replace("equals = 'p'", "equals = 'p + offset'");
        let free = solve_by(&format!("{text}unknowns.offset.start = 7"), method);
        assert_near(free.unknowns[0].value(), 3.0, 1e-4);
        assert_near(free.unknowns[0].sd().unwrap(), 2f64.sqrt(), 1e-4);
        assert_near(free.unknown("q").unwrap().value(), 0.0, 1e-4);

        // One with a prior adds its variance to the observation's.
        let text = format!("{text}unknowns.offset = {{ mean = 0, sd = 2 }}");
        let outcome = solve_by(&text, method);
        assert_near(outcome.unknown("q").unwrap().value(), 3.0 * (-0.5f64).exp() / 6.0, 1e-4);
    }
    // One that nothing depends on is undetermined, and no other is.
    let idle = solve(&(cells_with(CORRELATED) + "unknowns.idle.start = 1"));
    assert_eq!(
        Vec::from_iter(idle.unknowns.iter().map(|found| found.sd().is_some())),
        [false, true, true]
    );

    let clash = cells_with("mean = 0, sd = 1") + "unknowns.q.start = 1";
    assert!(refusal(&clash).contains("\"q\" stands for two things"));
}

#[test]
fn totals_count_the_table_and_not_the_list() {
    let text =
        cells_with("mean = 5, sd = 1, totals_by = 'id'") + "unknowns.other = { mean = 99, sd = 1 }";
    let totals = solve(&text).totals;
    assert_near(totals[0].value, 4.0, 1e-9);
    assert_near(totals[1].value, 5.0, 1e-9);
}

#[test]
fn bounds_may_be_columns_or_formulas() {
    let text = cells_with("mean = 0, sd = 1, max = '2 * top'")
        .replace("equals = 'p'", "equals = 'p + q / 10'");
    let outcome = solve(&text);
    // p stops at 1. An empty cell is no bound, so q takes its share of the rest.
    assert_near(outcome.unknowns[0].value(), 1.0, 1e-9);
    assert_near(outcome.unknowns[1].value(), 0.2 / 1.01, 1e-6);

    let crossed = cells_with("mean = 0, sd = 1, min = 'doubt', max = 'top'");
    assert!(refusal(&crossed).contains("cells, row 1"));
}

#[test]
fn an_sd_of_zero_holds_an_unknown_fixed() {
    let in_table = cells_with("mean = 1, sd = 'doubt'");
    let correlated = cells_with(&CORRELATED.replace("mean = 0, sd = 1", "mean = 1, sd = 'doubt'"));
    let listed = CELLS.replace(
        "prior = {",
        "unknowns = { p = { mean = 1, sd = 1 }, q = { mean = 1, sd = 0 } }\n#",
    );
    for text in [in_table, correlated, listed] {
        for method in ["4dvar", "envar", "mlef", "esmda", "tabu"] {
            let text = text.replace("equals = 'p'", "equals = 'p * q'");
            let outcome = solve_by(&text, method);
            let tolerance = if method == "esmda" { 0.25 } else { 1e-3 };
            assert_near(outcome.unknowns[0].value(), 2.0, tolerance);
            assert_near(outcome.unknowns[1].value(), 1.0, 1e-14);
            assert_near(outcome.unknowns[1].sd().unwrap(), 0.0, 1e-14);
            assert_eq!(outcome.warnings, [], "{method}");
        }
    }
    assert!(refusal(&cells_with("mean = 1, sd = 0")).contains("every unknown is fixed"));
}

#[test]
fn an_ensemble_is_the_prior_with_or_without_a_table() {
    let alone = CELLS.replace("prior = {", "prior.ensemble = 'members'\n#");
    for text in [alone, cells_with("ensemble = 'members'")] {
        for method in ["4dvar", "envar", "mlef"] {
            let outcome = solve_by(&text, method);
            assert_eq!(outcome.unknowns.len(), 2, "the members' numbers are no unknown");
            assert_kalman(&outcome, [1.0, 2.0], [1.0, 4.0], 2.0);
        }
    }

    let in_order = Matrix::from_columns(&[[0.0, 1.0, 2.0], [0.0, 2.0, 4.0]]).unwrap();
    let recentred = cells_with("ensemble = 'members', mean = 10");
    let outcome =
        crate::solve(&recentred, data(&recentred, "4dvar").with_matrix("members", in_order));
    assert_kalman(&outcome, [10.0; 2], [1.0, 4.0], 2.0);
}

#[test]
fn an_ensemble_of_logarithms_has_their_mean_as_its_median() {
    let members = Columns::default().with_numbers("p", [1.0, 100.0]).with_numbers("q", [2.0, 8.0]);
    let text = cells_with("ensemble = 'members', log = true").replace("sd = 1 }", "sd = 1e9 }");
    let outcome = crate::solve(&text, data(&text, "4dvar").with_table("members", members));
    assert_near(outcome.unknowns[0].value(), 10.0, 1e-6);
    assert_near(outcome.unknowns[1].value(), 4.0, 1e-6);

    assert!(refusal(&text).contains("member 1 of members has 0 for \"p\""));
}

#[test]
fn esmda_starts_from_the_members_themselves() {
    // The data say nothing, so the members come back as they went in.
    let text =
        cells_with("ensemble = 'members'").replace("sd = 1 }", "sd = 1e9 }") + "method.samples = 3";
    let samples = solve_by(&text, "esmda").samples.unwrap();
    for (found, given) in samples.as_slice().iter().zip([0.0, 0.0, 1.0, 2.0, 2.0, 4.0]) {
        assert_near(*found, given, 1e-6);
    }
}

#[test]
fn a_hybrid_blends_the_static_covariance_with_the_tapered_ensemble() {
    // At half its reach, Gaspari and Cohn's taper is 5/24.
    let taper = 5.0 / 24.0;
    for method in ["4dvar", "envar"] {
        let tapered = cells_with("ensemble = 'members', taper_km = 2");
        assert_kalman(&solve_by(&tapered, method), [1.0, 2.0], [1.0, 4.0], 2.0 * taper);

        let keys =
            format!("{CORRELATED}, ensemble = 'members', taper_km = 2, ensemble_weight = 0.25");
        let covariance = 0.75 * (-0.5f64).exp() + 0.25 * 2.0 * taper;
        assert_kalman(&solve_by(&cells_with(&keys), method), [0.0; 2], [1.0, 1.75], covariance);

        let untapered = cells_with("ensemble = 'members', sd = 1");
        assert_kalman(&solve_by(&untapered, method), [1.0, 2.0], [1.0, 2.5], 1.0);
    }
    let text = cells_with("ensemble = 'members', ensemble_weight = 0.5");
    let idle = read(&text, data(&text, "4dvar")).unwrap();
    assert!(idle.warnings()[0].text.contains("`prior.ensemble_weight` has no effect"));
}
