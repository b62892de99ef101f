//! The report of a run.

use super::observations::Observations;
use super::outcome::{Fitted, Found, Outcome, REACH, States};
use super::results;
use varda_report::internal::{Chart, Drawing, Map, Page, Scale};

/// Beyond this many columns or states, the rest get no plot.
const MOST_PLOTS: usize = 12;

pub fn build(
    outcome: &Outcome,
    data: &Observations,
    title: &str,
    method: &str,
    notes: &[String],
) -> Page {
    let mut page = Page::new(title);
    page.text(&results::summary(outcome, data, method).join(" "));
    page.table(&results::totals_table(outcome), None);
    page.table(
        &results::unknowns_table(outcome),
        (outcome.unknowns.len() > 30)
            .then(|| format!("The {} unknowns", outcome.unknowns.len()))
            .as_deref(),
    );
    outcome.warnings.iter().take(50).for_each(|warning| page.warning(warning));
    if !outcome.maps.is_empty() {
        page.heading("Maps");
        page.figure("Grey cells have no value.", &outcome.maps);
    }
    page.heading("Fit");
    let columns = 0..data.columns.len().min(MOST_PLOTS);
    let (fits, residuals): (Vec<_>, Vec<_>) =
        columns.map(|column| fit(outcome, data, column)).unzip();
    page.figure("The observations and the model. A band holds the model's value with 95% probability; the observations scatter round it by their own error.", &fits);
    page.figure("Observed less modelled, in sds of the observation. About 95% should lie between the dashed lines, with no pattern.", &residuals);
    if let Some(states) = &outcome.states {
        page.heading("States");
        let plots = states.names.iter().enumerate().take(MOST_PLOTS).map(|(row, name)| {
            curve(
                Chart::new(name, time_label(data), name).dates(data.origin),
                states,
                row,
                |value| value,
            )
            .into()
        });
        page.figure("Each state, with its 95% band.", &plots.collect::<Vec<_>>());
    }
    if !outcome.unknowns.is_empty() {
        page.heading("Unknowns");
        page.figure(
            &format!(
                "What was known before, and what is known now. The error bars come from {}.",
                outcome.error_bars
            ),
            &before_and_after(&outcome.unknowns),
        );
        correlations(&mut page, outcome);
    }
    page.heading("Run");
    if outcome.history.len() > 1 {
        let chart = Chart::new("Convergence", "iteration", "cost").log_y().steps(
            "cost",
            0,
            outcome.history.iter().map(|iteration| iteration.cost),
        );
        page.figure(
            "The cost is half the sum of the squared misfits, each in its own sds, the prior's included.",
            &[chart.into()],
        );
    }
    page.list(notes);
    page
}

fn time_label(data: &Observations) -> &str {
    data.times.as_ref().map_or("time", |times| &times.0)
}

fn curve(chart: Chart, states: &States, row: usize, natural: impl Fn(f64) -> f64) -> Chart {
    let at = |index: usize, reach: f64| {
        natural(
            states.values[(row, index)]
                + if reach == 0.0 { 0.0 } else { reach * states.sds[(row, index)] },
        )
    };
    let times = || states.times.iter().map(|time| time.0).enumerate();
    chart
        .band("95% band", times().map(|(k, time)| [time, at(k, -REACH), at(k, REACH)]))
        .line("model", times().map(|(k, time)| (time, at(k, 0.0))))
}

/// A column's fit and its residuals: against time, or its formula's one variable, or else against the model's value.
fn fit(outcome: &Outcome, data: &Observations, index: usize) -> (Drawing, Drawing) {
    let column = &data.columns[index];
    let axis = match (&data.times, &data.others[..]) {
        (Some((name, times)), _) => Some((name, times)),
        (None, [only]) => Some((&data.other_names[0], only)),
        _ => None,
    };
    let x =
        |fitted: &Fitted| axis.map_or(column.natural(fitted.value), |axis| axis.1[fitted.cell.row]);
    let [used, withheld] = [&outcome.fit, &outcome.withheld].map(|all| {
        let mut own: Vec<&Fitted> =
            all.iter().filter(|fitted| fitted.cell.column == index).collect();
        own.sort_by(|a, b| x(a).total_cmp(&x(b)));
        own
    });
    let chart = |y: &str| {
        Chart::new(&column.name, axis.map_or("model", |axis| axis.0), y).dates(data.origin)
    };
    let at = |fitted: &Fitted, reach: f64| column.natural(fitted.value + reach * fitted.sd);
    let model = match (&outcome.states, axis) {
        (Some(states), _) if !column.uses_table => {
            curve(chart(&column.name), states, states.names.len() + index, |value| {
                column.natural(value)
            })
        }
        (_, Some(_)) => chart(&column.name)
            .band("95% band", used.iter().map(|f| [x(f), at(f, -REACH), at(f, REACH)]))
            .line("model", used.iter().map(|f| (x(f), column.natural(f.value)))),
        _ => chart("observed")
            .line("perfect fit", used.iter().chain(&withheld).map(|f| (x(f), x(f)))),
    };
    let points = |own: &[&Fitted], y: &dyn Fn(&Fitted) -> f64| {
        own.iter().map(|fitted| (x(fitted), y(fitted))).collect::<Vec<_>>()
    };
    let observed = |fitted: &Fitted| column.natural(fitted.cell.value);
    let level = |y: f64| {
        used.first()
            .into_iter()
            .chain(used.last())
            .map(move |fitted| (x(fitted), y))
            .collect::<Vec<_>>()
    };
    let residuals = chart("residual, in sds")
        .dashed("±2 sd", level(2.0))
        .dashed("±2 sd", level(-2.0))
        .points("observed", points(&used, &Fitted::residual))
        .points("withheld", points(&withheld, &Fitted::residual));
    (
        model
            .points("observed", points(&used, &observed))
            .points("withheld", points(&withheld, &observed))
            .into(),
        residuals.into(),
    )
}

fn before_and_after(unknowns: &[Found]) -> Vec<Drawing> {
    if unknowns.len() > MOST_PLOTS {
        let every = || {
            unknowns
                .iter()
                .zip(1..)
                .step_by(unknowns.len().div_ceil(300))
                .map(|(found, number)| (found, f64::from(number)))
        };
        let prior = every().map(|(Found { unknown, .. }, x)| {
            [
                x,
                unknown.value(unknown.mean - REACH * unknown.sd.unwrap_or(f64::NAN)),
                unknown.value(unknown.mean + REACH * unknown.sd.unwrap_or(f64::NAN)),
            ]
        });
        let posterior =
            every().filter_map(|(found, x)| found.interval().map(|[low, high]| [x, low, high]));
        let reduction = every().filter_map(|(found, x)| Some((x, found.error_reduction()?)));
        return vec![
            Chart::new("95% intervals", "unknown, in the order given", "value")
                .band("prior", prior)
                .ranges("posterior", posterior)
                .into(),
            Chart::new("Error reduction", "unknown, in the order given", "1 − sd / prior sd")
                .points("reduction", reduction)
                .into(),
        ];
    }
    let chart = |found: &Found| {
        let unknown = &found.unknown;
        let bell = |mean: f64, sd: Option<f64>| {
            let steps = (-40..=40).map(move |step| {
                (
                    mean + sd.unwrap_or(f64::NAN) * f64::from(step) / 13.0,
                    (-0.5 * (f64::from(step) / 13.0).powi(2)).exp(),
                )
            });
            steps
                .filter(|(control, _)| {
                    (unknown.limits()[0]..=unknown.limits()[1]).contains(control)
                })
                .map(|(control, height)| (unknown.value(control), height))
        };
        let chart = Chart::new(&unknown.name, &unknown.name, "relative probability")
            .line("posterior", bell(found.control, found.control_sd))
            .dashed("prior", bell(unknown.mean, unknown.sd));
        if unknown.log { chart.log_x() } else { chart }.into()
    };
    unknowns.iter().filter(|found| found.sd().is_some()).map(chart).collect()
}

fn correlations(page: &mut Page, outcome: &Outcome) {
    let Some(matrix) = &outcome.correlations else { return };
    let (size, name) = (matrix.rows(), |k: usize| outcome.unknowns[k].unknown.name.clone());
    if size > MOST_PLOTS {
        let cells = (0..size * size)
            .map(|k| [(k % size + 1) as f64, (k / size + 1) as f64, matrix.as_slice()[k]]);
        return page.figure(
            "The correlations of the estimates' errors.",
            &[Map::new("Correlations", ["unknown", "unknown"], Scale::Fixed(-1.0, 1.0), cells)
                .into()],
        );
    }
    let cell = |a: usize, b: usize| {
        if matrix[(a, b)].is_finite() { format!("{:+.2}", matrix[(a, b)]) } else { "–".into() }
    };
    let header = std::iter::once("correlation".into()).chain((0..size - 1).map(name)).collect();
    let rows = (1..size).map(|a| {
        std::iter::once(name(a))
            .chain((0..size - 1).map(|b| if b < a { cell(a, b) } else { String::new() }))
            .collect()
    });
    page.table(&std::iter::once(header).chain(rows).collect::<Vec<_>>(), None);
}
