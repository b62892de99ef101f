//! Formulas and equations against closed forms.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::vector::largest_gap;
use varda_core::{
    Differentiable, Identity, Matrix, Model, Operator, Real, Schedule, Seed, Window, check,
};
use varda_formula::*;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn compiled(text: &str) -> varda_core::Result<Compiled> {
    Compiled::new(&[Formula::parse(text)?], &["x", "y"], &["c"], &Scope::default())
}

fn ode(equations: &[(&str, &str)], parameters: &[&str], drivers: &[&str]) -> Ode {
    let equations: Vec<_> =
        equations.iter().map(|&(name, text)| (name, Formula::parse(text).unwrap())).collect();
    Ode::new(&equations, parameters, drivers, &Scope::default()).unwrap()
}

/// Formulas that are smooth and finite everywhere, with every function among them.
fn smooth() -> impl Strategy<Value = String> {
    const FORMS: [&str; 22] = [
        "(A + B)",
        "(A - B)",
        "(A * B)",
        "(A / (2 + B^2))",
        "(-A)",
        "(2 + sin(A))^cos(B)",
        "exp(sin(A))",
        "log(1 + A^2)",
        "log10(2 + A^2)",
        "sqrt(1 + A**2)",
        "tan(0.5 * tanh(A))",
        "asin(0.5 * sin(A))",
        "acos(0.5 * cos(A))",
        "atan(A)",
        "atan2(A, 2 + B^2)",
        "sinh(cos(A))",
        "cosh(sin(A))",
        "asinh(A)",
        "acosh(2 + A^2)",
        "atanh(0.5 * sin(A))",
        "if(2 > sin(A), B, sqrt(-1 - B^2))",
        "max(min(sin(A), 2), -abs(3 + cos(B)))",
    ];
    prop::sample::select(&["x", "y", "c", "0.7"][..]).prop_map(String::from).prop_recursive(
        3,
        12,
        2,
        |inner| {
            (prop::sample::select(&FORMS[..]), inner.clone(), inner)
                .prop_map(|(form, a, b)| form.replace('A', &a).replace('B', &b))
        },
    )
}

fn derivatives_hold<T: Real>(text: &str, seed: u64) {
    let mut stream = Seed::new(seed).stream();
    let rows =
        compiled(&format!("{text} + x + y")).unwrap().at_all(stream.normals(11), 11).unwrap();
    let equations = ode(&[("x", &format!("sin({text}) - x * y"))], &["y"], &["c"])
        .with_drivers(vec![0.0, 0.4], stream.normals(2))
        .unwrap();
    let window =
        Window::new(equations, Schedule::every(0.3, 3).unwrap(), Identity::new(2)).unwrap();
    for operator in [&rows as &dyn Differentiable<T>, &window] {
        let (x, direction) = (stream.normals::<T>(2), [T::of(0.1), T::of(-0.13)]);
        let (dot, taylor) = (
            check::dot_product(operator, &x, seed).unwrap(),
            check::taylor(operator, &x, &direction).unwrap(),
        );
        assert!(dot.passed() && taylor.passed(), "{dot:?} {taylor:?}");
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn random_formulas_have_exact_derivatives(text in smooth(), seed: u64) {
        derivatives_hold::<f32>(&text, seed);
        derivatives_hold::<f64>(&text, seed);
    }

    #[test]
    fn rows_in_the_lanes_equal_rows_alone(text in smooth(), column in prop::collection::vec(-3.0..3.0, 1..20)) {
        let run = |column: &[f64]| {
            let mut values = column.to_vec();
            compiled(&text).unwrap().at_all(column.to_vec(), column.len()).unwrap().apply(&[0.3, -1.1], &mut values).map(|()| values).unwrap()
        };
        prop_assert_eq!(run(&column), column.chunks(1).flat_map(run).collect::<Vec<_>>());
    }

    #[test]
    fn any_text_compiles_or_gets_a_remedy(text in prop_oneof![".{0,30}", "([xyc0-9eE.+*/^<>=!(),` −-]|if|min|exp){0,24}"]) {
        prop_assert!(compiled(&text).err().is_none_or(|error| !error.remedy().is_empty()));
    }
}

#[test]
fn formulas_follow_the_usual_precedence() {
    let cases = [
        ("-x^2", -9.0),
        ("2^3^2", 512.0),
        ("2**-1", 0.5),
        ("1e-3 * 1E3", 1.0),
        ("x - y - 1", 0.0),
        ("12 / x / y", 2.0),
        ("1 + 1 >= y", 1.0),
        ("if(x < y, 1, c)", 5.0),
        ("min(x, y, 0.5)", 0.5),
        ("cos(pi)", -1.0),
    ];
    for (text, expected) in cases {
        let mut value = [f64::NAN];
        compiled(text)
            .unwrap()
            .at_all(vec![5.0], 1)
            .unwrap()
            .apply(&[3.0, 2.0], &mut value)
            .unwrap();
        assert_eq!(value, [expected], "{text}");
    }
}

#[test]
fn errors_and_limits_name_their_place() {
    let (deep, long) = ("(".repeat(500), "x+".repeat(60_000));
    for (text, cause) in [
        ("x +* y", "character 4"),
        ("2 x", "character 3"),
        ("sine(x)", "\"sin"),
        ("z", "unknown name \"z\""),
        (&deep, "too deep"),
        (&long, "100000"),
    ] {
        assert!(compiled(text).unwrap_err().to_string().contains(cause), "{text}");
    }
    let circle = Scope::default().with("a", Formula::name("b")).with("b", Formula::name("a"));
    assert!(
        Compiled::new(&[Formula::name("a")], &[], &[], &circle)
            .unwrap_err()
            .cause()
            .contains("defined by itself")
    );
}

#[test]
fn equations_match_their_solution_with_drivers_that_hold_until_the_next_row() {
    let model = ode(&[("x", "v"), ("v", "-x"), ("total", "rain * t")], &[], &["rain"])
        .with_drivers(vec![0.0, 1.0, 3.0], vec![2.0, 0.0, 1.0])
        .unwrap();
    let mut members =
        Matrix::from_fn(3, 11, |row, member| if row == 0 { member as f64 } else { 0.0 });
    model.advance_many(members.view_mut(), 0.0, 20.0).unwrap();
    assert!(
        largest_gap(members.column(10), &[10.0 * 20f64.cos(), -10.0 * 20f64.sin(), 196.5]) < 1e-5
    );
}

#[test]
fn robertsons_stiff_kinetics_reach_the_published_values_with_their_sensitivity() {
    let model = ode(
        &[
            ("a", "-k * a + 1e4 * b * c"),
            ("b", "k * a - 1e4 * b * c - 3e7 * b^2"),
            ("c", "3e7 * b^2"),
        ],
        &["k"],
        &[],
    );
    let (window, mut end) = (
        Window::new(model, Schedule::every(1e5, 1).unwrap(), Identity::new(4)).unwrap(),
        [0.0f64; 4],
    );
    window.apply(&[1.0, 0.0, 0.0, 0.04], &mut end).unwrap();
    // The reference solution of Hairer and Wanner (1996).
    assert!(
        end.iter()
            .zip([1.786592114e-2, 7.274751468e-8, 9.821340061e-1])
            .all(|(found, published)| (found / published - 1.0).abs() < 1e-5),
        "{end:?}"
    );
    let taylor = check::taylor(&window, &[1.0, 0.0, 0.0, 0.04], &[0.0, 0.0, 0.0, 0.01]).unwrap();
    assert!(taylor.order.is_some() && taylor.passed(), "{taylor:?}");
}

#[test]
fn a_member_that_blows_up_fails_alone() {
    let mut members = Matrix::from_vec(vec![0.1, 5.0, 0.2f64], 1, 3).unwrap();
    let failures =
        ode(&[("x", "x^2")], &[], &[]).advance_many(members.view_mut(), 0.0, 1.0).unwrap();
    assert!(
        failures.len() == 1
            && failures.reason(1).is_some()
            && (members[(0, 2)] - 0.25).abs() < 1e-7
    );
}
