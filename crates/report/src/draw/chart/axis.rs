//! An axis of a chart: what it can show, how far it reaches, and what its ticks say.

use crate::draw::Span;
use kuva::prelude::TickFormat;
use std::sync::Arc;
use varda_core::internal::{round_to, rounded};
use varda_io::format_date;

/// kuva flattens a logarithmic axis below 1e-10, so values are drawn this many times larger than
/// their ticks say.
const LIFT: f64 = 1e100;
/// The sizes between which values are drawn.
const TINY: f64 = 1e-100;
const HUGE: f64 = 1e100;
/// The room beyond the data at each end, as a share of their span.
const MARGIN: f64 = 0.04;
const LONGEST_LABEL: usize = 40;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Spacing {
    #[default]
    Linear,
    Log,
    /// A value v < 0 is drawn at −1/v on a logarithmic axis, which keeps the values' order.
    NegativeLog,
}

#[derive(Default)]
pub(super) struct Axis {
    pub label: String,
    pub spacing: Spacing,
    /// The day at 0, if the ticks are dates.
    pub origin: Option<f64>,
}

impl Axis {
    pub(super) fn new(label: &str) -> Self {
        let label = label.chars().filter(|c| !c.is_control()).take(LONGEST_LABEL).collect();
        Self { label, ..Self::default() }
    }

    pub(super) fn is_log(&self) -> bool {
        self.spacing != Spacing::Linear
    }

    pub(super) fn lift(&self) -> f64 {
        if self.is_log() { LIFT } else { 1.0 }
    }

    /// Where a value stands before it is lifted, if the axis can show it.
    pub(super) fn shown(&self, value: f64) -> Option<f64> {
        let place = if self.spacing == Spacing::NegativeLog { -value.recip() } else { value };
        let fits = place.abs() < HUGE && (!self.is_log() || place > TINY);
        fits.then_some(place)
    }

    /// The span of the data, with a margin at each end.
    pub(super) fn padded(&self, data: Span) -> Span {
        let Span { low, high } = data;
        if self.is_log() {
            // A short axis is widened until it holds some ticks.
            let factor = (high / low).powf(MARGIN).max((5.0 * low / high).sqrt());
            return Span { low: low / factor, high: high * factor };
        }

        let margin = if data.has_width() {
            (MARGIN * data.width()).max(1e-6 * low.abs()).max(TINY)
        } else if low != 0.0 {
            (0.1 * low.abs()).max(TINY)
        } else {
            1.0
        };
        Span { low: low - margin, high: high + margin }
    }

    pub(super) fn tick_format(&self, span: Span) -> TickFormat {
        let spacing = self.spacing;
        let origin = self.origin;
        TickFormat::Custom(Arc::new(move |tick| match (origin, spacing) {
            (Some(origin), _) => date_label(origin + tick, span),
            (None, Spacing::Linear) => linear_label(tick, span),
            (None, Spacing::Log) => log_label(tick / LIFT, span),
            (None, Spacing::NegativeLog) => rounded(-LIFT / tick, 2),
        }))
    }
}

/// Dates are long, so there are at most four.
pub(super) fn days_between_ticks(span: Span) -> f64 {
    const YEAR: f64 = 365.25;
    let minutes = [1.0, 5.0, 15.0].map(|count| count / 1440.0);
    let hours = [1.0, 3.0, 6.0, 12.0].map(|count| count / 24.0);
    let days = [1.0, 2.0, 4.0, 7.0, 14.0];
    let months = [1.0, 2.0, 3.0, 6.0].map(|count| count * YEAR / 12.0);

    let least = span.width() / 3.9;
    let whole_years = (least / YEAR).ceil() * YEAR;
    let mut steps = minutes.into_iter().chain(hours).chain(days).chain(months);
    steps.find(|&step| step >= least).unwrap_or(whole_years)
}

/// 2024-03-01 on an axis of more than 8 days, and 03-01 12:00 on a shorter one.
fn date_label(day: f64, span: Span) -> String {
    if span.width() > 8.0 {
        return format_date(day.round());
    }
    let date = format_date(day).replace('T', " ");
    date.chars().skip("2024-".len()).take("03-01 12:00".len()).collect()
}

fn linear_label(value: f64, span: Span) -> String {
    // Rounding may leave the tick for 0 slightly off it.
    if value.abs() < 1e-9 * span.width() { "0".into() } else { number_label(value) }
}

/// A long logarithmic axis has a label at every few powers of ten.
fn log_label(value: f64, span: Span) -> String {
    let decades = (span.high / span.low).log10();
    let stride = (decades / 10.0).ceil();
    let is_skipped = stride > 1.0 && value.log10().round() % stride != 0.0;
    if is_skipped { String::new() } else { number_label(value) }
}

fn number_label(value: f64) -> String {
    let value = round_to(value, 8);
    if (1e-3..1e6).contains(&value.abs()) { value.to_string() } else { format!("{value:e}") }
}
