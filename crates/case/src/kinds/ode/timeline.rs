//! The times of an `ode` case.

use super::drivers::Drivers;
use crate::outcome::Moment;
use crate::read::Section;
use crate::read::observations::Observations;
use varda_core::Result;
use varda_core::internal::stats;

/// A curve of fewer times gets this many more, to be drawn smoothly.
const SMOOTH: usize = 240;
const MOST_FORECAST_TIMES: f64 = 1000.0;

pub struct Timeline {
    pub start: f64,
    /// The start, every row's time, and those of the forecast, in order and each once.
    pub times: Vec<f64>,
    pub drivers: Drivers,
}

impl Timeline {
    /// With dates, this has the observations' times count from the start.
    pub fn read(model: &Section, data: &mut Observations) -> Result<Self> {
        let has_dates = data.origin().is_some();
        let given_start = read_time(model, "start", has_dates)?;
        let given_end = read_time(model, "end", has_dates)?;
        if let (Some(clock), Some(day)) = (&mut data.clock, given_start) {
            clock.count_days_from(day);
        }
        let origin = data.origin().unwrap_or(0.0);
        let row_times = data.clock.as_ref().map_or(&[][..], |clock| &clock.times);

        // The rows of `predict` move neither the start nor the forecast.
        let observed = ordered(row_times[..data.observed_rows].to_vec());
        let start = given_start.map_or(observed[0], |start| start - origin);
        let mut times = ordered(row_times.to_vec());
        let mut cells = data.used.iter().chain(&data.withheld);
        if let Some(early) = cells.find(|cell| row_times[cell.row] < start) {
            let place = data.tables.place(early.row);
            let cause = format!("the row at {place} lies before the start");
            return model.refuse("start", &cause, "Start earlier, or remove the row.");
        }
        let drivers = Drivers::read(&model.section("drivers")?, &data.tables, row_times, &times)?;

        if let Some(end) = given_end.map(|end| end - origin) {
            if end < observed[observed.len() - 1] {
                let remedy = "Give a later `end`, or none.";
                return model.refuse("end", "the forecast ends before the last row", remedy);
            }
            times.extend(forecast_times(&observed, end));
        }
        times.retain(|&time| time > start);
        times.push(start);
        Ok(Self { start, times: ordered(times), drivers })
    }

    pub fn end(&self) -> f64 {
        self.times[self.times.len() - 1]
    }

    /// The time itself, and each driver's value then.
    pub fn row(&self, time: f64) -> impl Iterator<Item = f64> {
        std::iter::once(time).chain(self.drivers.at(time).iter().copied())
    }

    /// The times, and if `smooth` enough between them to draw a curve.
    pub fn moments(&self, smooth: bool) -> Vec<Moment> {
        let mut times = self.times.clone();
        if smooth && times.len() < SMOOTH {
            let span = self.end() - self.start;
            times.extend((0..SMOOTH).map(|step| self.start + span * step as f64 / SMOOTH as f64));
        }
        let is_listed = |time: f64| self.times.binary_search_by(|own| own.total_cmp(&time)).is_ok();
        ordered(times).into_iter().map(|time| Moment { time, is_listed: is_listed(time) }).collect()
    }
}

fn ordered(mut times: Vec<f64>) -> Vec<f64> {
    times.sort_by(f64::total_cmp);
    times.dedup();
    times
}

/// A number, or a date as days since 1970, whichever the observations' times are.
fn read_time(model: &Section, key: &str, is_date: bool) -> Result<Option<f64>> {
    match model.value(key) {
        Some(value) if is_date => {
            model.at(key, varda_io::parse_date(value.to_string().trim_matches('"'))).map(Some)
        }
        _ => model.number(key),
    }
}

/// Times after the last of `times` up to `end`, at their usual spacing.
fn forecast_times(times: &[f64], end: f64) -> Vec<f64> {
    let last = times[times.len() - 1];
    let spacing = stats::median(times.windows(2).map(|pair| pair[1] - pair[0]));
    let count = ((end - last) / spacing).round();
    let count = if count >= 1.0 { count.min(MOST_FORECAST_TIMES) } else { 1.0 };
    (1..=count as usize).map(|step| last + (end - last) * step as f64 / count).collect()
}
