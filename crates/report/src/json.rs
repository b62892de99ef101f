//! result.json.

use serde_json::{Map, Value, json};
use varda_case::internal::{Fact, Fit};
use varda_case::{Found, Outcome, Total};

/// The version of result.json. A key is never removed or given another meaning within it.
const FORMAT: u32 = 1;

/// The outcome as the text of result.json.
pub fn json(outcome: &Outcome) -> String {
    let details = &outcome.details;
    let warnings = &outcome.warnings;
    let mut result = json!({
        "format": FORMAT,
        "title": outcome.title,
        "method": outcome.method,
        "seed": outcome.seed,
        "converged": outcome.converged,
        "stop": outcome.stop,
        "cost": outcome.cost,
        "iterations": details.history.last().map_or(0, |last| last.index),
        "evaluations": outcome.runs,
        "failed_runs": outcome.failed_runs,
        "error_bars": details.error_bars.as_deref().unwrap_or("none"),
        "observations": observations(&details.fit),
        "unknowns": Map::from_iter(outcome.unknowns.iter().map(unknown)),
        "totals": Map::from_iter(outcome.totals.iter().map(total)),
        "validation": validation(&details.fit),
        "warnings": Vec::from_iter(warnings.iter().map(|warning| &warning.text)),
        "warning_kinds": Vec::from_iter(warnings.iter().map(|warning| warning.kind)),
    });
    for &Fact { key, value, .. } in &details.facts {
        result[key] = if value.fract() == 0.0 { json!(value as i64) } else { json!(value) };
    }
    format!("{result:#}\n")
}

fn unknown(found: &Found) -> (String, Value) {
    let entry = json!({ "value": found.value(), "sd": found.sd(), "interval": found.interval() });
    (found.name().into(), entry)
}

fn total(total: &Total) -> (String, Value) {
    (total.name.clone(), json!({ "value": total.value, "sd": total.sd }))
}

fn observations(fit: &Fit) -> Value {
    let left_out = fit.left_out.iter().map(|(&reason, &count)| (reason.into(), count.into()));
    let estimated = fit.estimated_sds().map(|(name, sd)| (name.into(), sd.into()));
    json!({
        "used": fit.used.len(),
        "missing": fit.left_out.get("missing").unwrap_or(&0),
        "left_out": Map::from_iter(left_out),
        "estimated_sd": Map::from_iter(estimated),
    })
}

fn validation(fit: &Fit) -> Value {
    let Some(scores) = fit.validation() else { return Value::Null };
    json!({
        "count": scores.count,
        "prior_rmse": scores.prior_rmse,
        "rmse": scores.rmse,
        "spread": scores.spread,
    })
}
