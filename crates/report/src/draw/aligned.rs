//! Tables for the terminal.

/// A cell is padded to no more than this many characters.
const WIDEST: usize = 200;

/// Rows as aligned text.
pub fn aligned(rows: &[Vec<String>]) -> String {
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().clamp(*width, WIDEST);
        }
    }

    let mut text = String::new();
    for row in rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(&widths) {
            line += &format!("{:width$}  ", cell.replace(char::is_control, " "));
        }
        text += line.trim_end();
        text.push('\n');
    }
    text
}
