//! The cells of an .xlsx sheet.

use crate::cells::{Cells, Separator, is_comment};
use crate::layout::same_name;
use calamine::{DataRef, Reader, Xlsx, XlsxError};
use varda_core::internal::prose_list;
use varda_core::{Error, Result};

/// The format's own limit.
const MOST_COLUMNS: usize = 16_384;

fn damaged(error: XlsxError) -> Error {
    Error::input(format!("the workbook cannot be read: {error}"), "Save it again as .xlsx or CSV.")
}

/// The named sheet, or else the first.
fn choose_sheet(names: &[String], wanted: Option<&str>) -> Result<String> {
    let found = names.iter().find(|name| wanted.is_none_or(|wanted| same_name(name, wanted)));
    found.cloned().ok_or_else(|| {
        let cause = format!("no sheet \"{}\"", wanted.unwrap_or_default());
        Error::input(cause, format!("The workbook has {}.", prose_list(names)))
    })
}

/// A cell as the text that a CSV file would hold.
fn cell_text(value: &DataRef) -> String {
    match value {
        // With an exponent, no reader takes the point for a separator of thousands.
        DataRef::Float(value) if value.fract() != 0.0 => format!("{value:e}"),
        DataRef::DateTime(moment) if moment.is_datetime() => {
            let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}")
        }
        other => calamine::Data::from(other.clone()).to_string(),
    }
}

/// The cells of a sheet below its first `skip` lines, and its name. It is read cell by cell, so
/// that a stray cell far away costs no memory.
pub(crate) fn read(bytes: &[u8], sheet: Option<&str>, skip: usize) -> Result<(Cells, String)> {
    let mut book = Xlsx::new(std::io::Cursor::new(bytes)).map_err(damaged)?;
    let name = choose_sheet(&book.sheet_names(), sheet)?;
    let mut reader = book.worksheet_cells_reader(&name).map_err(damaged)?;

    let mut cells = Cells::new(Separator::Sheet);
    let mut end_row = |line: usize, row: &mut Vec<String>| {
        if line > skip && !row.first().is_some_and(|first| is_comment(first)) {
            cells.push(line, &*row);
        }
        row.clear();
    };

    let mut row = Vec::new();
    let mut line = 0;
    while let Some(cell) = reader.next_cell().map_err(damaged)? {
        let (down, across) = cell.get_position();
        if down as usize + 1 != line {
            end_row(line, &mut row);
            line = down as usize + 1;
        }
        if !matches!(cell.get_value(), DataRef::Empty) {
            row.resize((across as usize).min(MOST_COLUMNS), String::new());
            row.push(cell_text(cell.get_value()));
        }
    }
    end_row(line, &mut row);
    Ok((cells, name))
}
