//! A table of text, and the forms in which people save it.

use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};
use std::path::Path;
use varda_io::TableReader;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// A clean table: a missing value is `nan`, and a date is day.month.year.
#[derive(Clone)]
pub struct Sheet {
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

/// A table as one kind of program or person would save it.
pub struct Form {
    pub name: &'static str,
    pub bytes: Vec<u8>,
}

impl Form {
    fn new(name: &'static str, bytes: impl Into<Vec<u8>>) -> Self {
        Self { name, bytes: bytes.into() }
    }
}

struct Date<'a> {
    day: &'a str,
    month: &'a str,
    year: &'a str,
}

impl<'a> Date<'a> {
    fn parse(cell: &'a str) -> Option<Self> {
        match cell.split('.').collect::<Vec<_>>()[..] {
            [day, month, year] => Some(Self { day, month, year }),
            _ => None,
        }
    }

    fn iso(&self) -> String {
        format!("{}-{}-{}", self.year, self.month, self.day)
    }

    fn month_first(&self) -> String {
        format!("{}/{}/{}", self.month, self.day, self.year)
    }

    fn with_month_name(&self) -> String {
        let month: usize = self.month.parse().unwrap();
        format!("{} {} {}", self.day, MONTHS[month - 1], self.year)
    }

    fn in_excel(&self) -> Option<ExcelDateTime> {
        let year = self.year.parse().ok()?;
        let month = self.month.parse().ok()?;
        let day = self.day.parse().ok()?;
        Some(ExcelDateTime::from_ymd(year, month, day).unwrap())
    }
}

impl Sheet {
    pub fn read(path: &Path) -> Self {
        let table = TableReader::default().read(path).unwrap();
        let header = table.names().to_vec();

        let mut rows = vec![Vec::new(); table.rows()];
        for column in 0..header.len() {
            for (row, cell) in rows.iter_mut().zip(table.texts(column)) {
                row.push(cell.to_string());
            }
        }
        Self { header, rows }
    }

    pub fn csv(&self) -> String {
        self.joined(",", "\n")
    }

    /// Every form, in the same order for any table.
    pub fn forms(&self) -> Vec<Form> {
        let families = [
            self.encodings(),
            self.layouts(),
            self.number_forms(),
            self.missing_forms(),
            self.date_forms(),
            vec![Form::new("a workbook", self.workbook())],
        ];
        families.into_iter().flatten().collect()
    }

    fn encodings(&self) -> Vec<Form> {
        let windows_1252 = [b"# relev\xe9\r", self.joined(",", "\r").as_bytes()].concat();
        vec![
            Form::new("a byte-order mark", format!("\u{feff}{}", self.joined(",", "\r\n"))),
            Form::new("UTF-16 and tabs", utf16(&self.joined("\t", "\r\n"))),
            Form::new("Windows-1252 and old line ends", windows_1252),
        ]
    }

    fn layouts(&self) -> Vec<Form> {
        let quoted = |cell: &str| format!("\"{cell}\"");
        let aligned = self.map_cells(|cell| {
            let word = if cell.contains(' ') { quoted(cell) } else { cell.into() };
            format!("{word:>22}")
        });

        let mut with_units = self.clone();
        with_units.rows.insert(0, vec!["kg/m2".into(); self.header.len()]);

        let mut in_capitals = self.clone();
        for name in &mut in_capitals.header {
            *name = format!(" {} ", name.to_uppercase());
        }

        vec![
            Form::new("aligned spaces", aligned.joined(" ", "\n")),
            Form::new("a sep line", format!("sep=|\n{}", self.joined("|", "\n"))),
            Form::new("quotes", self.map_cells(quoted).csv()),
            Form::new("titles", format!("Survey 7, final\nExported 2024-03-01\n\n{}", self.csv())),
            Form::new("units", with_units.csv()),
            Form::new("empty rows and trailing separators", self.joined(",", ",,\n,,\n\n")),
            Form::new("names in capitals", in_capitals.csv()),
        ]
    }

    fn number_forms(&self) -> Vec<Form> {
        let decimal_commas = self.map_numbers(|cell| cell.replace('.', ","));
        let fortran = |cell: &str| format!("{:e}", cell.parse::<f64>().unwrap()).replace('e', "D");
        let grouped = |cell: &str| {
            if cell.len() == 4 && cell.bytes().all(|byte| byte.is_ascii_digit()) {
                format!("\"{},{}.0\"", &cell[..1], &cell[1..])
            } else {
                cell.into()
            }
        };
        vec![
            Form::new("decimal commas", decimal_commas.joined(";", "\n")),
            Form::new("thousands", self.map_numbers(grouped).csv()),
            Form::new("Fortran", self.map_numbers(fortran).csv()),
            Form::new("a Unicode minus", self.map_numbers(|cell| cell.replace('-', "−")).csv()),
        ]
    }

    fn missing_forms(&self) -> Vec<Form> {
        let missing_as = |word: &str| {
            self.map_cells(|cell| if cell == "nan" { word.into() } else { cell.into() }).csv()
        };
        vec![
            Form::new("empty", missing_as("")),
            Form::new("NA", missing_as("NA")),
            Form::new("N/A", missing_as("N/A")),
            Form::new("#N/A", missing_as("#N/A")),
            Form::new("a dash", missing_as("–")),
            Form::new("a code", missing_as("-9999")),
        ]
    }

    fn date_forms(&self) -> Vec<Form> {
        let dates_as = |write: fn(Date) -> String| {
            let sheet = self.map_cells(|cell| Date::parse(cell).map_or(cell.into(), write));
            sheet.joined(";", "\n")
        };
        vec![
            Form::new("ISO dates", dates_as(|date| date.iso())),
            Form::new("offsets", dates_as(|date| date.iso() + "T02:00+02:00")),
            Form::new("the month first", dates_as(|date| date.month_first())),
            Form::new("month names", dates_as(|date| date.with_month_name())),
        ]
    }

    /// The table begins in cell B3, under a title.
    fn workbook(&self) -> Vec<u8> {
        let mut book = Workbook::new();
        let sheet = book.add_worksheet();
        let date_format = Format::new().set_num_format("dd/mm/yyyy");
        sheet.write(0, 0, "Field notes").unwrap();

        for (row, cells) in (2..).zip(self.lines()) {
            for (column, cell) in (1..).zip(cells) {
                if let Ok(value) = cell.parse::<f64>() {
                    if !value.is_nan() {
                        sheet.write(row, column, value).unwrap();
                    }
                } else if let Some(date) = Date::parse(cell).and_then(|date| date.in_excel()) {
                    sheet.write_with_format(row, column, date, &date_format).unwrap();
                } else {
                    sheet.write(row, column, cell).unwrap();
                }
            }
        }
        book.save_to_buffer().unwrap()
    }

    fn lines(&self) -> impl Iterator<Item = &Vec<String>> {
        std::iter::once(&self.header).chain(&self.rows)
    }

    fn joined(&self, separator: &str, line_end: &str) -> String {
        self.lines().map(|cells| cells.join(separator) + line_end).collect()
    }

    fn map_cells(&self, change: impl Fn(&str) -> String) -> Self {
        let changed = |cells: &Vec<String>| cells.iter().map(|cell| change(cell)).collect();
        Self { header: changed(&self.header), rows: self.rows.iter().map(changed).collect() }
    }

    fn map_numbers(&self, change: impl Fn(&str) -> String) -> Self {
        self.map_cells(|cell| if cell.parse::<f64>().is_ok() { change(cell) } else { cell.into() })
    }
}

/// Little-endian, with a byte-order mark.
pub fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}
