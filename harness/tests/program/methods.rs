//! The answer does not depend on the method, the threads or the instruction set.

use crate::{Case, gap};

#[test]
fn every_method_agrees_on_one_case_with_the_same_bits_on_any_threads() {
    let case = Case::init("ode");
    let exact = case.run(&[]);
    let agrees = |method: &str, tolerance: f64| {
        let found = case.run(&["--method", method, "--threads", "1"]);
        let distance = gap(&exact, &found);
        assert!(distance < tolerance, "{method}: {distance}");
        assert_eq!(case.column("states.csv", "time").last(), Some(&30.0), "{method}");
        assert_eq!(case.run(&["--method", method, "--threads", "3"]), found, "{method}");
    };

    // These minimise the cost of 4D-Var. The others give the mean of an ensemble.
    for method in ["envar", "mlef", "tabu", "anneal"] {
        agrees(method, 0.02);
    }
    for method in ["esmda", "etkf", "enkf", "denkf", "eakf", "enkf-n", "enks", "ienks", "particle"]
    {
        agrees(method, 4.0);
    }
    case.refuses(&["--method", "letkf"], &["These can: 4dvar, envar"]);
}

#[test]
fn every_instruction_set_gives_the_scalar_answer() {
    let trials = [("formula", "4dvar"), ("ode", "4dvar"), ("ode", "envar"), ("linear", "4dvar")];
    for (kind, method) in trials {
        let case = Case::init(kind);
        let result_with = |instructions: &str| {
            let mut command = case.command(&["run", "case.toml", "--method", method]);
            let output = command.env("VARDA_SIMD", instructions).output().unwrap();
            assert!(output.status.success(), "{kind} by {method}, {instructions}");
            case.result()
        };

        let scalar = result_with("scalar");
        for instructions in ["avx2", "best"] {
            let distance = gap(&scalar, &result_with(instructions));
            assert!(distance < 0.01, "{kind} by {method}, {instructions}: {distance}");
        }
    }
}
