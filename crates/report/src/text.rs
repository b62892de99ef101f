//! An outcome in words and small tables, for the terminal and the top of the report.

use crate::draw::aligned;
use crate::row;
use varda_case::internal::{Fact, REACH};
use varda_case::{Found, Outcome, Total};
use varda_core::internal::rounded;

/// A table with more rows than this is not shown whole.
pub const MOST_LISTED: usize = 30;
/// The rows of such a table that the terminal shows.
const SHOWN: usize = 10;

/// The outcome as the `varda` program prints it: the estimates, and the run in a few sentences.
pub fn text(outcome: &Outcome) -> String {
    let mut text = String::new();
    for table in [unknowns_table(outcome), totals_table(outcome)] {
        let rows = table.len() - 1;
        if rows > MOST_LISTED {
            text += &aligned(&table[..=SHOWN]);
            text += &format!("… and {} more in result.json\n\n", rows - SHOWN);
        } else if rows > 0 {
            text += &aligned(&table);
            text += "\n";
        }
    }
    text + &summary(outcome).join("\n")
}

/// A value with as many digits as its sd can support.
fn beside(value: f64, sd: Option<f64>) -> String {
    let sd = sd.filter(|&sd| sd > 0.0);
    let digits = sd.map_or(6.0, |sd| value.abs().log10().floor() - sd.log10().floor() + 3.0);
    rounded(value, (digits as usize).clamp(2, 12))
}

fn interval(ends: Option<[f64; 2]>, sd: Option<f64>) -> String {
    ends.map_or("–".into(), |[low, high]| format!("{} to {}", beside(low, sd), beside(high, sd)))
}

fn prior(found: &Found) -> String {
    let unknown = &found.unknown;
    match unknown.sd {
        Some(0.0) => "fixed".into(),
        Some(sd) if unknown.log => {
            format!("{} ×/÷ {}", rounded(unknown.mean.exp(), 3), rounded(sd.exp(), 3))
        }
        Some(sd) => format!("{} ± {}", rounded(unknown.mean, 3), rounded(sd, 3)),
        None => "none".into(),
    }
}

pub fn unknowns_table(outcome: &Outcome) -> Vec<Vec<String>> {
    let no_sd = if outcome.details.error_bars.is_some() { "undetermined" } else { "–" };
    let mut rows = vec![row!["unknown", "value", "sd", "95% interval", "prior"]];
    for found in &outcome.unknowns {
        let sd = found.sd();
        rows.push(row![
            found.name(),
            beside(found.value(), sd),
            sd.map_or(no_sd.into(), |sd| rounded(sd, 3)),
            interval(found.interval(), sd),
            prior(found),
        ]);
    }
    rows
}

pub fn totals_table(outcome: &Outcome) -> Vec<Vec<String>> {
    let mut rows = vec![row!["total", "value", "sd", "95% interval", "prior"]];
    for &Total { ref name, prior, value, sd, .. } in &outcome.totals {
        rows.push(row![
            name,
            beside(value, sd),
            rounded(sd.unwrap_or(f64::NAN), 3),
            interval(sd.map(|sd| [value - REACH * sd, value + REACH * sd]), sd),
            rounded(prior, 4),
        ]);
    }
    rows
}

/// The run in a few sentences.
pub fn summary(outcome: &Outcome) -> Vec<String> {
    let fit = &outcome.details.fit;
    let mut lines = vec![headline(outcome)];
    for (name, sd) in fit.estimated_sds() {
        lines.push(format!("The error of \"{name}\" is estimated as {}.", rounded(sd, 4)));
    }
    if let Some(scores) = fit.validation() {
        lines.push(format!(
            "At {} withheld observations the RMS error went from {} to {}. The estimate's own sd \
             there is {}.",
            scores.count,
            rounded(scores.prior_rmse, 3),
            rounded(scores.rmse, 3),
            rounded(scores.spread, 3)
        ));
    }
    for &Fact { words, value, .. } in &outcome.details.facts {
        let value = if value.fract() == 0.0 { value.to_string() } else { rounded(value, 3) };
        lines.push(format!("{words}: {value}."));
    }
    lines
}

fn headline(outcome: &Outcome) -> String {
    let fit = &outcome.details.fit;
    let verdict = if outcome.converged { "finished" } else { "did not converge" };
    let mut line = format!("{} {verdict}: {}", outcome.method, outcome.stop);
    if outcome.runs > 0 {
        line += &format!(", after {} model runs", outcome.runs);
    }
    let cost = rounded(outcome.cost, 6);
    line += &format!(". The cost is {cost}, with {} observations", fit.used.len());
    for (reason, count) in fit.left_out.iter().filter(|(_, count)| **count > 0) {
        line += &format!(", {count} left out ({})", reason.replace('_', " "));
    }
    line + "."
}
