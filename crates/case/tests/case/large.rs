//! More unknowns than members: localisation, error bars that do not collapse, and `max_runs`.

use crate::{assert_near, read, refusal, solve};
use varda_case::varda_core::{Matrix, Seed};
use varda_case::{Columns, Options, Outcome};

const CELLS: usize = 200;
/// Every other cell of the first 120 is seen.
const SEEN: usize = 60;

/// Independent cells 1 km apart. A seen one has the posterior 0.8·y ± √0.2, and the rest 0 ± 1.
const CASE: &str = "
model = { kind = 'linear', jacobian = 'h' }
prior = { file = 'cells', mean = 0, sd = 1, easting = 'x', northing = 'y' }
observations = { file = 'seen', columns.z.sd = 0.5, easting = 'x', northing = 'y' }
";

fn observed() -> Vec<f64> {
    Seed::new(3).stream().normals(SEEN)
}

fn data(method: &str) -> Options {
    let line = |count: usize, metres: f64| {
        let xs = (0..count).map(|k| metres * k as f64);
        Columns::default().with_numbers("x", xs).with_numbers("y", vec![0.0; count])
    };
    let jacobian = Matrix::from_fn(SEEN, CELLS, |row, cell| f64::from(cell == 2 * row));
    Options::default()
        .with_method(method)
        .with_table("cells", line(CELLS, 1000.0))
        .with_table("seen", line(SEEN, 2000.0).with_numbers("z", observed()))
        .with_matrix("h", jacobian)
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

/// The RMS gap between the seen cells' estimates and the exact ones.
fn error(outcome: &Outcome) -> f64 {
    let gap = |(row, y): (usize, f64)| (outcome.unknowns[2 * row].value() - 0.8 * y).powi(2);
    mean(observed().into_iter().enumerate().map(gap)).sqrt()
}

/// The mean sd of the cells that are far from every observation.
fn far_sd(outcome: &Outcome) -> f64 {
    mean(outcome.unknowns[130..].iter().map(|found| found.sd().unwrap()))
}

fn warns(outcome: &Outcome, kind: &str) -> bool {
    outcome.warnings.iter().any(|warning| warning.kind == kind)
}

#[test]
fn a_radius_makes_each_ensemble_method_local() {
    for (method, tolerance) in [("envar", 0.05), ("mlef", 0.05), ("esmda", 0.25)] {
        let outcome =
            solve(&format!("{CASE}method = {{ members = 30, radius_km = 3 }}"), data(method));
        assert!(outcome.converged && outcome.runs < 500, "{method}: {}", outcome.runs);
        assert_near(error(&outcome), 0.0, tolerance);
        assert_near(far_sd(&outcome), 1.0, 0.1);
        assert!(!warns(&outcome, "unused_key"));
    }
}

#[test]
fn a_radius_that_holds_more_than_the_members_can_is_named() {
    for method in ["envar", "mlef"] {
        let solve_with = |radius_km: u32| {
            solve(
                &format!("{CASE}method = {{ members = 10, radius_km = {radius_km} }}"),
                data(method),
            )
        };
        assert!(warns(&solve_with(200), "ensemble_collapsed"), "{method}");
        assert!(!warns(&solve_with(3), "ensemble_collapsed"), "{method}");
    }
}

#[test]
fn esmda_does_not_pass_off_a_cost_above_the_priors() {
    // Each observation is a wide, precise average, and the taper is far too short for it.
    let weight =
        |row: usize, cell: usize| (-((cell as f64 - 2.0 * row as f64) / 40.0).powi(2)).exp();
    let jacobian = Matrix::from_fn(SEEN, CELLS, weight);
    let text = CASE.replace("sd = 0.5", "sd = 0.02") + "method = { members = 30, radius_km = 6 }";
    let outcome = solve(&text, data("esmda").with_matrix("h", jacobian));
    assert!(!outcome.converged && warns(&outcome, "diverged"), "{}", outcome.cost);
}

#[test]
fn esmda_localises_unasked_and_warns_if_it_may_not() {
    let members = format!("{CASE}method.members = 40\n");
    let outcome = solve(&members, data("esmda"));
    assert_near(far_sd(&outcome), 1.0, 0.1);
    assert!(!warns(&outcome, "ensemble_collapsed"));

    let outcome = solve(&(members + "method.localization = 'none'"), data("esmda"));
    assert!(far_sd(&outcome) < 0.6 && warns(&outcome, "ensemble_collapsed"));
    assert!(!warns(&outcome, "misfit_large"));
}

#[test]
fn envar_keeps_the_sds_of_what_the_data_do_not_see() {
    let outcome = solve(&format!("{CASE}method.members = 40"), data("envar"));
    assert_near(error(&outcome), 0.0, 0.1);
    assert_near(far_sd(&outcome), 1.0, 0.1);
}

#[test]
fn a_taper_that_cannot_be_had_is_refused_by_name_and_only_warns_by_its_radius() {
    let unplaced = CASE.replace("sd = 0.5, easting = 'x', northing = 'y'", "sd = 0.5");
    let by_name = format!("{unplaced}method = {{ localization = 'distance', radius_km = 3 }}");
    assert!(refusal(&by_name, data("esmda")).contains("the observations' positions"));

    let by_radius = read(&format!("{unplaced}method.radius_km = 3"), data("esmda")).unwrap();
    assert!(by_radius.warnings()[0].text.starts_with("`method.radius_km` has no effect"));

    let no_radius = format!("{CASE}method.localization = 'distance'");
    assert!(refusal(&no_radius, data("envar")).contains("`radius_km`"));
}

/// A program that copies its first inputs, and adds a byte to a tally at each run.
#[cfg(unix)]
#[test]
fn max_runs_bounds_every_run_of_a_program() {
    let folder = tempfile::tempdir().unwrap();
    let tally = folder.path().join("tally");
    let template = folder.path().join("template");
    let lines: String = (1..=40).map(|k| format!("{{{{x{k}}}}}\n")).collect();
    std::fs::write(&template, lines).unwrap();
    let text = format!(
        "[model]
         kind = 'command'
         run = ['sh', '-c', 'printf . >> {}; echo v; head -n 12 in']
         templates.in = '{}'
         output = 'stdout.log'
         [prior]
         file = 'cells'
         mean = 'm'
         sd = 1
         [observations]
         file = 'seen'
         validation = 'withheld'
         columns.z = {{ equals = 'v', sd = 0.5 }}
         [method]
         members = 12
         max_runs = 70",
        tally.display(),
        template.display()
    );
    let table = |name, values: &[f64]| Columns::default().with_numbers(name, values.to_vec());
    let options = Options::default()
        .with_table("cells", table("m", &[0.0; 40]))
        .with_table("seen", table("z", &observed()[..10]))
        .with_table("withheld", table("z", &[0.0; 2]));

    for method in ["envar", "mlef", "esmda"] {
        std::fs::write(&tally, "").unwrap();
        let outcome = solve(&text, options.clone().with_method(method));
        let runs = std::fs::read(&tally).unwrap().len();
        assert!(runs <= 70 && outcome.runs <= 70, "{method}: {runs}, and it says {}", outcome.runs);

        // The withheld rows show unknowns that the data do not touch.
        for row in outcome.fit().filter(|row| row.withheld) {
            assert!((0.4..1.7).contains(&row.fitted_sd), "{method}: {}", row.fitted_sd);
        }
    }
}

#[test]
fn max_runs_bounds_all_the_rounds_of_an_estimated_sd() {
    let folder = crate::example("ode");
    let text = std::fs::read_to_string(folder.path().join("case.toml")).unwrap();
    std::fs::write(
        folder.path().join("case.toml"),
        text.replace("log_sd = 0.15 }", "log_sd = 'estimate' }"),
    )
    .unwrap();
    for method in ["envar", "mlef"] {
        let options = Options::default().with_method(method);
        let case = crate::read_with(&folder, "method.max_runs = 150", options).unwrap();
        let outcome = case.solve().unwrap();
        assert!(outcome.runs <= 150 && !outcome.converged, "{method}: {}", outcome.runs);
        assert_eq!(outcome.stop, "the limit of model runs was reached");
    }
}
