//! The cells of an .xlsx sheet.

use crate::cells::{Cells, is_comment};
use calamine::{DataRef, Reader, Xlsx};
use varda_core::internal::prose_list;
use varda_core::{Error, Result};

/// Reads the named sheet, or else the first, cell by cell, so that a stray cell far away costs no memory.
pub(crate) fn read(bytes: &[u8], sheet: Option<&str>, skip: usize) -> Result<(Cells, String)> {
    let damaged = |error: calamine::XlsxError| {
        Error::input(
            format!("the workbook cannot be read: {error}"),
            "Save it again as .xlsx or CSV.",
        )
    };
    let mut book = Xlsx::new(std::io::Cursor::new(bytes)).map_err(damaged)?;
    let names = book.sheet_names();
    let found =
        names.iter().find(|name| sheet.is_none_or(|sheet| crate::layout::same_name(name, sheet)));
    let missing = || {
        Error::input(
            format!("no sheet \"{}\"", sheet.unwrap_or_default()),
            format!("The workbook has {}.", prose_list(&names)),
        )
    };
    let name = found.ok_or_else(missing)?;
    let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
    let (mut cells, mut row, mut line) = (Cells::default(), Vec::<String>::new(), 0);
    loop {
        let cell = reader.next_cell().map_err(damaged)?;
        let at = cell.as_ref().map(|cell| cell.get_position());
        if at.is_none_or(|at| at.0 as usize + 1 != line) {
            if line > skip && !row.first().is_some_and(|first| is_comment(first)) {
                cells.push(line, &row);
            }
            row.clear();
        }
        let (Some(cell), Some((down, across))) = (cell, at) else {
            return Ok((cells, name.clone()));
        };
        line = down as usize + 1;
        let text = match cell.get_value() {
            DataRef::Empty => continue,
            // With an exponent, no reader takes the point for a separator of thousands.
            DataRef::Float(value) if value.fract() != 0.0 => format!("{value:e}"),
            DataRef::DateTime(moment) if moment.is_datetime() => {
                let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
                format!(
                    "{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}"
                )
            }
            other => calamine::Data::from(other.clone()).to_string(),
        };
        row.resize((across as usize).min(16_384), String::new());
        row.push(text);
    }
}
