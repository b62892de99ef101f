//! Reports: one HTML file each, with inline SVG.

mod aligned;
mod chart;
mod map;

pub use aligned::aligned;
pub use chart::Chart;
pub use map::{Map, Scale};

use serde::Serialize;
use varda_core::{Error, Result};
use varda_io::internal::Csv;

/// A longer table is cut short, and says so.
const MOST_ROWS: usize = 500;
/// Plots that would take the page past this size are left out.
const MOST_BYTES: usize = 4_000_000;

/// A plot, with its numbers.
pub enum Drawing {
    Chart(Chart),
    Map(Map),
}

impl From<Chart> for Drawing {
    fn from(chart: Chart) -> Self {
        Self::Chart(chart)
    }
}

impl From<Map> for Drawing {
    fn from(map: Map) -> Self {
        Self::Map(map)
    }
}

/// The numbers of some plots.
pub fn numbers(drawings: &[Drawing]) -> Vec<u8> {
    let mut csv = Csv::new(&["panel", "series", "x", "y", "value"]);
    for drawing in drawings {
        match drawing {
            Drawing::Chart(chart) => chart.tabulate(&mut csv),
            Drawing::Map(map) => map.tabulate(&mut csv),
        }
    }
    csv.finish()
}

#[derive(Serialize)]
struct Panel {
    title: String,
    svg: String,
    legend: Vec<Key>,
}

#[derive(Serialize)]
struct Key {
    name: String,
    colour: &'static str,
    mark: &'static str,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Block {
    Heading { part: usize, text: String },
    Text { text: String },
    Warning { text: String },
    List { items: Vec<String> },
    Glance,
    Claims { part: usize, title: String, rows: Vec<Vec<String>> },
    Table { header: Vec<String>, rows: Vec<Vec<String>>, more: usize, folded: Option<String> },
    Figure { caption: String, panels: Vec<Panel>, more: usize },
}

/// A report in the making. All text is escaped when it is rendered.
#[derive(Serialize)]
pub struct Page {
    title: String,
    blocks: Vec<Block>,
    bytes: usize,
}

impl Page {
    pub fn new(title: &str) -> Self {
        Self { title: title.into(), blocks: Vec::new(), bytes: 0 }
    }

    fn parts(&self) -> usize {
        self.blocks.iter().filter(|block| matches!(block, Block::Heading { .. })).count()
    }

    pub fn heading(&mut self, text: &str) {
        self.blocks.push(Block::Heading { part: self.parts() + 1, text: text.into() });
    }

    pub fn text(&mut self, text: &str) {
        self.blocks.push(Block::Text { text: text.into() });
    }

    pub fn warning(&mut self, text: &str) {
        self.blocks.push(Block::Warning { text: text.into() });
    }

    pub fn list(&mut self, items: &[String]) {
        self.blocks.push(Block::List { items: items.iter().take(MOST_ROWS).cloned().collect() });
    }

    /// A mark for each claim on the page, which links to its row. It takes the place of the list of headings.
    pub fn glance(&mut self) {
        self.blocks.push(Block::Glance);
    }

    /// A heading and its claims. A row is the verdict, the claim, the paper's value, the measured one and the criterion.
    pub fn claims(&mut self, title: &str, rows: Vec<Vec<String>>) {
        self.heading(title);
        self.blocks.push(Block::Claims { part: self.parts(), title: title.into(), rows });
    }

    /// The first row is the header. With a `folded` title, the table opens on a click.
    pub fn table(&mut self, rows: &[Vec<String>], folded: Option<&str>) {
        let Some((header, rows)) = rows.split_first().filter(|(_, rows)| !rows.is_empty()) else {
            return;
        };
        let (shown, rest) = rows.split_at(rows.len().min(MOST_ROWS));
        self.blocks.push(Block::Table {
            header: header.clone(),
            rows: shown.to_vec(),
            more: rest.len(),
            folded: folded.map(String::from),
        });
    }

    pub fn figure(&mut self, caption: &str, drawings: &[Drawing]) {
        let mut panels = Vec::new();
        for drawing in drawings {
            if self.bytes > MOST_BYTES {
                break;
            }
            let panel = match drawing {
                Drawing::Chart(chart) => chart.panel(self.bytes),
                Drawing::Map(map) => map.panel(),
            };
            self.bytes += panel.svg.len() + 200;
            panels.push(panel);
        }
        if !drawings.is_empty() {
            self.blocks.push(Block::Figure {
                caption: caption.into(),
                more: drawings.len() - panels.len(),
                panels,
            });
        }
    }

    pub fn render(&self) -> Result<String> {
        let page = minijinja::context!(page => minijinja::value::Serde(self), version => env!("CARGO_PKG_VERSION"));
        let rendered = minijinja::Environment::new().render_named_str(
            "page.html",
            include_str!("page.html"),
            page,
        );
        rendered.map_err(|error| {
            Error::numerical(
                format!("the report cannot be built: {error}"),
                "The other outputs are whole.",
            )
        })
    }
}

/// A row of a table, from anything that prints.
#[doc(hidden)]
#[macro_export]
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
