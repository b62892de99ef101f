//! Residuals that do not fit the stated errors: in their size, or in their independence.

use crate::outcome::Fitted;
use crate::task::Task;
use crate::{Outcome, Warning};
use varda_core::internal::{rounded, stats};

pub fn check(outcome: &Outcome, task: &Task) -> Vec<Warning> {
    let mut warnings = Vec::new();
    if outcome
        .warnings
        .iter()
        .any(|warning| ["ensemble_collapsed", "diverged"].contains(&warning.kind))
    {
        // The members are at fault, and the residuals say nothing of the model.
        return warnings;
    }
    for (index, column) in task.data.columns.iter().enumerate() {
        let all = outcome.details.fit.used.iter();
        let own: Vec<&Fitted> = all.filter(|fitted| fitted.cell.column == index).collect();
        warnings.extend(size(&column.name, &own, outcome.unknowns.len()));
        if task.data.clock.is_some() && !task.data.are_correlated() {
            warnings.extend(memory(&column.name, &own));
        }
    }
    warnings
}

fn size(name: &str, own: &[&Fitted], unknowns: usize) -> Option<Warning> {
    let count = own.len() as f64;
    let misfit = stats::rms(own.iter().map(|fitted| fitted.residual()));

    // A fit takes up as many degrees of freedom as its predictions' scaled variances add up to.
    let taken: f64 = own.iter().map(|fitted| (fitted.sd / fitted.cell.sd).powi(2)).sum();
    let freedom = count - if taken.is_finite() { taken } else { unknowns as f64 };

    // Three sds of an RMS with that many degrees of freedom.
    let noise = 3.0 / (2.0 * freedom.max(1.0)).sqrt();
    let shown = rounded(misfit, 2);
    if misfit > 1.3 + noise {
        let text = format!(
            "The model misses \"{name}\" by {shown} times its stated error. The errors are \
             understated or the model is wrong, and the error bars are too narrow."
        );
        Some(Warning::new("misfit_large", text))
    } else if freedom > 5.0 && misfit * (count / freedom).sqrt() < 0.7 / (1.0 + noise) {
        let text = format!(
            "The model fits \"{name}\" to {shown} of its stated error. The errors look overstated, \
             and the error bars too wide."
        );
        Some(Warning::new("misfit_small", text))
    } else {
        None
    }
}

/// Tests the correlation of each residual with the one before.
fn memory(name: &str, own: &[&Fitted]) -> Option<Warning> {
    let count = own.len();
    if count < 10 {
        return None;
    }
    let residuals: Vec<f64> = own.iter().map(|fitted| fitted.residual()).collect();
    let memory = stats::correlation(&residuals[1..], &residuals[..count - 1]);
    (memory > (2.5 / (count as f64).sqrt()).max(0.3)).then(|| {
        let text = format!(
            "Successive residuals of \"{name}\" are correlated ({memory:.2}), so the error bars \
             are too narrow. Improve the model, or allow for `noise` or a `correlation`."
        );
        Warning::new("correlated_residuals", text)
    })
}
