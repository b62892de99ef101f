//! The verdicts on varda's default estimator.

use super::trials::Outcome;
use crate::reproduce::claim::Claim;
use crate::reproduce::posterior::inversion::Signal;

/// A claim for each tracer, on all its problems.
pub fn all(outcomes: &[Outcome]) -> [Claim; 2] {
    let with = |signal: Signal| -> Vec<&Outcome> {
        outcomes.iter().filter(|outcome| outcome.signal == signal).collect()
    };
    let claim = |signal: Signal| {
        let words = format!("the default beats 50 inversions where the signal {}", signal.words());
        let measured: Vec<String> = with(signal).into_iter().map(measured).collect();
        let is_close = with(signal).iter().all(|outcome| outcome.error <= 0.07);
        Claim::own(&words)
            .measured(measured.join("; "))
            .reproduced_if("every RMS error at most 0.07, where theirs is 0.10", is_close)
    };

    let is_honest = |outcome: &&Outcome| outcome.warns || outcome.error <= 0.4;
    let lasting = claim(Signal::Lasting)
        .differs_if(
            "it warns wherever it is off by over 0.4",
            with(Signal::Lasting).iter().all(is_honest),
        )
        .because("lattice probes assume that a sounding sees only near sources");
    [claim(Signal::Decaying), lasting]
}

fn measured(outcome: &Outcome) -> String {
    let Outcome { error, unknowns, share, .. } = outcome;
    let warning = match outcome {
        Outcome { warns: true, .. } => ", with a warning",
        Outcome { error, .. } if *error > 0.1 => ", and no warning",
        _ => "",
    };
    format!("{error:.1e} at {unknowns} unknowns with {share:.2} of the prior's sd left{warning}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reproduce::claim::Verdict;
    use crate::reproduce::posterior::inversion::PRIOR_SD;
    use crate::reproduce::posterior::score::{Score, sds};
    use crate::reproduce::posterior::small::Settings;

    #[test]
    fn no_criterion_is_met_by_returning_the_prior_in_silence() {
        let outcomes = [Signal::Decaying, Signal::Lasting].map(|signal| {
            let inversion = Settings { signal, ..Settings::CHOSEN }.build::<f64>(1.into()).unwrap();
            let exact = sds(&inversion.hessian().unwrap().exact().unwrap());
            Outcome {
                unknowns: exact.len(),
                signal,
                share: 0.7,
                budget: 0,
                error: Score::new(&vec![PRIOR_SD; exact.len()], &exact).rms,
                own_error: 0.0,
                warns: false,
                curves: Vec::new(),
            }
        });
        for claim in all(&outcomes) {
            assert_eq!(claim.verdict, Verdict::Failed, "{}", claim.claim);
        }
    }
}
