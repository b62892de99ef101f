//! The verdicts on Sect. 7. Where the paper says "about", a value may be off by a quarter.

use super::setting::{OBSERVATION_SD, Trajectories, Trial, Trials};
use super::trials::{Pair, Pooled, Study};
use crate::reproduce::claim::Claim;
use crate::reproduce::experiment::range;
use varda_core::internal::stats::{mean, median};

fn is_about(measured: f64, stated: f64) -> bool {
    (measured / stated - 1.0).abs() <= 0.25
}

/// Whether `part` is at least `share` of the trials.
fn is_most(part: usize, trials: &Pooled, share: f64) -> bool {
    part as f64 >= share * trials.count() as f64
}

fn arrivals(trials: &Pooled) -> String {
    let (least, most) = range(trials.arrivals());
    let most = if most.is_finite() { format!("{most:.0}") } else { "over 200".into() };
    format!("{:.0} ({least:.0} to {most} by truth)", trials.median_arrival())
}

pub fn fixed_subspace(fixed: &Study) -> Claim {
    let converged = fixed.small().converged() + fixed.large().converged();
    let count = fixed.small().count() + fixed.large().count();
    let (best, worst) = range(fixed.first().small.all.iter().map(Trial::end));
    Claim::paper("a fixed subspace stops short, at another J in each trial", "Figures 1-2")
        .measured(format!(
            "{converged} of {count} trials converge; in Figure 1, J ends from −{best:.0} to \
             −{worst:.0}"
        ))
        .reproduced_if(
            "none converges, and the ends spread over 10%",
            converged == 0 && worst > 1.1 * best,
        )
}

pub fn large_delta_is_monotone(fixed: &Study, resampled: &Study) -> Claim {
    let both = Pooled { truths: [fixed.large().truths, resampled.large().truths].concat() };
    let monotone = both.count_where(Trial::is_monotone);
    Claim::paper("δ = 1.5e-2 is monotone", "Figures 2 and 4, with 40 trials")
        .measured(format!("{monotone} of {} trials", both.count()))
        .reproduced_if("J rises and never falls, in over 39 of 40", is_most(monotone, &both, 0.976))
        .qualitative_if("in 9 of 10", is_most(monotone, &both, 0.9))
}

pub fn small_delta_is_faster(fixed: &Study, resampled: &Study) -> Claim {
    let is_faster = |pair: &&Pair| {
        let cost = |trials: &Trials| median(trials.all.iter().map(|trial| trial.cost_after(10)));
        cost(&pair.small) < cost(&pair.large)
    };
    let faster = fixed.truths.iter().chain(&resampled.truths).filter(is_faster).count();
    let pairs = fixed.truths.len() + resampled.truths.len();
    let [when_fixed, when_resampled] =
        [fixed, resampled].map(|study| study.small().count_where(Trial::falls_back));
    let is_mostly_faster = 4 * faster >= 3 * pairs;

    Claim::paper("δ = 1.5e-3 is faster, and not always monotone", "Figures 1 and 3")
        .measured(format!(
            "ahead after 10 iterations in {faster} of {pairs} experiments; of {} trials each, \
             {when_fixed} fall back with a fixed ensemble and {when_resampled} with new ones",
            fixed.small().count()
        ))
        .reproduced_if(
            "ahead in 3 of 4, and some trial falls back with each kind of ensemble",
            is_mostly_faster && when_fixed > 0 && when_resampled > 0,
        )
        .qualitative_if("ahead in 3 of 4", is_mostly_faster)
        .because("whether a trial falls back depends on the truth")
}

pub fn resampling_converges(resampled: &Study, from_prior: &Study) -> Claim {
    let small = resampled.small();
    let large = resampled.large();
    let all_converge = [&small, &large].iter().all(|all| is_most(all.converged(), all, 0.95));
    let fast = small.median_arrival();
    let slow = large.median_arrival();

    Claim::paper("resampling converges to one J", "in about 15 and 80 iterations")
        .measured(format!(
            "{} and {} of {} trials, in {} and {} iterations",
            small.converged(),
            large.converged(),
            small.count(),
            arrivals(&small),
            arrivals(&large)
        ))
        .reproduced_if(
            "19 of 20 converge, with medians within a quarter of those",
            all_converge && is_about(fast, 15.0) && is_about(slow, 80.0),
        )
        .qualitative_if("the large δ takes 1.5 times as many", all_converge && slow >= 1.5 * fast)
        .because(&format!(
            "the paper does not give its truth; ones drawn from the prior take {} and {}",
            arrivals(&from_prior.small()),
            arrivals(&from_prior.large())
        ))
}

pub fn longer_window_converges(longer: &Study) -> Claim {
    let small = longer.small();
    let end = median(small.trials().map(Trial::end));
    let stated = "about −2000 in many of the trials with δ = 1.5e-3";
    Claim::paper("the longer window ends near J = −2000", stated)
        .measured(format!(
            "{} of {} trials reach the minimum, at −{end:.0}; the window's length was chosen to \
             put it there",
            small.converged(),
            small.count()
        ))
        .reproduced_if(
            "over half reach the minimum, and it is within a quarter of that",
            is_most(small.converged(), &small, 0.51) && is_about(end, 2000.0),
        )
}

pub fn small_delta_stalls(longer: &Study) -> Claim {
    let small = longer.small();
    let large = longer.large();
    let stalled = small.count_where(|trial| trial.end() > 6000.0);
    let some_stall = stalled > 0 && is_most(stalled, &small, 0.1);
    let large_converges = is_most(large.converged(), &large, 0.95);

    Claim::paper(
        "over the longer window a small δ can stall, and a large one always converges",
        "some of 20 trials oscillate below −6000; all converge in about 50 iterations",
    )
    .measured(format!(
        "{stalled} of {} stall; {} converge with the large δ, in {} iterations",
        small.count(),
        large.converged(),
        arrivals(&large)
    ))
    .reproduced_if(
        "2 of 20 stall; 19 of 20 converge, with a median within a quarter of 50",
        some_stall && large_converges && is_about(large.median_arrival(), 50.0),
    )
    .qualitative_if("the same at any speed", some_stall && large_converges)
    .differs_if(
        "over half converge with each δ",
        [&small, &large].iter().all(|all| is_most(all.converged(), all, 0.51)),
    )
    .because(&format!("{} truths were tried", small.truths.len()))
}

pub fn large_system(trials: &Trials) -> Claim {
    let excess = |iterations| {
        median(trials.all.iter().map(|trial| trial.cost_after(iterations) / trials.optimum - 1.0))
    };
    let gained = 1.0 - excess(20) / excess(0);
    let last = trials.all[0].costs.len() - 1;
    let is_monotone = trials.monotone() == trials.all.len();

    Claim::paper("400 variables converge monotonically with 200 members", "in about 20 iterations")
        .measured(format!(
            "{} of {} monotone; after 20 iterations J has made {:.1}% of its rise, and is {:.0}% \
             from the optimum; after {last}, {:.1}%",
            trials.monotone(),
            trials.all.len(),
            100.0 * gained,
            100.0 * excess(20),
            100.0 * excess(last)
        ))
        .reproduced_if(
            "all monotone, and within 1% after 25",
            is_monotone && trials.median_arrival() <= 25.0,
        )
        .qualitative_if("all monotone, with 98% of the rise after 20", is_monotone && gained > 0.98)
        .because("each ensemble spans half of the space, which sets the pace, and not the penalty")
}

pub fn errors_fall(trials: &[Trajectories]) -> Claim {
    let means: Vec<Vec<f64>> = trials
        .iter()
        .map(|trial| trial.errors.iter().map(|errors| mean(errors)).collect())
        .collect();
    let listed: Vec<String> = means.iter().map(|means| format!("{means:.2?}")).collect();
    let falls = |means: &Vec<f64>| {
        means.is_sorted_by(|before, after| after < before) && means[3] < OBSERVATION_SD
    };

    let stated = "it falls, and after 30 the estimate is very close to the truth";
    Claim::paper("the trajectory's error falls over iterations 0, 2, 10 and 30", stated)
        .measured(listed.join(" and "))
        .reproduced_if(
            "the mean error falls at each, to below the observations' 0.5",
            means.iter().all(falls),
        )
}

#[cfg(test)]
pub mod tests {
    use super::super::setting::{SHORT, Truth};
    use super::super::trials::Plan;
    use super::*;
    use crate::reproduce::claim::Verdict;
    use varda_core::Seed;
    use varda_ensemble::Update;

    pub const PLAN: Plan = Plan {
        times: SHORT,
        truth: Truth::OnAttractor,
        truths: 1,
        first_trials: 2,
        later_trials: 2,
        update: Update::Resampled,
        iterations: 60,
    };

    pub fn study(plan: Plan) -> Study {
        plan.run::<f64>(Seed::new(1)).unwrap()
    }

    pub fn assert_all_fail(claims: impl IntoIterator<Item = Claim>) {
        for claim in claims {
            assert_eq!(claim.verdict, Verdict::Failed, "{claim:?}");
        }
    }

    #[test]
    fn no_assimilation_meets_no_criterion() {
        let idle = study(Plan { iterations: 0, ..PLAN });
        let trials = &idle.first().small;
        let setting = PLAN.setting::<f64>(0, Seed::new(1)).unwrap();
        assert_all_fail([
            fixed_subspace(&idle),
            large_delta_is_monotone(&idle, &idle),
            small_delta_is_faster(&idle, &idle),
            resampling_converges(&idle, &idle),
            longer_window_converges(&idle),
            small_delta_stalls(&idle),
            large_system(trials),
            errors_fall(&[setting.trajectories(&trials.all[0]).unwrap()]),
        ]);
    }

    #[test]
    fn the_wrong_ensemble_or_the_wrong_delta_meets_no_criterion() {
        let fixed = study(Plan { update: Update::Scaled(1.0), ..PLAN });
        let resampled = study(PLAN);
        let Pair { small, large } = resampled.first().clone();
        let swapped = Study { plan: PLAN, truths: vec![Pair { small: large, large: small }] };
        assert_all_fail([
            fixed_subspace(&resampled),
            small_delta_is_faster(&swapped, &swapped),
            resampling_converges(&fixed, &fixed),
            resampling_converges(&swapped, &swapped),
            longer_window_converges(&fixed),
            small_delta_stalls(&fixed),
            large_system(&fixed.first().large),
        ]);
    }
}
