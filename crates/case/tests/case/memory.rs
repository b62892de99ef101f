//! Tables and matrices in memory stand for files.

use crate::{LINE, assert_near, line_data, read, refusal};
use varda_case::varda_core::Matrix;
use varda_case::{Case, Columns, Options};

#[test]
fn a_line_in_memory_has_the_textbook_estimate() {
    let outcome = read(LINE, line_data()).unwrap().solve().unwrap();
    let slope = outcome.unknown("b").unwrap();
    assert!(outcome.converged);
    assert_near(slope.value(), 2.2, 1e-9);
    assert_near(slope.sd().unwrap(), 0.2f64.sqrt(), 1e-9);

    // The row with NaN is left out. The first has the leverage 1/4 + 1.5²/5.
    let fit: Vec<_> = outcome.fit().collect();
    assert_eq!(fit.len(), 4);
    assert_near(fit[0].fitted, 0.7, 1e-9);
    assert_near(fit[0].fitted_sd, 0.7f64.sqrt(), 1e-9);
}

#[test]
fn memory_and_a_file_give_the_same_bits() {
    let xs = [1e-300, 0.1 + 0.2, 1234.567, 3e21f64.sqrt(), 7.0 / 3.0];
    let ys = [1.0, 1.0 / 3.0, 2469.25, 1.1e11, 5.0];
    let data = Columns::default().with_numbers("x", xs).with_numbers("y", ys);
    let in_memory = read(LINE, Options::default().with_table("data", data)).unwrap();

    let folder = tempfile::tempdir().unwrap();
    let rows: String = xs.iter().zip(ys).map(|(x, y)| format!("{x:e},{y:e}\n")).collect();
    std::fs::write(folder.path().join("data"), format!("x,y\n{rows}")).unwrap();
    std::fs::write(folder.path().join("case.toml"), LINE).unwrap();
    let on_disk = Case::from_file(folder.path().join("case.toml"), Options::default()).unwrap();

    let slope = |case: Case| case.solve().unwrap().unknowns[1].value();
    assert_eq!(slope(in_memory), slope(on_disk));
}

#[test]
fn a_prior_and_a_jacobian_may_be_in_memory() {
    let text = "
        model = { kind = 'linear', jacobian = 'h' }
        prior = { file = 'cells', name = 'id', mean = 0, sd = 'sd', totals_by = 'group' }
        observations = { file = 'seen', columns.y.sd = 1 }
    ";
    let cells = Columns::default()
        .with_texts("id", ["p", "q"])
        .with_texts("group", ["all", "all"])
        .with_numbers("sd", [1.0, 2.0]);
    let options = Options::default()
        .with_table("cells", cells)
        .with_table("seen", Columns::default().with_numbers("y", [2.0, 5.0]));
    let by_name = Columns::default().with_numbers("q", [0.0, 1.0]).with_numbers("p", [1.0, 0.0]);

    let as_matrix = options.clone().with_matrix("h", Matrix::identity(2));
    for options in [as_matrix, options.with_table("h", by_name)] {
        // Each posterior variance is σ²/(1 + σ²), and each mean that times y.
        let outcome = read(text, options).unwrap().solve().unwrap();
        assert_near(outcome.unknown("q").unwrap().value(), 4.0, 1e-12);
        assert_near(outcome.totals[0].sd.unwrap(), 1.3f64.sqrt(), 1e-12);
    }
}

#[test]
fn dates_in_memory_count_in_days() {
    let text = LINE.replace("b * x", "b * t") + "observations.time = 'day'";
    let data = Columns::default()
        .with_texts("day", ["2024-02-28", "2024-03-01", "2024-03-03"])
        .with_numbers("y", [1.0, 7.0, 13.0]);
    let outcome =
        read(&text, Options::default().with_table("data", data)).unwrap().solve().unwrap();
    assert_near(outcome.unknowns[1].value(), 3.0, 1e-9);
}

#[test]
fn numbers_that_are_dates_are_read_as_a_file_would_have_them() {
    let text = LINE.replace("b * x", "b * t") + "observations.time = 'day'";
    let data = Columns::default()
        .with_numbers("day", [20200131.0, 20200201.0])
        .with_numbers("y", [1.0, 3.0]);
    let case = read(&text, Options::default().with_table("data", data)).unwrap();
    assert_near(case.solve().unwrap().unknowns[1].value(), 2.0, 1e-9);
}

#[test]
fn data_that_the_case_does_not_name_are_refused() {
    let options = line_data().with_table("./data", Columns::default());
    assert!(refusal(LINE, options).contains("\"./data\" were given in memory"));
}

#[test]
fn an_error_names_the_key_or_the_row() {
    assert!(refusal(&LINE.replace("b * x", "c * x"), line_data()).contains("columns.y.equals"));

    let with_xs = |xs: &[f64]| {
        let data = Columns::default().with_numbers("x", xs.to_vec()).with_numbers("y", [1.0, 2.0]);
        refusal(LINE, Options::default().with_table("data", data))
    };
    assert!(with_xs(&[0.0, f64::INFINITY]).contains("data, row 2"));
    assert!(with_xs(&[0.0]).contains("\"y\""));

    let matrix = Options::default().with_matrix("data", Matrix::identity(2));
    assert!(refusal(LINE, matrix).contains("with_table"));
}

#[test]
fn one_case_can_be_solved_on_several_threads_at_once() {
    let case = read(LINE, line_data().with_method("envar")).unwrap();
    let slope = || case.solve().unwrap().unknowns[1].value();
    let slopes = std::thread::scope(|scope| {
        [scope.spawn(slope), scope.spawn(slope)].map(|thread| thread.join().unwrap())
    });
    assert_eq!(slopes[0], slopes[1]);
    assert_near(slopes[0], 2.2, 1e-5);
}
