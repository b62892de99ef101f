//! The manual's cases run.

use crate::Case;
use std::path::Path;

/// Each `toml` block that has a model runs, on the page's `csv` block if it has one, and else on the data of `init`.
#[test]
fn every_case_in_the_manual_runs() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let pages = std::fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let mut count = 0;
    for page in pages.chain([root.join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        let blocks = |language: &'static str| {
            text.split("```")
                .skip(1)
                .step_by(2)
                .filter_map(move |block| block.strip_prefix(language))
        };
        for block in blocks("toml\n") {
            let settings: toml::Table = block.parse().unwrap();
            let Some(kind) = settings.get("model").and_then(|model| model.get("kind")?.as_str())
            else {
                continue;
            };
            let case = Case::init(kind);
            case.write("case.toml", block);
            blocks("csv\n").take(1).for_each(|data| {
                case.write(settings["observations"]["file"].as_str().unwrap(), data)
            });
            assert_eq!(case.run(&[])["converged"], true, "{}", page.display());
            count += 1;
        }
    }
    assert!(count >= 5);
}
