//! What a user should be warned of, in plain words.

use super::observations::Observations;
use super::outcome::Outcome;
use varda_core::internal::rounded;
use varda_core::internal::{prose_list, stats};

pub fn warnings(outcome: &Outcome, data: &Observations) -> Vec<String> {
    let mut all = Vec::new();
    if !outcome.converged {
        all.push(format!(
            "The fit did not converge: {}. This is the best point found. Try another start or method.",
            outcome.stop
        ));
    }
    let undetermined: Vec<&str> = outcome
        .unknowns
        .iter()
        .filter(|found| found.sd().is_none())
        .map(|found| found.unknown.name.as_str())
        .collect();
    if !undetermined.is_empty() && outcome.error_bars != "none" {
        all.push(format!("The data cannot determine {}, or cannot tell them apart, so no sd is given. Fix one as a constant, or give it a prior.", prose_list(&undetermined)));
    }
    for (side, word) in ["lower", "upper"].into_iter().enumerate() {
        let pressed = outcome.unknowns.iter().filter(|found| {
            (found.control - found.unknown.limits()[side]).abs()
                <= 1e-9 * found.control.abs().max(found.control_sd.unwrap_or(0.0))
        });
        let pressed: Vec<String> = pressed
            .map(|found| {
                format!(
                    "{} at {}",
                    found.unknown.name,
                    [found.unknown.min, found.unknown.max][side]
                )
            })
            .collect();
        if !pressed.is_empty() {
            all.push(format!(
                "On its {word} bound: {}. The data would take it further, and its sd does not allow for the bound.",
                prose_list(&pressed)
            ));
        }
    }
    if let Some(matrix) = &outcome.correlations {
        let pairs = (0..matrix.rows())
            .flat_map(|a| (0..a).map(move |b| (b, a)))
            .filter(|&pair| matrix[pair].abs() > 0.999);
        let pairs: Vec<String> = pairs
            .map(|(a, b)| {
                format!(
                    "{} with {}",
                    outcome.unknowns[a].unknown.name, outcome.unknowns[b].unknown.name
                )
            })
            .collect();
        if !pairs.is_empty() {
            all.push(format!(
                "The data can hardly tell some unknowns apart; their correlation is beyond 0.999: {}.",
                prose_list(&pairs)
            ));
        }
    }
    for (index, column) in data.columns.iter().enumerate() {
        let own = || outcome.fit.iter().filter(|fitted| fitted.cell.column == index);
        let residuals: Vec<f64> = own().map(|fitted| fitted.residual()).collect();
        let (name, count, misfit) =
            (&column.name, residuals.len() as f64, stats::rms(residuals.iter().copied()));
        // A fit takes up as many degrees of freedom as its predictions' variances add up to.
        let taken: f64 = own().map(|fitted| (fitted.sd / fitted.cell.sd).powi(2)).sum();
        let freedom = count - if taken.is_finite() { taken } else { outcome.unknowns.len() as f64 };
        let noise = 3.0 / (2.0 * freedom.max(1.0)).sqrt();
        if misfit > 1.3 + noise {
            all.push(format!("The model misses \"{name}\" by {} times its stated error. The errors are understated or the model is wrong, and the error bars are too narrow.", rounded(misfit, 2)));
        } else if freedom > 5.0 && misfit * (count / freedom).sqrt() < 0.7 / (1.0 + noise) {
            all.push(format!("The model fits \"{name}\" to {} of its stated error. The errors look overstated, and the error bars too wide.", rounded(misfit, 2)));
        }
        if data.times.is_some() && !data.are_correlated() && count >= 10.0 {
            let memory = stats::correlation(&residuals[1..], &residuals[..residuals.len() - 1]);
            if memory > (2.5 / count.sqrt()).max(0.3) {
                all.push(format!("Successive residuals of \"{name}\" are correlated ({memory:.2}), so the error bars are too narrow. Improve the model, or allow for `noise` or a `correlation`."));
            }
        }
    }
    all
}
