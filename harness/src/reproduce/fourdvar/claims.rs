//! The verdicts. A claim is the lecture's only if the lecture states it.

use super::trials::descent::{Coverage, Descended, MOST_ITERATIONS, Minima, Speed};
use super::trials::ensembles::{Gaps, RunCounts};
use super::trials::gradient::{Checked, Gradients};
use super::trials::inner_loops::{InnerLoops, OUTER_LOOPS};
use super::trials::weak::{Contest, SmootherGaps};
use crate::reproduce::claim::Claim;
use crate::reproduce::experiment::range;
use varda_core::internal::stats::median;

pub fn recursion(gradients: &Gradients) -> Claim {
    let Gradients { differences, varda, epsilon } = *gradients;
    Claim::paper(
        "the adjoint recursion gives the cost's gradient",
        "Eqs. 32-34, with Eq. 53 for the pendulum",
    )
    .measured(format!(
        "as printed it is {differences:.1e} from central differences, and {varda:.1e} from varda's"
    ))
    .reproduced_if(
        "within 1e-6 of the differences, and 1,000 ε of varda's",
        differences <= 1e-6 && varda <= 1000.0 * epsilon,
    )
}

pub fn exact_adjoints(checks: &[Checked]) -> Claim {
    let (_, worst) = range(checks.iter().map(|check| check.error_in_epsilons));
    let (low, high) = range(checks.iter().map(|check| check.taylor.order.unwrap_or(f64::NAN)));
    Claim::own("each adjoint is exact")
        .measured(format!(
            "the dot products agree to {worst:.1} ε; remainders fall as h^{low:.2} to h^{high:.2}"
        ))
        .reproduced_if("100 ε; as h^1.8 to h^2.2", worst <= 100.0 && low > 1.8 && high < 2.2)
}

/// The prior's own intervals hold the truth 95% of the time, so the error must fall too.
pub fn coverage(coverage: &Coverage) -> Claim {
    let Coverage { twins, share, error, .. } = *coverage;
    let percent = 100.0 * share;
    Claim::own("4D-Var recovers the pendulum from noisy angles")
        .measured(format!(
            "the 95% intervals hold the truth {percent:.1}% of the time, in {twins} twins; the \
             error is {error:.2} of the prior's"
        ))
        .reproduced_if(
            "90% to 99%; under half the prior's error",
            (90.0..=99.0).contains(&percent) && error < 0.5,
        )
}

pub fn median_iterations(runs: &[Descended]) -> f64 {
    median(runs.iter().map(|run| run.iterations))
}

pub fn transform(speed: &Speed) -> Claim {
    let with = median_iterations(&speed.transformed);
    let without = median_iterations(&speed.untransformed);
    Claim::paper(
        "the control-variable transform speeds up descent",
        "convergence is often faster with Eq. 59",
    )
    .measured(format!(
        "{with} iterations with it, and {without} without (of at most {MOST_ITERATIONS})"
    ))
    .reproduced_if("at most half the iterations, in the median twin", with <= 0.5 * without)
}

pub fn local_minimum(minima: &Minima) -> Claim {
    let Minima { direct, direct_converged, cost_of_truth, .. } = *minima;
    Claim::paper("descent can stop in a local minimum", "it may fall into a local solution")
        .measured(format!("the cost ends at {:.0}; the truth's is {cost_of_truth:.0}", direct.cost))
        .reproduced_if(
            "it converges, at over 10 times the truth's cost",
            direct_converged && direct.cost > 10.0 * cost_of_truth,
        )
}

pub fn window_growth(minima: &Minima) -> Claim {
    let Minima { grown, cost_of_truth, .. } = *minima;
    Claim::own("window growth escapes that minimum")
        .measured(format!("the cost ends at {:.1}; the truth's is {cost_of_truth:.1}", grown.cost))
        .reproduced_if("at or below the truth's cost", grown.cost <= cost_of_truth)
}

/// A method that beats its rival in three twins of four.
fn contest(claim: &str, rival: &str, twins: &[Contest]) -> Claim {
    let error = median(twins.iter().map(Contest::method_error));
    let rival_error = median(twins.iter().map(Contest::rival_error));
    let wins = twins.iter().filter(|twin| twin.method_error() < twin.rival_error()).count();
    let count = twins.len();
    Claim::own(claim)
        .measured(format!(
            "an RMS error of {error:.3}, against {rival_error:.3} with {rival}; lower in {wins} \
             of {count} twins"
        ))
        .reproduced_if("lower in three quarters of the twins", 4 * wins >= 3 * count)
}

pub fn wrong_model(twins: &[Contest]) -> Claim {
    contest("the weak constraint helps a wrong model", "the strong constraint", twins)
}

pub fn varying_error(twins: &[Contest]) -> Claim {
    contest("a Q that varies in time helps where the error does", "a constant Q", twins)
}

pub fn smoother(gaps: &SmootherGaps, is_single: bool) -> Claim {
    let SmootherGaps { constant, varying } = *gaps;
    let within = |limit: f64| constant <= limit && varying <= limit;
    Claim::own("on a linear model the weak constraint is the Kalman smoother")
        .measured(format!(
            "they differ by {constant:.1e} with a constant Q, and {varying:.1e} with a varying one"
        ))
        .reproduced_if("1e-8", within(1e-8))
        .qualitative_if("1e-4, in f32", is_single && within(1e-4))
        .because("f32 has 7 digits")
}

/// Bousserez et al. (2015) suggest this preconditioner, and do not test it.
pub fn preconditioner(with: &InnerLoops, without: &InnerLoops) -> Claim {
    let saves = with.total() <= 0.75 * without.total();
    Claim::own("a limited-memory preconditioner saves inner iterations of incremental 4D-Var")
        .measured(format!(
            "{} against {} in {OUTER_LOOPS} outer loops, to a cost of {:.2} against {:.2}",
            with.total(),
            without.total(),
            with.cost,
            without.cost
        ))
        .reproduced_if(
            "a quarter fewer, to a cost that is at most 0.1% higher",
            saves && with.cost <= 1.001 * without.cost,
        )
}

pub fn iterated_envar(gaps: &Gaps) -> Claim {
    let one_shot = gaps.one_shot;
    let iterated = gaps.printed.last().copied().unwrap_or(f64::NAN);
    Claim::paper(
        "one shot of 4DEnVar is biased, and iterating removes that with no adjoint",
        "one pass solves only the linearised problem; iterating approximates Levenberg-Marquardt",
    )
    .measured(format!(
        "one shot ends {one_shot:.1} sd from 4D-Var, and the printed iteration {iterated:.3} sd \
         from Levenberg-Marquardt"
    ))
    .reproduced_if("over 1 sd; under 0.1 sd", one_shot > 1.0 && iterated < 0.1)
}

pub fn default_envar(gap: f64, is_single: bool) -> Claim {
    Claim::own("varda's default 4DEnVar reaches 4D-Var's answer")
        .measured(format!("it ends {gap:.1e} sd from it"))
        .reproduced_if("1e-4 sd", gap <= 1e-4)
        .qualitative_if("0.05 sd, in f32", is_single && gap < 0.05)
        .because("a cost in f32 places its minimum to about 0.01 sd")
}

pub fn fewer_runs(sizes: &[RunCounts]) -> Claim {
    let mut measured = Vec::new();
    let mut holds = true;
    for counts in sizes {
        let RunCounts { variables, adjoint, adjoint_error, etkf_error, letkf_error, .. } = *counts;
        let envar = counts.few_members.min(counts.member_a_variable);
        holds &= adjoint < envar && adjoint_error < etkf_error;
        measured.push(format!(
            "{variables} variables: {adjoint} runs against 4DEnVar's {envar}, and an error of \
             {adjoint_error:.2} against the ETKF's {etkf_error:.2} and the LETKF's \
             {letkf_error:.2} from as many"
        ));
    }
    Claim::paper(
        "the adjoint needs fewer model runs than ensembles do",
        "fewer runs than the ensemble Kalman filter and the like",
    )
    .measured(measured.join("; "))
    .reproduced_if(
        "fewer than 4DEnVar, and a lower error than the ETKF from as many, at each size",
        holds,
    )
}
