use crate::{Case, gap, number, warns};

const LINE: &str = "model.kind = 'formula'\n[unknowns]\na = { start = 0 }\nb = { start = 1 }\n[observations]\nfile = 'data.csv'\ncolumns.y = { equals = 'a + b * x', sd = 'estimate' }\n";

fn line() -> Case {
    Case::new(&[("case.toml", LINE), ("data.csv", "x,y\n0,1\n1,3\n2,4\n3,8\n4,NA\n,5\n")])
}

fn close(found: &serde_json::Value, expected: f64) -> bool {
    (number(found) / expected - 1.0).abs() < 1e-6
}

#[test]
fn each_kind_starts_checks_and_recovers_its_simulated_truth() {
    for (kind, name, truth) in [
        ("formula", "half", 3.0),
        ("ode", "death", 0.8),
        ("linear", "cell12", 13.42),
        ("command", "rate", 0.13),
        ("field", "", 0.0),
    ] {
        let case = Case::init(kind);
        let (checked, result) = (case.call(&["check", "case.toml"]), case.run(&[]));
        assert!(
            checked.0 == 0
                && checked.1.contains("header on line 1")
                && case.read("varda-out/report.html").contains("<svg"),
            "{checked:?}"
        );
        let (found, scores) = (&result["unknowns"][name], &result["validation"]);
        assert!(
            if kind == "field" {
                number(&scores["rmse"]) < 0.5 * number(&scores["prior_rmse"])
            } else {
                (number(&found["value"]) - truth).abs() < 3.0 * number(&found["sd"])
            },
            "{result}"
        );
        assert_eq!(case.call(&["init", kind, "."]).0, 2, "it keeps what is there");
    }
}

#[test]
fn a_straight_line_has_the_textbook_estimate_and_errors() {
    let result = line().run(&[]);
    // Σ(x − x̄)² is 5, and the residuals' squares add up to 1.8.
    assert!(
        close(&result["unknowns"]["b"]["value"], 2.2)
            && close(&result["unknowns"]["b"]["sd"], (0.9f64 / 5.0).sqrt()),
        "{result}"
    );
    assert!(result["observations"]["used"] == 4 && result["observations"]["missing"] == 2);
}

#[test]
fn every_method_agrees_on_one_case_with_the_same_bits_on_any_threads() {
    let case = Case::init("ode");
    let exact = case.run(&[]);
    let near = ["envar", "mlef", "tabu", "anneal"].map(|method| (method, 0.02));
    for (method, tolerance) in near.into_iter().chain(
        ["esmda", "etkf", "enkf", "denkf", "eakf", "enkf-n", "enks", "ienks", "particle"]
            .map(|method| (method, 4.0)),
    ) {
        let found = case.run(&["--method", method, "--threads", "1"]);
        assert!(gap(&exact, &found) < tolerance, "{method}: {}", gap(&exact, &found));
        assert_eq!(
            (
                case.column("states.csv", "time").pop(),
                case.run(&["--method", method, "--threads", "3"])
            ),
            (Some(30.0), found),
            "{method}"
        );
    }
    case.refuses(&["--method", "letkf"], &["These can: 4dvar, envar"]);
}

#[test]
fn noise_makes_the_kalman_smoother_on_unsorted_and_repeated_dates() {
    let text = "[model]\nkind = 'ode'\nequations.level = 0\nnoise.level = 0.5\nstart = 2024-01-01\n[unknowns]\nlevel = { mean = 0, sd = 1 }\n[observations]\nfile = 'data.csv'\nvalidation = 'more.csv'\ntime = 'day'\ncolumns.y = { equals = 'level', sd = 'sqrt(2)' }\n[method]\nmembers = 1000";
    let case = Case::new(&[
        ("case.toml", text),
        ("data.csv", "day,y\n2024-01-05,4\n2024-01-03,\n2024-01-05,2\n"),
        ("more.csv", "day,y\n2024-01-03,2\n"),
    ]);
    for (method, tolerance) in [("4dvar", 1e-6), ("enks", 0.12)] {
        let result = case.run(&["--method", method]);
        let found = [
            case.column("states.csv", "level"),
            case.column("states.csv", "level_sd").iter().map(|sd| sd * sd).collect(),
            vec![number(&result["validation"]["rmse"])],
        ]
        .concat();
        assert!(
            varda_core::internal::vector::largest_gap(
                &found,
                &[1.0, 1.5, 2.0, 2.0 / 3.0, 0.75, 2.0 / 3.0, 0.5]
            ) < tolerance,
            "{found:?}"
        );
    }
}

#[test]
fn a_long_oscillation_is_fitted_from_a_poor_start() {
    let data: String = (0..200)
        .map(|k| format!("{},{}\n", 0.25 * f64::from(k), (0.5 * f64::from(k)).cos()))
        .collect();
    let text = "model = { kind = 'ode', equations = { x = 'v', v = '-w^2 * x' }, initial = { x = 1, v = 0 } }\nunknowns.w.start = 2.4\nobservations = { file = 'data.csv', time = 't', columns.x = { equals = 'x', sd = 0.1 } }";
    assert!(close(
        &Case::new(&[("case.toml", text), ("data.csv", &format!("t,x\n{data}"))]).run(&[])["unknowns"]
            ["w"]["value"],
        2.0
    ));
}

#[test]
fn varying_and_correlated_errors_are_used() {
    let text = "model.kind = 'formula'\nunknowns.m.start = 0\n[observations]\nfile = 'data.csv'\ntime = 't'\ncorrelation = { kind = 'exponential', length = 1 }\ncolumns.y = { equals = 'm', sd = 'error bar' }";
    let result =
        Case::new(&[("case.toml", text), ("data.csv", "t,y,error bar\n0,1,1\n1,4,2\n")]).run(&[]);
    let shared = 2.0 * (-1f64).exp();
    let (found, total) = (&result["unknowns"]["m"], 5.0 - 2.0 * shared);
    assert!(
        close(&found["value"], (4.0 - shared + 4.0 * (1.0 - shared)) / total)
            && close(&found["sd"], ((4.0 - shared * shared) / total).sqrt()),
        "{found}"
    );
}

#[test]
fn a_bound_and_what_is_undetermined_are_named() {
    let case = line();
    case.edit("case.toml", "start = 1", "start = 1, max = 2");
    assert!(warns(&case.run(&[]), "upper bound: b at 2"));
    case.edit("case.toml", "'a + b * x'", "'(a + b) * x'");
    let result = case.run(&[]);
    assert!(warns(&result, "cannot determine a and b") && result["unknowns"]["a"]["sd"].is_null());
}

#[test]
fn a_run_that_stops_short_exits_1_and_writes_everything() {
    let case = Case::init("ode");
    case.edit("case.toml", "[method]", "[method]\nmax_iterations = 1");
    assert_eq!(case.call(&["run", "case.toml"]).0, 1);
    assert!(
        warns(&case.result(), "did not converge")
            && ["states.csv", "fit.csv", "unknowns.csv", "report.html"]
                .iter()
                .all(|name| case.path("varda-out").join(name).exists())
    );
}

#[test]
fn bad_input_exits_2_with_its_place_and_cause() {
    let edits: [(&str, &str, &str, &[&str]); 11] = [
        (
            "case.toml",
            "[observations]",
            "[observation]",
            &["unknown key", "case.toml:5", "Did you mean \"observations\"?"],
        ),
        ("case.toml", "columns.y", "columns.yy", &["no column \"yy\"", "case.toml:7"]),
        ("case.toml", "b * x", "b * * x", &["character 9", "case.toml:7"]),
        ("case.toml", "b * x", "c * x", &["unknown name \"c\"", "case.toml:7"]),
        ("case.toml", "b * x", "b / x", &["predicted as inf", "data.csv:2"]),
        ("case.toml", "'estimate'", "-1", &["sd of \"y\" is -1", "case.toml:7"]),
        ("case.toml", "start = 0", "mean = 0, sd = 0", &["unknowns.a.sd is 0", "case.toml:3"]),
        ("case.toml", "start = 0", "start = nan", &["finite", "case.toml:3"]),
        ("case.toml", "'data.csv'", "data.csv", &["case.toml:6"]),
        ("case.toml", "model.kind", "method.members = 100000000\nmodel.kind", &["from 2 to 5000"]),
        ("data.csv", "3,8", "3,eight", &["\"eight\" in column 2", "data.csv:5"]),
    ];
    for (file, old, new, words) in edits {
        let case = line();
        case.edit(file, old, new);
        case.refuses(&[], words);
    }
}

#[test]
fn a_jacobian_is_matched_by_name_and_its_shape_is_checked() {
    let text = "model = { kind = 'linear', jacobian = 'h.csv' }\nprior = { file = 'x.csv', name = 'id', mean = 0, sd = 'sd', totals_by = 'group' }\nobservations = { file = 'y.csv', columns.y.sd = 1 }";
    let case = Case::new(&[
        ("case.toml", text),
        ("x.csv", "id,sd,group\np,1,all\nq,2,all\n"),
        ("y.csv", "y\n2\n5\n"),
    ]);
    for jacobian in ["q,p\n0,1\n1,0\n", "1,0\n0,1\n"] {
        case.write("h.csv", jacobian);
        let result = case.run(&[]);
        assert!(
            close(&result["unknowns"]["q"]["value"], 4.0)
                && close(&result["totals"]["all"]["sd"], 1.3f64.sqrt())
                && close(&result["degrees_of_freedom"], 1.3),
            "{result}"
        );
    }
    let (exact, header) =
        (case.result(), "{'descr': '<f4', 'fortran_order': True, 'shape': (2, 2), }\n");
    case.write(
        "h.npy",
        [
            &b"\x93NUMPY\x01\0"[..],
            &[header.len() as u8, 0],
            header.as_bytes(),
            &[1f32, 0.0, 0.0, 1.0].map(f32::to_le_bytes).concat(),
        ]
        .concat(),
    );
    let mut file = netcdf_writer::NcFileBuilder::new();
    let dimensions = ["y", "x"].map(|name| file.add_dimension(name, 2).unwrap());
    let variable = file.add_variable::<f64>("h", &dimensions).unwrap();
    file.write_variable(variable, &[1.0, 0.0, 0.0, 1.0]).unwrap();
    case.write("h.nc", file.to_vec(Default::default()).unwrap().1);
    for name in ["h.npy", "h.nc", "h.csv"] {
        case.write("case.toml", text.replace("h.csv", name));
        assert_eq!(case.run(&[]), exact);
    }
    case.write("h.csv", "1,0,0\n0,1,0\n");
    case.refuses(&[], &["2 × 3", "2 observations × 2 unknowns"]);
}

#[test]
fn a_small_budget_gives_the_same_estimate_matrix_free() {
    let case = Case::init("linear");
    let exact = case.run(&[]);
    case.write("case.toml", case.read("case.toml") + "\n[method]\nbudget = 40\n");
    let found = case.run(&[]);
    assert!(
        gap(&exact, &found) < 1e-3
            && found["error_bars"] == "lattice probes"
            && warns(&found, "Monte-Carlo") == (number(&found["sd_error"]) > 0.1)
    );
}

#[test]
fn users_text_stays_text() {
    let case = line();
    case.write(
        "case.toml",
        format!(
            "title = '<script>a</script>'\n{}",
            LINE.replace("a = {", "'=<i>&' = {")
                .replace("'a +", "'`=<i>&` +")
                .replace("columns.y", "columns.'@<b>'")
        ),
    );
    case.edit("data.csv", "x,y", "x,@<b>");
    case.run(&[]);
    assert!(
        ["<script>", "<i>&", "<b>"]
            .iter()
            .all(|tag| !case.read("varda-out/report.html").contains(tag))
    );
    assert!(
        case.read("varda-out/unknowns.csv").contains("\n'=<i>&,")
            && case.read("varda-out/fit.csv").contains(",'@<b>,")
    );
}

#[test]
fn only_vardas_own_files_are_replaced() {
    let case = line();
    std::fs::create_dir(case.path("varda-out")).unwrap();
    // The list of an earlier release, in which fit.csv was empty.
    case.write("varda-out/.varda", include_str!("files-1.txt"));
    case.write("varda-out/fit.csv", "");
    case.write("varda-out/states.csv", "mine");
    case.refuses(&[], &["states.csv was not written by varda"]);
    std::fs::rename(case.path("varda-out/states.csv"), case.path("varda-out/notes.csv")).unwrap();
    case.run(&[]);
    case.write("varda-out/report.html", "edited");
    case.refuses(&[], &["report.html"]);
    assert_eq!(
        [case.read("varda-out/notes.csv"), case.read("varda-out/report.html")],
        ["mine", "edited"]
    );
}

#[test]
fn a_reproduction_writes_its_claims_in_both_precisions() {
    let case = Case::new(&[]);
    for precision in ["f32", "f64"] {
        assert_eq!(case.call(&["reproduce", "fourdvar", "--precision", precision]).0, 0);
        let claims: Vec<serde_json::Value> =
            serde_json::from_str(&case.read("varda-out/claims.json")).unwrap();
        assert!(
            claims.len() == 8
                && claims.iter().all(|claim| claim["verdict"] != "failed")
                && case.path("varda-out/fourdvar-taylor.csv").exists()
        );
        let report = case.read("varda-out/report.html");
        for anchor in (1..=8).map(|k| format!("claim1-{k}\"")).chain(["part1\"".into()]) {
            assert!(
                report.contains(&format!("href=\"#{anchor}"))
                    && report.contains(&format!("id=\"{anchor}"))
            );
        }
    }
    assert!(
        case.call(&["--version"]).1.contains(env!("CARGO_PKG_VERSION"))
            && case.call(&["completions", "bash"]).1.contains("reproduce")
    );
}

#[test]
fn every_instruction_set_gives_the_scalar_answer() {
    for (kind, method) in
        [("formula", "4dvar"), ("ode", "4dvar"), ("ode", "envar"), ("linear", "4dvar")]
    {
        let case = Case::init(kind);
        let [scalar, others @ ..] = ["scalar", "avx2", "best"].map(|level| {
            let output = case
                .command(&["run", "case.toml", "--method", method])
                .env("VARDA_SIMD", level)
                .output();
            assert!(output.unwrap().status.success());
            case.result()
        });
        assert!(others.iter().all(|other| gap(&scalar, other) < 0.01), "{kind} by {method}");
    }
}
