//! One table, written in every way that people and programs write it, reads back the same.

use proptest::option::weighted;
use proptest::prelude::*;
use varda_io::TableReader;

/// The first row is for this day of March 2024, which cannot be taken for a month.
const FIRST_DAY: usize = 13;
/// That date, in days since 1970-01-01.
const FIRST_TIME: f64 = 19_795.0;

fn encode(text: &str, encoding: usize) -> Vec<u8> {
    let marked = format!("\u{feff}{text}");
    match encoding {
        0 => text.into(),
        1 => marked.into(),
        2 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        3 => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        4 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ => text.replace('−', "-").chars().map(|c| c as u8).collect(),
    }
}

/// A number of hundredths, in one of six forms.
fn number(hundredths: i64, form: usize) -> String {
    let value = hundredths as f64 / 100.0;
    let grouped = |separator: char, mark: char| {
        let thousands = hundredths / 100_000;
        if thousands == 0 {
            return format!("{value:.2}").replace('.', &mark.to_string());
        }
        let size = hundredths.abs();
        format!("{thousands}{separator}{:03}{mark}{:02}", size / 100 % 1000, size % 100)
    };
    match form {
        0 => value.to_string(),
        1 => format!("{value:.8e}").replace("e-", "D-0").replace('e', "D+0"),
        2 => grouped(',', '.'),
        3 => grouped('.', ','),
        4 => grouped('\u{a0}', ','),
        _ => value.to_string().replace('-', "−"),
    }
}

fn date(day: usize, form: usize) -> String {
    match form {
        0 => format!("2024-03-{day:02}"),
        1 => format!("2024-03-{day:02}T05:30:00+05:30"),
        2 => format!("{day:02}.03.2024"),
        3 => format!("3/{day}/2024 12:00 AM"),
        4 => format!("{day}-Mar-2024"),
        _ => format!("March {day}, 2024"),
    }
}

/// The habits of a file's writer. Each number picks one of six forms.
#[derive(Clone, Debug)]
struct Habits {
    encoding: usize,
    numbers: usize,
    dates: usize,
    missing: usize,
    separator: &'static str,
    line_end: &'static str,
    declares_separator: bool,
    has_title: bool,
    has_units: bool,
    quotes_all: bool,
    /// Each row ends with a separator, and an empty row ends the file.
    is_ragged: bool,
}

prop_compose! {
    fn habits()(
        [encoding, numbers, dates, missing] in prop::array::uniform4(0usize..6),
        separator in prop::sample::select(&[",", ";", "\t", "   "][..]),
        line_end in prop::sample::select(&["\n", "\r\n", "\r"][..]),
        [declares_separator, has_title, has_units, quotes_all, is_ragged] in any::<[bool; 5]>(),
    ) -> Habits {
        Habits {
            encoding, numbers, dates, missing, separator, line_end,
            declares_separator, has_title, has_units, quotes_all, is_ragged,
        }
    }
}

impl Habits {
    fn is_spaced(&self) -> bool {
        self.separator == "   "
    }

    fn line(&self, cells: [&str; 2]) -> String {
        let cells = cells.map(|cell| {
            let lost_in_spaces = self.is_spaced() && (cell.is_empty() || cell.contains(' '));
            if self.quotes_all || lost_in_spaces || cell.contains(self.separator) {
                format!("\"{cell}\"")
            } else {
                cell.into()
            }
        });
        cells.join(self.separator) + if self.is_ragged { self.separator } else { "" }
    }

    /// A file of one temperature a day, each given in hundredths.
    fn write(&self, temperatures: &[Option<i64>]) -> Vec<u8> {
        let mut lines = Vec::new();
        if self.declares_separator && !self.is_spaced() {
            lines.push(format!("sep={}", self.separator));
        }
        if self.has_title {
            let title = ["Station 12, exported for the survey", "# by the logger", ""];
            lines.extend(title.map(String::from));
        }
        lines.push(self.line(["DATE", "Température"]));
        if self.has_units {
            lines.push(self.line(["UTC", "°C"]));
        }

        for (row, temperature) in temperatures.iter().enumerate() {
            let cell = match *temperature {
                Some(hundredths) => number(hundredths, self.numbers),
                None => ["", "NA", "n/a", "#N/A", "-", "-777"][self.missing].into(),
            };
            lines.push(self.line([&date(FIRST_DAY + row, self.dates), &cell]));
        }
        if self.is_ragged {
            lines.push(self.line(["", ""]));
        }
        encode(&lines.join(self.line_end), self.encoding)
    }
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn a_table_in_any_form_reads_back_equal(
        later in prop::collection::vec(weighted(0.8, -9_999_999i64..9_999_999), 0..12),
        habits in habits(),
    ) {
        // The first value shows the decimal mark in every form.
        let hundredths = [vec![Some(123_456)], later].concat();
        let reader = TableReader::default()
            .with_expected(vec!["date".into(), "température".into()])
            .with_missing_codes(vec![-777.0]);
        let table = reader.parse("t.csv", &habits.write(&hundredths))?;

        let values: Vec<_> = hundredths.iter().map(|row| row.map(|n| n as f64 / 100.0)).collect();
        let times: Vec<_> = (0..values.len()).map(|row| FIRST_TIME + row as f64).collect();
        prop_assert_eq!(table.numbers(table.column("température")?)?, values);
        prop_assert_eq!(table.times(table.column("date")?)?.values, times);
    }
}
