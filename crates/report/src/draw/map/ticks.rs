//! The ticks along a map's edge.

use varda_core::internal::round_to;

const MOST_TICKS: u32 = 7;
/// A round value that rounding leaves outside the axis by this share of a step still gets a tick.
const SLACK: f64 = 1e-6;

#[derive(Debug, PartialEq)]
pub(super) struct Tick {
    /// The distance from the edge, in cells.
    pub cells: f64,
    pub label: String,
}

impl Tick {
    fn new(cells: f64, value: f64) -> Self {
        Self { cells, label: round_to(value, 9).to_string() }
    }
}

/// Round values along an axis whose cells have these centres. The cells may be uneven.
pub(super) fn ticks(centres: &[f64]) -> Vec<Tick> {
    let count = centres.len() as f64;
    let (first, last) = match *centres {
        [] => return Vec::new(),
        [first, .., last] if last > first => (first, last),
        [only, ..] => return vec![Tick::new(0.5 * count, only)],
    };

    let step = round_step((last - first) / f64::from(MOST_TICKS - 1));
    let first_multiple = (first / step - SLACK).ceil();
    let values = (0..MOST_TICKS).map(|index| (first_multiple + f64::from(index)) * step);

    // Where the cells are uneven, labels that would run into each other are left out.
    let least_gap = count / 13.0;
    let mut ticks = Vec::<Tick>::new();
    for value in values.filter(|&value| value <= last + SLACK * step) {
        let cells = cells_from_edge(centres, value);
        if ticks.last().is_none_or(|before| cells - before.cells > least_gap) {
            ticks.push(Tick::new(cells, value));
        }
    }
    ticks
}

/// The first of 1, 2 and 5 times a power of ten that is at least `least`.
fn round_step(least: f64) -> f64 {
    let power = 10f64.powf(least.log10().floor());
    let steps = [power, 2.0 * power, 5.0 * power];
    steps.into_iter().find(|&step| step >= least).unwrap_or(10.0 * power)
}

/// Interpolates between the centres on either side of a value.
fn cells_from_edge(centres: &[f64], value: f64) -> f64 {
    let next = centres.partition_point(|&centre| centre < value).clamp(1, centres.len() - 1);
    let share = (value - centres[next - 1]) / (centres[next] - centres[next - 1]);
    next as f64 - 0.5 + share
}

#[cfg(test)]
mod tests {
    use super::{Tick, ticks};

    #[test]
    fn ticks_are_round_and_distinct_and_lie_at_their_cells() {
        let town: Vec<f64> = (0..9).map(|k| 151.2 + 0.01 * f64::from(k)).collect();
        let found = ticks(&town);

        let labels: Vec<&str> = found.iter().map(|tick| tick.label.as_str()).collect();
        assert_eq!(labels, ["151.2", "151.22", "151.24", "151.26", "151.28"]);
        for (tick, cells) in found.iter().zip([0.5, 2.5, 4.5, 6.5, 8.5]) {
            assert!((tick.cells - cells).abs() < 1e-6, "{tick:?}");
        }
    }

    #[test]
    fn uneven_single_and_empty_axes_have_their_ticks() {
        assert_eq!(ticks(&[-3.0, 1.0, 2.0])[3], Tick { cells: 1.25, label: "0".into() });
        assert_eq!(ticks(&[7.0]), [Tick { cells: 0.5, label: "7".into() }]);
        assert_eq!(ticks(&[]), []);
    }
}
