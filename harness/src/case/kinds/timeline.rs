//! The times of an `ode` case, and its drivers' values at them.

use crate::case::file::Section;
use crate::case::observations::Observations;
use varda_core::{Error, Result};

/// A curve of fewer times gets this many more, to be drawn smoothly.
const SMOOTH: usize = 240;

pub struct Timeline {
    pub start: f64,
    /// The start, every row's time, and those of the forecast, in order and each once.
    pub times: Vec<f64>,
    pub drivers: Vec<String>,
    pub driver_times: Vec<f64>,
    /// A row for each of the driver times.
    pub driver_values: Vec<f64>,
    pub notes: Vec<String>,
}

fn ordered(mut times: Vec<f64>) -> Vec<f64> {
    times.sort_by(f64::total_cmp);
    times.dedup();
    times
}

/// A number, or a date as days since 1970, whichever the observations' times are.
fn moment(model: &Section, key: &str, dates: bool) -> Result<Option<f64>> {
    match model.value(key) {
        Some(value) if dates => {
            model.at(key, varda_io::parse_date(value.to_string().trim_matches('"'))).map(Some)
        }
        _ => model.number(key),
    }
}

impl Timeline {
    pub fn read(model: &Section, data: &mut Observations) -> Result<Self> {
        let (given, end) = (
            moment(model, "start", data.origin.is_some())?,
            moment(model, "end", data.origin.is_some())?,
        );
        data.count_days_from(given);
        let (origin, rows) =
            (data.origin.unwrap_or(0.0), data.times.as_ref().map_or(&[][..], |times| &times.1));
        let mut times = ordered(rows.to_vec());
        let start = given.map_or(times[0], |start| start - origin);
        if let Some(early) =
            data.used.iter().chain(&data.withheld).find(|cell| rows[cell.row] < start)
        {
            return model.refuse(
                "start",
                &format!(
                    "the observation at {} lies before the start",
                    data.tables.place(early.row)
                ),
                "Start earlier, or remove the row.",
            );
        }
        let mut timeline = Self {
            start,
            times: Vec::new(),
            drivers: Vec::new(),
            driver_times: Vec::new(),
            driver_values: Vec::new(),
            notes: Vec::new(),
        };
        timeline.read_drivers(&model.section("drivers")?, data, rows, &times)?;
        let last = times[times.len() - 1];
        if let Some(end) = end.map(|end| end - origin) {
            if end < last {
                return model.refuse(
                    "end",
                    "the forecast ends before the last row",
                    "Give a later `end`, or none.",
                );
            }
            // The forecast goes on at the rows' usual spacing.
            let spacing =
                varda_core::internal::stats::median(times.windows(2).map(|pair| pair[1] - pair[0]));
            let count = ((end - last) / spacing).round();
            let count = if count >= 1.0 { count.min(1000.0) } else { 1.0 };
            times
                .extend((1..=count as usize).map(|step| last + (end - last) * step as f64 / count));
        }
        times.retain(|&time| time > start);
        timeline.times = ordered([vec![start], times].concat());
        Ok(timeline)
    }

    fn read_drivers(
        &mut self,
        section: &Section,
        data: &Observations,
        rows: &[f64],
        times: &[f64],
    ) -> Result<()> {
        let mut columns = Vec::new();
        for name in section.keys() {
            let source = section.need(name, Section::text)?;
            let (values, mut column) =
                (section.at(name, data.tables.numbers(source))?, vec![f64::NAN; times.len()]);
            for (row, value) in values
                .iter()
                .enumerate()
                .filter_map(|(row, value)| Some((row, value.filter(|value| !value.is_nan())?)))
            {
                let earlier = std::mem::replace(
                    &mut column[times.partition_point(|&time| time < rows[row])],
                    value,
                );
                if !earlier.is_nan() && earlier != value {
                    return Err(Error::input(
                        format!(
                            "the driver \"{source}\" is both {earlier} and {value} at one time"
                        ),
                        "Give it one value at each time.",
                    )
                    .at(data.tables.place(row)));
                }
            }
            let Some(mut held) = column.iter().copied().find(|value| !value.is_nan()) else {
                return section.refuse(
                    name,
                    &format!("the driver \"{source}\" has no values"),
                    "Fill in its column.",
                );
            };
            column
                .iter_mut()
                .for_each(|value| if value.is_nan() { *value = held } else { held = *value });
            let gaps = values.iter().flatten().filter(|value| value.is_nan()).count();
            self.notes.extend(
                (gaps > 0).then(|| {
                    format!("The driver \"{source}\" is missing in {gaps} rows. There it keeps its last value.")
                }),
            );
            self.drivers.push(name.into());
            columns.push(column);
        }
        if !columns.is_empty() {
            (self.driver_times, self.driver_values) =
                (times.to_vec(), crate::case::names::row_by_row(&columns, 0..times.len()));
        }
        Ok(())
    }

    /// The time itself, and each driver's value then.
    pub fn row(&self, time: f64) -> impl Iterator<Item = f64> {
        let row = self.driver_times.partition_point(|&other| other <= time).max(1) - 1;
        std::iter::once(time).chain(
            self.driver_values[row * self.drivers.len()..][..self.drivers.len()].iter().copied(),
        )
    }

    /// The times with more between them, each with whether it is one of the case's own.
    pub fn smooth(&self, refine: bool) -> Vec<(f64, bool)> {
        let (span, count) = (
            self.times[self.times.len() - 1] - self.start,
            if refine && self.times.len() < SMOOTH { SMOOTH } else { 0 },
        );
        let all = ordered(
            (0..count)
                .map(|step| self.start + span * step as f64 / count as f64)
                .chain(self.times.iter().copied())
                .collect(),
        );
        all.into_iter()
            .map(|time| (time, self.times.binary_search_by(|own| own.total_cmp(&time)).is_ok()))
            .collect()
    }
}
