//! Each score against its published value.

use super::setups::Method;
use super::trials::Row;
use crate::reproduce::claim::Claim;

const CRITERION: &str = "within 5% of it, beyond its rounding";

/// Whether an error is a published one, which has two digits and the scatter of a finite run. One
/// that is far lower would be no better a reproduction.
fn matches(error: f64, published: f64) -> bool {
    let rounding = if published < 1.0 { 0.005 } else { 0.05 };
    (error - published).abs() <= 0.05 * published + rounding
}

pub fn all(rows: &[Row]) -> Vec<Claim> {
    let mut claims = Vec::new();
    for row in rows {
        let Some(published) = row.setup.published else { continue };
        match row.setup.method {
            Method::Sliding => claims.push(four_d_var(row.error(), rows, published)),
            Method::Windows | Method::SlidingUncorrelated => {}
            _ => claims.push(score(row, published)),
        }
    }
    claims
}

fn benchmark(title: &str, published: f64) -> Claim {
    let digits = if published < 1.0 { 2 } else { 1 };
    Claim::benchmark(
        &format!("{title} reaches its published error"),
        &format!("{published:.digits$}"),
    )
}

/// The published settings leave some filters on the edge of divergence, so a run may lose track.
fn score(row: &Row, published: f64) -> Claim {
    let error = row.error();
    let one_matches = row.runs.iter().any(|run| matches(run.error, published));
    benchmark(&row.setup.title(), published)
        .measured(format!("{error:.3}"))
        .reproduced_if(CRITERION, matches(error, published))
        .qualitative_if("within 10%", (error / published - 1.0).abs() <= 0.1)
        .differs_if("one of the runs is", one_matches)
        .because("the table of scores has the lowest and the highest run")
}

/// One score is published for 4D-Var. Its two other forms are changed methods.
fn four_d_var(error: f64, rows: &[Row], published: f64) -> Claim {
    let error_of =
        |method| rows.iter().find(|row| row.setup.method == method).map_or(f64::NAN, Row::error);
    let uncorrelated = error_of(Method::SlidingUncorrelated);
    let windows = error_of(Method::Windows);

    benchmark("Lorenz-96: 4D-Var, observed every 4 steps", published)
        .measured(format!(
            "{error:.3}; with B = 0.02·I, {uncorrelated:.3}; over one window after another, \
             {windows:.3}"
        ))
        .reproduced_if(CRITERION, matches(error, published))
        .qualitative_if(
            "both other forms are",
            matches(uncorrelated, published) && matches(windows, published),
        )
        .because("a window that slides by one time does better with the smaller B")
}

#[cfg(test)]
mod tests {
    use super::super::setups::{self, Setup};
    use super::super::trials::score_all;
    use super::*;
    use crate::reproduce::claim::Verdict;
    use varda_core::Seed;

    /// Each row with `control` run in place of its own method.
    fn with_control(setups: &[Setup], control: Method) -> Vec<Row> {
        let controls: Vec<_> =
            setups.iter().map(|&setup| Setup { method: control, cycles: 100, ..setup }).collect();
        let mut rows = score_all::<f64>(&controls, Seed::new(1)).unwrap();
        for (row, &setup) in rows.iter_mut().zip(setups) {
            row.setup = setup;
        }
        rows
    }

    #[test]
    fn no_score_is_reached_without_assimilation() {
        let mut setups = setups::all();
        setups.retain(|setup| setup.method != Method::Climatology);
        let claims = all(&with_control(&setups, Method::Climatology));
        assert_eq!(claims.len(), 12);
        assert!(claims.iter().all(|claim| claim.verdict == Verdict::Failed), "{claims:?}");
    }

    #[test]
    fn an_error_far_below_the_published_one_does_not_reproduce_it() {
        let mut setups = setups::all();
        setups.retain(|setup| setup.method == Method::Climatology);
        assert_eq!(all(&with_control(&setups, Method::ThreeDVar))[0].verdict, Verdict::Failed);
    }
}
