//! The manual's cases run.

use crate::Case;
use std::path::{Path, PathBuf};

fn pages() -> Vec<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let mut pages = vec![root.join("README.md")];
    for entry in std::fs::read_dir(root.join("docs")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(path);
        }
    }
    pages
}

/// The fenced blocks of a page that are in one language.
fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

/// Each `toml` block that has a model runs, on the page's `csv` block if it has one, and else on
/// the data of `init`.
#[test]
fn every_case_in_the_manual_runs() {
    let mut count = 0;
    for path in pages() {
        let page = std::fs::read_to_string(&path).unwrap();
        for block in blocks(&page, "toml") {
            let settings: toml::Table = block.parse().unwrap();
            let kind = settings.get("model").and_then(|model| model.get("kind")?.as_str());
            let Some(kind) = kind else { continue };

            let case = Case::init(kind);
            case.write("case.toml", block);
            if let Some(data) = blocks(&page, "csv").first() {
                case.write(settings["observations"]["file"].as_str().unwrap(), data);
            }
            assert_eq!(case.run(&[])["converged"], true, "{}", path.display());
            count += 1;
        }
    }
    assert!(count >= 5, "{count} cases");
}
