//! A map as SVG. Each colour is one path, which keeps a map some tens of kilobytes.

use super::grid::Grid;
use super::palette::{Palette, SHADES};
use super::ticks::ticks;
use varda_core::internal::rounded;

// The frame that holds the cells, in pixels.
const LEFT: f64 = 66.0;
const TOP: f64 = 10.0;
const WIDTH: f64 = 370.0;
const HEIGHT: f64 = 230.0;
const BOTTOM: f64 = TOP + HEIGHT;

const OPENING: &str =
    r#"<svg role="img" viewBox="0 0 520 290" font-size="14" font-family="sans-serif">"#;
/// The colour of a cell with no value.
const GREY: &str = "#c9cdd2";

pub(super) fn draw(grid: &Grid, palette: &Palette, x_label: &str, y_label: &str) -> String {
    let cell_width = WIDTH / grid.xs.len().max(1) as f64;
    let cell_height = HEIGHT / grid.ys.len().max(1) as f64;

    let mut svg = String::from(OPENING);
    svg += &rectangle(LEFT, TOP, WIDTH, HEIGHT, GREY);

    let transform = format!("translate({LEFT} {TOP}) scale({cell_width} {cell_height})");
    svg += &format!(r#"<g transform="{transform}" shape-rendering="crispEdges">"#);
    for (shade, path) in paths(grid, palette).iter().enumerate() {
        svg += &format!(r#"<path fill="{}" d="{path}"/>"#, palette.colour(shade));
    }
    svg += "</g>";
    svg += &colour_bar(palette);

    for tick in ticks(&grid.xs) {
        svg += &text(LEFT + cell_width * tick.cells, BOTTOM + 17.0, "middle", &tick.label);
    }
    for tick in ticks(&grid.ys) {
        svg += &text(LEFT - 5.0, BOTTOM + 5.0 - cell_height * tick.cells, "end", &tick.label);
    }
    svg += &colour_bar_labels(palette);

    svg += &text(LEFT + 0.5 * WIDTH, BOTTOM + 39.0, "middle", x_label);
    let turned = text(-(TOP + 0.5 * HEIGHT), 15.0, "middle", y_label);
    svg += &format!(r#"<g transform="rotate(-90)">{turned}</g></svg>"#);
    svg
}

/// The outline of each shade, in cells: a rectangle for each run of that shade along a row.
fn paths(grid: &Grid, palette: &Palette) -> Vec<String> {
    let mut paths = vec![String::new(); SHADES];
    for (row, means) in grid.means.chunks(grid.xs.len().max(1)).enumerate() {
        // SVG's y runs downwards.
        let y = grid.ys.len() - 1 - row;
        let mut x = 0;
        for run in means.chunk_by(|&a, &b| palette.shade(a) == palette.shade(b)) {
            let length = run.len();
            if let Some(shade) = palette.shade(run[0]) {
                paths[shade] += &format!("M{x} {y}h{length}v1h-{length}z");
            }
            x += length;
        }
    }
    paths
}

/// The shades from the bottom up. They overlap by a pixel, so that no seam shows.
fn colour_bar(palette: &Palette) -> String {
    let mut bar = String::new();
    for shade in 0..SHADES {
        let y = 216.0 - 14.0 * shade as f64;
        bar += &rectangle(444.0, y, 12.0, 15.0, &palette.colour(shade));
    }
    bar
}

fn colour_bar_labels(palette: &Palette) -> String {
    let span = palette.span;

    // A narrow range far from zero needs more digits to tell its ends apart.
    let digits = if span.has_width() {
        let size = span.low.abs().max(span.high.abs());
        2 + (size / span.width()).log10().ceil().min(4.0) as usize
    } else {
        3
    };

    let label = |y: f64, value: f64| text(460.0, y, "start", &rounded(value, digits));
    let middle = 0.5 * (span.low + span.high);
    [label(232.0, span.low), label(130.0, middle), label(30.0, span.high)].concat()
}

fn rectangle(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(r#"<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{colour}"/>"#)
}

fn text(x: f64, y: f64, anchor: &str, label: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{label}</text>"#)
}
