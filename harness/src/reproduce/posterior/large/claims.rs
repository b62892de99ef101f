//! The verdicts on Figure 14.

use super::trials::{CYCLED, DEFAULT, GRADIENTS, HYBRID, Reductions};
use crate::reproduce::claim::Claim;
use varda_core::internal::stats::rms;

pub fn all(found: &Reductions) -> [Claim; 3] {
    [gradients(found), overestimates(found), default(found)]
}

fn is_about(value: f64, stated: f64) -> bool {
    (value / stated - 1.0).abs() <= 0.25
}

fn gradients(found: &Reductions) -> Claim {
    let gradients = found.fit(GRADIENTS);
    let cycled = found.fit(CYCLED);
    let matches = (gradients.correlation - 0.93).abs() <= 0.05
        && is_about(gradients.slope, 1.0)
        && (cycled.correlation - 0.60).abs() <= 0.1;

    Claim::paper(
        "at 39,744 unknowns, gradients follow Monte-Carlo better than LAST_DIAG_CYC",
        "R = 0.93 with a fit close to 1:1, against R = 0.60",
    )
    .measured(format!(
        "R = {:.2} with a slope of {:.2}, against R = {:.2}",
        gradients.correlation, gradients.slope, cycled.correlation
    ))
    .reproduced_if("R within 0.05 and 0.1 of those, and a slope within a quarter of 1", matches)
    .qualitative_if("a higher R", gradients.correlation > cycled.correlation)
}

fn overestimates(found: &Reductions) -> Claim {
    let cycled = found.fit(CYCLED);
    let hybrid = found.fit(HYBRID);
    let in_order = 1.0 < hybrid.ratio && hybrid.ratio < cycled.ratio;

    Claim::paper(
        "BFGS_HYBRID lies closer to 1:1 than LAST_DIAG_CYC",
        "LAST_DIAG_CYC overstates the error reduction up to 3 times, and BFGS_HYBRID by 50% on \
         average",
    )
    .measured(format!(
        "their mean reductions are {:.2} and {:.2} times Monte-Carlo's, with slopes of {:.2} and \
         {:.2}",
        cycled.ratio, hybrid.ratio, cycled.slope, hybrid.slope
    ))
    .reproduced_if(
        "both overstate it: BFGS_HYBRID less, within a quarter of 1.5 times, and the other at \
         most 3 times",
        in_order && is_about(hybrid.ratio, 1.5) && cycled.ratio <= 3.0,
    )
    .qualitative_if("both overstate it, and BFGS_HYBRID less", in_order)
    .differs_if("both have an R over 0.1", cycled.correlation > 0.1 && hybrid.correlation > 0.1)
    .because(
        "the pairs span only well-observed directions, and each cycle spreads their narrowing \
         to other unknowns; 140 pairs do that faster than 28",
    )
}

fn default(found: &Reductions) -> Claim {
    let fit = found.fit(DEFAULT);
    let of_prior = rms(found.reference.iter().copied());
    let warning = if found.warns { "warns" } else { "does not warn" };

    Claim::own("the default agrees with Monte-Carlo at 39,744 unknowns")
        .measured(format!(
            "R = {:.2}; a mean reduction {:.2} times Monte-Carlo's; an RMS difference of {:.1} \
             points, against the prior's {of_prior:.1}; it puts its error at {:.1e} and {warning}",
            fit.correlation, fit.ratio, fit.gap, found.own_error
        ))
        .reproduced_if(
            "a mean reduction within a quarter, and under half the prior's RMS difference",
            is_about(fit.ratio, 1.0) && fit.gap < 0.5 * of_prior,
        )
        .differs_if(
            "an R over 0.5, and it warns if it is off by over 10 points",
            fit.correlation > 0.5 && (found.warns || fit.gap <= 10.0),
        )
        .because("lattice probes assume that a sounding sees only near sources")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reproduce::claim::Verdict;

    #[test]
    fn no_criterion_is_met_by_the_prior_or_by_reductions_in_the_wrong_places() {
        let reference: Vec<f64> = (0..100).map(|k| 50.0 * 0.95f64.powi(k)).collect();
        let reversed: Vec<f64> = reference.iter().rev().copied().collect();
        for control in [vec![0.0; 100], reversed] {
            let found = Reductions {
                land: (0..100).collect(),
                reference: reference.clone(),
                nominal: reference.clone(),
                estimates: [GRADIENTS, CYCLED, HYBRID, DEFAULT]
                    .map(|name| (name, control.clone()))
                    .into(),
                signal: 0.0,
                own_error: 0.0,
                warns: false,
            };
            for claim in all(&found) {
                assert_eq!(claim.verdict, Verdict::Failed, "{}", claim.claim);
            }
        }
    }
}
