//! `observations.predict` and `method.samples`.

use crate::{LINE, assert_near, example, line_data, read_with, refusal, solve};
use varda_case::{Columns, Options};

#[test]
fn a_line_is_predicted_with_the_textbook_sd() {
    let text = format!("{LINE}observations.predict = 'later'");
    let later = Columns::default().with_numbers("x", [10.0, f64::NAN, 1.5]);
    for method in ["4dvar", "envar", "mlef"] {
        let outcome =
            solve(&text, line_data().with_table("later", later.clone()).with_method(method));
        let [far, gap, middle] = &outcome.predictions[..] else { panic!("{method}") };

        // The variance is 1/4 + (x − 1.5)²/5.
        assert_near(far.fitted, 22.7, 1e-4);
        assert_near(far.fitted_sd, 14.7f64.sqrt(), 1e-4);
        assert_near(middle.fitted_sd, 0.5, 1e-4);
        assert!(gap.row == 2 && gap.fitted.is_nan());
        assert_eq!(outcome.warnings[0].kind, "empty_predictions");
        assert_eq!(outcome.fit().count(), 4);
    }

    let wrong = line_data().with_table("later", Columns::default().with_numbers("z", [1.0]));
    assert!(refusal(&text, wrong).contains("no column \"x\" in later"));
}

#[test]
fn an_earlier_row_moves_neither_the_origin_of_the_dates_nor_the_start() {
    let days = |days: &[&str]| Columns::default().with_texts("day", days.to_vec());
    let options = Options::default()
        .with_table("data", days(&["2024-03-01", "2024-03-02"]).with_numbers("y", [5.0, 7.0]))
        .with_table("early", days(&["2024-02-29"]));
    let keys = "observations.time = 'day'\nobservations.predict = 'early'\n";
    let outcome = solve(&(LINE.replace("b * x", "b * t") + keys), options.clone());
    assert_near(outcome.unknowns[0].value(), 5.0, 1e-9);
    assert_near(outcome.predictions[0].fitted, 3.0, 1e-9);

    let ode = LINE.replace("'formula'", "'ode'\nmodel.equations.a = 'b'").replace("a + b * x", "a");
    assert!(refusal(&(ode + keys), options).contains("early, row 1 lies before the start"));
}

#[test]
fn a_table_in_long_form_predicts_every_column_in_every_row() {
    let text = "
        model = { kind = 'ode', equations.x = '2' }
        unknowns.x = { mean = 0, sd = 1 }
        [observations]
        file = 'data'
        predict = 'later'
        time = 't'
        name = 'what'
        value = 'value'
        columns = { x = { equals = 'x', sd = 1 }, twice = { equals = '2 * x', sd = 1e9 } }
    ";
    let data = Columns::default()
        .with_numbers("t", [0.0, 0.0])
        .with_texts("what", ["x", "twice"])
        .with_numbers("value", [2.0, 0.0]);
    let later = Columns::default().with_numbers("t", [5.0, 1.0]);
    let options = Options::default().with_table("data", data).with_table("later", later);
    for (method, tolerance) in [("4dvar", 1e-6), ("etkf", 0.4)] {
        let outcome = solve(text, options.clone().with_method(method));
        assert_eq!(outcome.predictions.len(), 4);
        for (found, expected) in outcome.predictions.iter().zip([11.0, 22.0, 3.0, 6.0]) {
            assert_near(found.fitted, expected, tolerance);
        }
        assert_near(outcome.predictions[1].fitted_sd, 2f64.sqrt(), tolerance);
    }
}

#[test]
fn a_field_predicts_what_it_would_score() {
    let folder = example("field");
    let case = read_with(&folder, "observations.predict = 'withheld.csv'", Options::default());
    let outcome = case.unwrap().solve_with(&folder.path().join("out")).unwrap();
    let scored: Vec<_> = outcome.fit().filter(|row| row.withheld).collect();
    assert!(scored.len() > 90 && outcome.predictions.len() == 100);
    for row in scored {
        let predicted = &outcome.predictions[row.row - 1];
        assert_eq!([predicted.fitted, predicted.fitted_sd], [row.fitted, row.fitted_sd]);
    }
}

#[cfg(unix)]
#[test]
fn a_program_predicts_as_its_formula_does() {
    let folder = example("command");
    std::fs::write(folder.path().join("later.csv"), "minute\n20\n3\n").unwrap();
    let predict = |method| {
        let case = read_with(
            &folder,
            "observations.predict = 'later.csv'",
            Options::default().with_method(method),
        );
        case.unwrap().solve().unwrap().predictions
    };
    let formula = "
        model.kind = 'formula'
        unknowns = { rate = { median = 0.1, log_sd = 0.7 }, room = { mean = 20, sd = 5 } }
        [observations]
        file = 'readings.csv'
        predict = 'later.csv'
        time = 'minute'
        columns.reading = { equals = 'room + (90 - room) * exp(-rate * t)', sd = 0.5 }
    ";
    let path = folder.path().join("formula.toml");
    std::fs::write(&path, formula).unwrap();
    let exact = varda_case::Case::from_file(path, Options::default()).unwrap().solve().unwrap();

    for method in ["envar", "mlef"] {
        for (found, exact) in predict(method).iter().zip(&exact.predictions) {
            assert_near(found.fitted, exact.fitted, 0.05 * exact.fitted_sd);
            assert_near(found.fitted_sd / exact.fitted_sd, 1.0, 0.05);
        }
    }
}

#[test]
fn samples_have_the_posterior_covariance() {
    let text = format!("{LINE}method.samples = 4000");
    for method in ["4dvar", "envar", "mlef", "tabu"] {
        let samples = solve(&text, line_data().with_method(method)).samples.unwrap();
        assert_eq!(samples.cols(), 4000);
        assert_near(samples.view().mean()[1], 2.2, 0.03);
        assert_near(samples.view().spread()[1], 0.2f64.sqrt(), 0.02);

        // The line's height at the data's centre has an sd of 1/2, only because a and b go
        // together.
        let square = |draw: &[f64]| (draw[0] + 1.5 * draw[1] - 4.0).powi(2);
        assert_near((samples.columns().map(square).sum::<f64>() / 4000.0).sqrt(), 0.5, 0.02);
    }
}

#[test]
fn samples_keep_inside_the_bounds_and_claim_nothing_undetermined() {
    let text = LINE.replace("start = 1", "start = 1, max = 2.3")
        + "unknowns.c.start = 1\nmethod.samples = 50";
    let samples = solve(&text, line_data()).samples.unwrap();
    assert!(samples.columns().all(|draw| draw[1] <= 2.3 && draw[2].is_nan()));
}
