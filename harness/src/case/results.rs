//! A run's outcome as result.json, CSV files, and the table on the terminal.

use super::observations::Observations;
use super::outcome::{Found, Outcome, REACH, States};
use serde_json::{Map, Value, json};
use varda_core::internal::{round_to, rounded};
use varda_io::internal::{Csv, exact};
use varda_report::internal::aligned;
use varda_report::row;

/// The version of result.json. A key is never removed or given another meaning within it.
const FORMAT: u32 = 1;

pub fn json(
    outcome: &Outcome,
    data: &Observations,
    title: &str,
    method: &str,
    seed: u64,
) -> String {
    let unknowns: Map<String, Value> = outcome
        .unknowns
        .iter()
        .map(|found| {
            (
                found.unknown.name.clone(),
                json!({ "value": found.value(), "sd": found.sd(), "interval": found.interval() }),
            )
        })
        .collect();
    let totals: Map<String, Value> = outcome
        .totals
        .iter()
        .map(|total| (total.name.clone(), json!({ "value": total.value, "sd": total.sd })))
        .collect();
    let mut result = json!({
        "format": FORMAT, "title": title, "method": method, "seed": seed,
        "converged": outcome.converged, "stop": outcome.stop, "cost": outcome.cost,
        "iterations": outcome.history.last().map_or(0, |last| last.index),
        "evaluations": outcome.runs, "failed_runs": outcome.failed_runs, "error_bars": outcome.error_bars,
        "observations": {
            "used": outcome.fit.len(),
            "missing": data.left_out.get("missing").unwrap_or(&0),
            "left_out": data.left_out,
            "estimated_sd": estimated_sds(outcome, data).map(|(name, sd)| (name.to_string(), sd.into())).collect::<Map<_, _>>(),
        },
        "unknowns": unknowns, "totals": totals, "validation": outcome.validation, "warnings": outcome.warnings,
    });
    outcome.facts.iter().for_each(|&(key, _, value)| {
        result[key] = if value.fract() == 0.0 { json!(value as i64) } else { json!(value) }
    });
    format!("{result:#}\n")
}

pub fn estimated_sds<'a>(
    outcome: &'a Outcome,
    data: &'a Observations,
) -> impl Iterator<Item = (&'a str, f64)> {
    let estimated = data.columns.iter().enumerate().filter(|(_, column)| column.estimated);
    estimated.filter_map(|(index, column)| {
        Some((
            column.name.as_str(),
            outcome.fit.iter().find(|fitted| fitted.cell.column == index)?.cell.sd,
        ))
    })
}

pub fn unknowns_csv(outcome: &Outcome) -> Vec<u8> {
    let mut csv =
        Csv::new(&["name", "value", "sd", "low", "high", "prior", "prior_sd", "error_reduction"]);
    for found in &outcome.unknowns {
        let (unknown, [low, high]) =
            (&found.unknown, found.interval().map_or([None; 2], |ends| ends.map(Some)));
        let numbers = [
            Some(found.value()),
            found.sd(),
            low,
            high,
            Some(unknown.value(unknown.mean)),
            unknown.sd.map(|sd| sd * unknown.slope(unknown.mean)),
            found.error_reduction(),
        ];
        csv.row(&[&unknown.name], numbers.map(|number| number.unwrap_or(f64::NAN)));
    }
    csv.finish()
}

/// The header of a time, and its cells: the number, and the date if there is one.
fn when(data: &Observations, time: Option<f64>) -> Vec<String> {
    let Some(time) = time else {
        return ["time", "date"]
            [..usize::from(data.times.is_some()) + usize::from(data.origin.is_some())]
            .iter()
            .map(|name| name.to_string())
            .collect();
    };
    [exact(time)]
        .into_iter()
        .chain(data.origin.map(|origin| varda_io::format_date(origin + time)))
        .collect()
}

pub fn fit_csv(outcome: &Outcome, data: &Observations) -> Vec<u8> {
    let mut csv = Csv::new(
        &[
            row!["row"],
            when(data, None),
            row!["column", "role", "observed", "sd", "fitted", "fitted_sd", "residual"],
        ]
        .concat(),
    );
    for (role, fitted) in outcome
        .fit
        .iter()
        .map(|fitted| ("used", fitted))
        .chain(outcome.withheld.iter().map(|fitted| ("validation", fitted)))
    {
        let (cell, column) = (fitted.cell, &data.columns[fitted.cell.column]);
        let [observed, value] = [cell.value, fitted.value].map(|value| column.natural(value));
        let [sd, fitted_sd] = [(cell.sd, observed), (fitted.sd, value)]
            .map(|(sd, value)| if column.log { sd * value } else { sd });
        let observed = if column.log { round_to(observed, 14) } else { observed };
        let number = cell.row + 1 - if role == "used" { 0 } else { data.fitted_rows };
        csv.row(
            &[row![number], when(data, data.time(cell.row)), row![column.name, role]].concat(),
            [observed, sd, value, fitted_sd, fitted.residual()],
        );
    }
    csv.finish()
}

pub fn states_csv(states: &States, data: &Observations) -> Vec<u8> {
    let mut csv = Csv::new(
        &[
            when(data, None),
            states.names.iter().flat_map(|name| row![name, format!("{name}_sd")]).collect(),
        ]
        .concat(),
    );
    for (index, &(time, _)) in states.times.iter().enumerate().filter(|(_, time)| time.1) {
        csv.row(
            &when(data, Some(time)),
            (0..states.names.len())
                .flat_map(|state| [states.values[(state, index)], states.sds[(state, index)]]),
        );
    }
    csv.finish()
}

/// A value with as many digits as its sd can support.
fn beside(value: f64, sd: Option<f64>) -> String {
    rounded(
        value,
        (sd.map_or(6.0, |sd| value.abs().log10().floor() - sd.log10().floor() + 3.0) as usize)
            .clamp(2, 12),
    )
}

pub fn unknowns_table(outcome: &Outcome) -> Vec<Vec<String>> {
    let line = |found: &Found| {
        let (unknown, sd) = (&found.unknown, found.sd());
        let prior = match unknown.sd {
            Some(sd) if unknown.log => {
                format!("{} ×/÷ {}", rounded(unknown.mean.exp(), 3), rounded(sd.exp(), 3))
            }
            Some(sd) => format!("{} ± {}", rounded(unknown.mean, 3), rounded(sd, 3)),
            None => "none".into(),
        };
        let interval = found.interval().map_or("–".into(), |[low, high]| {
            format!("{} to {}", beside(low, sd), beside(high, sd))
        });
        row![
            unknown.name,
            beside(found.value(), sd),
            sd.map_or(
                if outcome.error_bars == "none" { "–" } else { "undetermined" }.into(),
                |sd| rounded(sd, 3)
            ),
            interval,
            prior
        ]
    };
    std::iter::once(row!["unknown", "value", "sd", "95% interval", "prior"])
        .chain(outcome.unknowns.iter().map(line))
        .collect()
}

pub fn totals_table(outcome: &Outcome) -> Vec<Vec<String>> {
    let lines = outcome.totals.iter().map(|total| {
        let interval = total.sd.map_or("–".into(), |sd| {
            format!(
                "{} to {}",
                beside(total.value - REACH * sd, total.sd),
                beside(total.value + REACH * sd, total.sd)
            )
        });
        row![
            total.name,
            beside(total.value, total.sd),
            rounded(total.sd.unwrap_or(f64::NAN), 3),
            interval,
            rounded(total.prior, 4)
        ]
    });
    std::iter::once(row!["total", "value", "sd", "95% interval", "prior"]).chain(lines).collect()
}

/// The run in a few sentences.
pub fn summary(outcome: &Outcome, data: &Observations, method: &str) -> Vec<String> {
    let left_out: String = data
        .left_out
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(reason, count)| format!(", {count} left out ({})", reason.replace('_', " ")))
        .collect();
    let runs = if outcome.runs > 0 {
        format!(", after {} model runs", outcome.runs)
    } else {
        String::new()
    };
    let verdict = if outcome.converged { "finished" } else { "did not converge" };
    let mut lines = vec![format!(
        "{method} {verdict}: {}{runs}. The cost is {}, with {} observations{left_out}.",
        outcome.stop,
        rounded(outcome.cost, 6),
        outcome.fit.len()
    )];
    lines.extend(
        estimated_sds(outcome, data).map(|(name, sd)| {
            format!("The error of \"{name}\" is estimated as {}.", rounded(sd, 4))
        }),
    );
    lines.extend(outcome.validation.iter().map(|scores| {
        let [before, after, spread] = [scores.prior_rmse, scores.rmse, scores.spread].map(|value| rounded(value, 3));
        format!("At {} withheld observations the RMS error went from {before} to {after}. The estimate's own sd there is {spread}.", scores.count)
    }));
    lines.extend(outcome.facts.iter().map(|&(_, words, value)| {
        format!(
            "{words}: {}.",
            if value.fract() == 0.0 { value.to_string() } else { rounded(value, 3) }
        )
    }));
    lines
}

pub fn terminal(outcome: &Outcome, data: &Observations, method: &str) -> String {
    let mut text = String::new();
    for table in
        [unknowns_table(outcome), totals_table(outcome)].iter().filter(|table| table.len() > 1)
    {
        text += &aligned(&table[..if table.len() > 31 { 11 } else { table.len() }]);
        text += &if table.len() > 31 {
            format!("… and {} more in result.json\n\n", table.len() - 11)
        } else {
            "\n".into()
        };
    }
    text + &summary(outcome, data, method).join("\n")
}
