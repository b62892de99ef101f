//! A page of text, tables and figures, which page.html lays out.

use super::{Drawing, Panel};
use serde::Serialize;
use varda_core::{Error, Result};

/// A longer table is cut short, and says so.
const MOST_ROWS: usize = 500;
/// Plots that would take the page past this size are left out.
const MOST_BYTES: usize = 4_000_000;
/// About what a panel's title and legend add to its SVG.
const FRAME_BYTES: usize = 200;

/// `part` numbers the headings from 1, and `more` counts what is left out.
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
    /// The size of the plots so far.
    bytes: usize,
}

impl Page {
    /// An empty page.
    pub fn new(title: &str) -> Self {
        Self { title: title.into(), blocks: Vec::new(), bytes: 0 }
    }

    fn parts(&self) -> usize {
        self.blocks.iter().filter(|block| matches!(block, Block::Heading { .. })).count()
    }

    /// Begins a part, to which the top of the page links.
    pub fn heading(&mut self, text: &str) {
        self.blocks.push(Block::Heading { part: self.parts() + 1, text: text.into() });
    }

    /// A paragraph.
    pub fn text(&mut self, text: &str) {
        self.blocks.push(Block::Text { text: text.into() });
    }

    /// A paragraph that stands out, and keeps its line breaks.
    pub fn warning(&mut self, text: &str) {
        self.blocks.push(Block::Warning { text: text.into() });
    }

    /// A list with bullets, no longer than a table may be.
    pub fn list(&mut self, items: &[String]) {
        let items = items.iter().take(MOST_ROWS).cloned().collect();
        self.blocks.push(Block::List { items });
    }

    /// A mark for each claim on the page, which links to its row. It takes the place of the list
    /// of headings.
    pub fn glance(&mut self) {
        self.blocks.push(Block::Glance);
    }

    /// A heading and its claims. A row is the verdict, the origin, the claim, the paper's value,
    /// the measured one and the criterion.
    pub fn claims(&mut self, title: &str, rows: Vec<Vec<String>>) {
        self.heading(title);
        self.blocks.push(Block::Claims { part: self.parts(), title: title.into(), rows });
    }

    /// The first row is the header. With a `folded` title, the table opens on a click.
    pub fn table(&mut self, rows: &[Vec<String>], folded: Option<&str>) {
        let [header, body @ ..] = rows else { return };
        if body.is_empty() {
            return;
        }

        let shown = body.len().min(MOST_ROWS);
        self.blocks.push(Block::Table {
            header: header.clone(),
            rows: body[..shown].to_vec(),
            more: body.len() - shown,
            folded: folded.map(String::from),
        });
    }

    /// Plots side by side, over one caption.
    pub fn figure(&mut self, caption: &str, drawings: &[Drawing]) {
        if drawings.is_empty() {
            return;
        }

        let mut panels = Vec::new();
        for drawing in drawings {
            if self.bytes > MOST_BYTES {
                break;
            }
            let panel = match drawing {
                // The size grows with every plot, so it serves as an id.
                Drawing::Chart(chart) => chart.panel(self.bytes),
                Drawing::Map(map) => map.panel(),
            };
            self.bytes += panel.svg.len() + FRAME_BYTES;
            panels.push(panel);
        }

        let more = drawings.len() - panels.len();
        self.blocks.push(Block::Figure { caption: caption.into(), panels, more });
    }

    /// The page as HTML that needs no other file.
    pub fn render(&self) -> Result<String> {
        let context = minijinja::context! {
            page => minijinja::value::Serde(self),
            version => env!("CARGO_PKG_VERSION"),
        };

        // The name's extension turns on the escaping.
        let environment = minijinja::Environment::new();
        let html = environment.render_named_str("page.html", include_str!("page.html"), context);
        html.map_err(|error| {
            let cause = format!("the report cannot be built: {error}");
            Error::numerical(cause, "The other outputs are whole.")
        })
    }
}
