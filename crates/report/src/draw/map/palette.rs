//! The colour of each value on a map.

use super::Scale;
use crate::draw::Span;

pub(super) const SHADES: usize = 15;

/// Red, green and blue at five even steps from the lowest value to the highest.
type Stops = [[f64; 3]; 5];

const RISING: Stops = [
    [68.0, 1.0, 84.0],
    [59.0, 82.0, 139.0],
    [33.0, 145.0, 140.0],
    [94.0, 201.0, 98.0],
    [253.0, 231.0, 37.0],
];
const SIGNED: Stops = [
    [5.0, 48.0, 97.0],
    [86.0, 160.0, 203.0],
    [247.0, 247.0, 247.0],
    [222.0, 120.0, 96.0],
    [103.0, 0.0, 31.0],
];

pub(super) struct Palette {
    pub span: Span,
    stops: Stops,
}

impl Palette {
    pub(super) fn new(scale: Scale, values: Span) -> Self {
        match scale {
            Scale::Rising => Self { span: values, stops: RISING },
            Scale::Signed => {
                let reach = values.high.max(-values.low);
                Self { span: Span { low: -reach, high: reach }, stops: SIGNED }
            }
            Scale::Fixed(low, high) => {
                let stops = if low < 0.0 { SIGNED } else { RISING };
                Self { span: Span { low, high }, stops }
            }
        }
    }

    /// A value beyond the span takes the shade of its nearer end, and a missing one has none.
    pub(super) fn shade(&self, value: f64) -> Option<usize> {
        if !value.is_finite() {
            return None;
        }
        if !self.span.has_width() {
            return Some(SHADES / 2);
        }
        let share = (value - self.span.low) / self.span.width();
        Some(((share * SHADES as f64) as usize).min(SHADES - 1))
    }

    /// The colour in the middle of a shade, interpolated between the stops on either side.
    pub(super) fn colour(&self, shade: usize) -> String {
        let place = (self.stops.len() - 1) as f64 * (shade as f64 + 0.5) / SHADES as f64;
        let below = self.stops[place as usize];
        let above = self.stops[place as usize + 1];
        let weight = place.fract();

        let mix = |channel: usize| below[channel] * (1.0 - weight) + above[channel] * weight;
        let [red, green, blue] = std::array::from_fn(|channel| mix(channel) as u8);
        format!("#{red:02x}{green:02x}{blue:02x}")
    }
}
