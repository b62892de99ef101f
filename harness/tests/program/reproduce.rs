//! What `varda reproduce` writes.

use crate::Case;

#[track_caller]
fn assert_linked(report: &str, anchor: &str) {
    assert!(report.contains(&format!(r##"href="#{anchor}""##)), "no link to {anchor}");
    assert!(report.contains(&format!(r#"id="{anchor}""#)), "no place named {anchor}");
}

#[test]
fn a_reproduction_writes_its_claims_in_both_precisions() {
    let case = Case::new(&[]);
    for precision in ["f32", "f64"] {
        case.succeeds(&["reproduce", "fourdvar", "--precision", precision]);
        assert!(case.output("fourdvar-taylor.csv").exists());

        let claims = case.json("varda-out/claims.json");
        let claims = claims.as_array().unwrap();
        assert!(claims.len() >= 8, "{} claims", claims.len());
        for claim in claims {
            let origin = claim["origin"].as_str();
            assert!(matches!(origin, Some("paper" | "benchmark" | "own")), "{claim}");
            assert_ne!(claim["verdict"], "failed", "{claim}");
        }

        let report = case.read("varda-out/report.html");
        assert_linked(&report, "part1");
        for row in 1..=claims.len() {
            assert_linked(&report, &format!("claim1-{row}"));
        }
    }
}
