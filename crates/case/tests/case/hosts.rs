//! What a host sees and decides, and what happens without one.

use crate::{assert_near, example, read_with};
use std::cell::Cell;
use std::ops::ControlFlow;
use varda_case::varda_core::ErrorKind;
use varda_case::{Host, Options, Progress};

/// Stops a solve at its third report.
#[derive(Default)]
struct Impatient {
    reports: Cell<usize>,
}

impl Host for Impatient {
    fn progress(&self, _: Progress) -> ControlFlow<()> {
        self.reports.set(self.reports.get() + 1);
        if self.reports.get() < 3 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}

#[test]
fn a_host_stops_a_minimiser_at_its_best_point_and_a_filter_with_an_error() {
    let folder = example("ode");
    let solve = |method| {
        let case = read_with(&folder, "", Options::default().with_method(method)).unwrap();
        let host = Impatient::default();
        let outcome = case.solve_with(&host);
        assert_eq!(host.reports.get(), 3);
        outcome
    };
    let stopped = solve("4dvar").unwrap();
    assert!(!stopped.converged);
    assert_eq!(stopped.warnings[0].kind, "not_converged");
    assert_eq!(solve("etkf").unwrap_err().kind(), ErrorKind::Interrupted);
}

#[test]
fn a_field_needs_a_folder_and_replaces_nothing_there() {
    let folder = example("field");
    let case = read_with(&folder, "", Options::default()).unwrap();
    assert!(case.solve().unwrap_err().remedy().contains("solve_with"));

    let out = folder.path().join("out");
    assert!(case.solve_with(&out).unwrap().converged);
    assert!(out.join("analysis.nc").is_file());
    assert!(case.solve_with(&out).unwrap_err().cause().contains("exists already"));
}

#[cfg(unix)]
#[test]
fn a_program_runs_without_a_folder() {
    let folder = example("command");
    let case = read_with(&folder, "", Options::default()).unwrap();
    let outcome = case.solve().unwrap();
    let rate = outcome.unknown("rate").unwrap();
    assert_near(rate.value(), 0.13, 3.0 * rate.sd().unwrap());
}
