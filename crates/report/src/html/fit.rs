//! The observations beside the model, the residuals, and the states.

use super::MOST_PLOTS;
use crate::draw::{Chart, Drawing, Page};
use varda_case::Outcome;
use varda_case::internal::{Column, Fit, Fitted, REACH, States};

pub fn add(page: &mut Page, outcome: &Outcome) {
    let fit = &outcome.details.fit;
    let states = outcome.details.states.as_ref();
    let columns = 0..fit.columns.len().min(MOST_PLOTS);
    let plots: Vec<ColumnPlots> = columns.map(|index| ColumnPlots::new(fit, index)).collect();

    page.heading("Fit");
    page.figure(
        "The observations and the model. A band holds the model's value with 95% probability; the \
         observations scatter round it by their own error.",
        &Vec::from_iter(plots.iter().map(|plots| plots.fit(states))),
    );
    page.figure(
        "Observed less modelled, in sds of the observation. About 95% should lie between the \
         dashed lines, with no pattern.",
        &Vec::from_iter(plots.iter().map(ColumnPlots::residuals)),
    );

    let Some(states) = states else { return };
    let time = fit.clock.as_ref().map_or("time", |clock| &clock.name);
    let mut charts = Vec::new();
    for (row, name) in states.names.iter().enumerate().take(MOST_PLOTS) {
        let chart = Chart::new(name, time, name).dates(fit.origin());
        charts.push(with_curve(chart, states, row, |value| value).into());
    }
    page.heading("States");
    page.figure("Each state, with its 95% band.", &charts);
}

/// Adds a row of the states, with its band. `natural` undoes any logarithm.
fn with_curve(chart: Chart, states: &States, row: usize, natural: impl Fn(f64) -> f64) -> Chart {
    let mut band = Vec::new();
    let mut line = Vec::new();
    for (index, moment) in states.moments.iter().enumerate() {
        let value = states.values[(row, index)];
        let reach = REACH * states.sds[(row, index)];
        band.push([moment.time, natural(value - reach), natural(value + reach)]);
        line.push((moment.time, natural(value)));
    }
    chart.band("95% band", band).line("model", line)
}

/// A value for each row of the table, to plot against.
struct Axis<'a> {
    name: &'a str,
    values: &'a [f64],
}

/// A fitted cell, and where it lies along the plot.
struct Point<'a> {
    x: f64,
    fitted: &'a Fitted,
}

/// One column's plots: against time, or its formula's one variable, or else the model's value.
struct ColumnPlots<'a> {
    index: usize,
    column: &'a Column,
    axis: Option<Axis<'a>>,
    origin: Option<f64>,
    used: Vec<Point<'a>>,
    withheld: Vec<Point<'a>>,
}

impl<'a> ColumnPlots<'a> {
    fn new(fit: &'a Fit, index: usize) -> Self {
        let column = &fit.columns[index];
        let axis = match (&fit.clock, &fit.regressor) {
            (Some(clock), _) => Some(Axis { name: &clock.name, values: &clock.times }),
            (None, Some((name, values))) => Some(Axis { name, values }),
            (None, None) => None,
        };
        let place = |fitted: &'a Fitted| match &axis {
            Some(axis) => Point { x: axis.values[fitted.cell.row], fitted },
            None => Point { x: column.natural(fitted.value), fitted },
        };
        let [used, withheld] = [&fit.used, &fit.withheld].map(|all| {
            let own = all.iter().filter(|fitted| fitted.cell.column == index);
            let mut points: Vec<Point> = own.map(place).collect();
            points.sort_by(|a, b| a.x.total_cmp(&b.x));
            points
        });
        Self { index, column, axis, origin: fit.origin(), used, withheld }
    }

    fn chart(&self, y_label: &str) -> Chart {
        let x_label = self.axis.as_ref().map_or("model", |axis| axis.name);
        Chart::new(&self.column.name, x_label, y_label).dates(self.origin)
    }

    /// Adds the used and the withheld cells.
    fn with_cells(&self, chart: Chart, y: impl Fn(&Fitted) -> f64) -> Drawing {
        let point = |point: &Point| (point.x, y(point.fitted));
        let chart = chart.points("observed", self.used.iter().map(point));
        chart.points("withheld", self.withheld.iter().map(point)).into()
    }

    fn fit(&self, states: Option<&States>) -> Drawing {
        let natural = |value| self.column.natural(value);
        let chart = match (states, &self.axis) {
            (Some(states), _) if !self.column.uses_table => {
                let row = states.names.len() + self.index;
                with_curve(self.chart(&self.column.name), states, row, natural)
            }
            (_, Some(_)) => {
                let band = self.used.iter().map(|&Point { x, fitted }| {
                    let reach = REACH * fitted.sd;
                    [x, natural(fitted.value - reach), natural(fitted.value + reach)]
                });
                let line = self.used.iter().map(|point| (point.x, natural(point.fitted.value)));
                self.chart(&self.column.name).band("95% band", band).line("model", line)
            }
            (_, None) => {
                let diagonal =
                    self.used.iter().chain(&self.withheld).map(|point| (point.x, point.x));
                self.chart("observed").line("perfect fit", diagonal)
            }
        };
        self.with_cells(chart, |fitted| natural(fitted.cell.value))
    }

    fn residuals(&self) -> Drawing {
        let ends = || self.used.first().into_iter().chain(self.used.last());
        let level = |y: f64| ends().map(move |point| (point.x, y));
        let chart = self.chart("residual, in sds").dashed("±2 sd", level(2.0));
        self.with_cells(chart.dashed("±2 sd", level(-2.0)), Fitted::residual)
    }
}
