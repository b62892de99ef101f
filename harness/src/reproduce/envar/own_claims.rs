//! The verdicts on what varda adds to the paper.

use super::setting::Trials;
use super::sizes::{Fit, MOST_RUNS, NEAR};
use super::trials::{Grown, Pair};
use crate::reproduce::claim::Claim;
use varda_core::internal::stats::median;

fn listed<I>(items: impl IntoIterator<Item = I>, describe: impl Fn(I) -> String) -> String {
    items.into_iter().map(describe).collect::<Vec<_>>().join("; ")
}

pub fn default_method(default: &Trials, printed: &Pair) -> Claim {
    let needed = default.median_arrival();
    let better = printed.small.median_arrival().min(printed.large.median_arrival());
    let count = default.all.len();
    Claim::own("the default is monotone, and as fast as the better δ")
        .measured(format!(
            "{} of {count} monotone; {needed} iterations against {better}",
            default.monotone()
        ))
        .reproduced_if(
            "all monotone, with no larger median",
            default.monotone() == count && needed <= better,
        )
}

pub fn literal_window(fits: &[Grown]) -> Claim {
    let below = fits.iter().filter(|fit| fit.cost < fit.cost_of_truth).count();
    Claim::own("window growth solves the literal window of 8 time units, in f64")
        .measured(listed(fits, |Grown { cost, cost_of_truth, iterations }| {
            format!("{cost:.0} against {cost_of_truth:.0} in {iterations} iterations")
        }))
        .reproduced_if(
            "the cost ends below the truth's own, for most truths",
            2 * below > fits.len(),
        )
}

pub fn single_precision(trials: &Trials, refusal: Option<String>) -> Claim {
    let count = trials.all.len();
    Claim::own("f32 converges with the default spread, and refuses the paper's")
        .measured(format!(
            "{} of {count} converge; {}",
            trials.converged(),
            refusal.as_deref().unwrap_or("no error")
        ))
        .reproduced_if("all converge; an error", trials.converged() == count && refusal.is_some())
}

pub fn local_minimum(method: &str, fits: &[&Fit]) -> Claim {
    Claim::own(&format!("{method} reaches adjoint 4D-Var's minimum in runs that do not grow"))
        .measured(listed(fits, |Fit { size, excess, runs, .. }| {
            format!("{size} variables: {:.2}% above it after {runs} runs", 100.0 * excess)
        }))
        .reproduced_if(
            "within 0.5% in at most 500 runs, at each size",
            fits.iter().all(|fit| fit.excess <= NEAR && fit.runs <= MOST_RUNS),
        )
}

pub fn local_error_bars(method: &str, fits: &[&Fit]) -> Claim {
    Claim::own(&format!("{method} gives the Hessian's sds"))
        .measured(listed(fits, |fit| {
            format!(
                "{} variables: off by {:.0}%, with a median ratio of {:.2}",
                fit.size,
                100.0 * fit.sd_error(),
                median(fit.sd_ratios.iter().copied())
            )
        }))
        .reproduced_if(
            "an RMS relative error of at most 25%, at each size",
            fits.iter().all(|fit| fit.sd_error() <= 0.25),
        )
}

#[cfg(test)]
mod tests {
    use super::super::claims::tests::{PLAN, assert_all_fail, study};
    use super::super::setting::{SHORT, Setting, Truth};
    use super::super::sizes::Reference;
    use super::*;
    use varda_core::{Seed, Solver};
    use varda_ensemble::{EnVar, ErrorBars, EsMda};
    use varda_optim::Stopping;

    #[test]
    fn the_large_delta_and_f64_do_not_pass_for_the_default_and_f32() {
        let printed = study(PLAN);
        let slow = &printed.first().large;
        let refusal = PLAN.setting::<f64>(0, Seed::new(1)).unwrap().refusal_of_the_spread();
        assert_all_fail([default_method(slow, printed.first()), single_precision(slow, refusal)]);
    }

    #[test]
    fn the_literal_window_is_not_solved_without_growth() {
        let setting =
            Setting::<f64>::new(40, 0.1, SHORT, Truth::OnAttractor, Seed::new(1)).unwrap();
        let method = EnVar::new(40).with_stopping(Stopping::after(20));
        let found = method.with_error_bars(ErrorBars::Skip).solve(&setting.problem).unwrap();
        let cost_of_truth = setting.problem.cost(&setting.truth).unwrap();
        let fit = Grown { cost: found.cost(), cost_of_truth, iterations: found.iterations() };
        assert_all_fail([literal_window(&[fit])]);
    }

    #[test]
    fn as_many_members_with_no_localisation_meet_neither_local_criterion() {
        let reference = Reference::<f64>::new(400, Seed::new(1)).unwrap();
        let fit = reference.judge(&EsMda::new(30).solve(&reference.setting.problem).unwrap());
        assert_all_fail([local_minimum("ES-MDA", &[&fit]), local_error_bars("ES-MDA", &[&fit])]);
    }
}
