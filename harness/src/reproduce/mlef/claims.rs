//! The verdicts on Sect. 4. Where the paper says "about", a value may be off by a quarter.

use super::trials::{Comparison, MemberResponse, Run};
use crate::reproduce::claim::Claim;

/// The top of Figure 3's axes, which no error in the paper passes.
const LARGEST_ERROR: f64 = 0.2;

const GRAD_IS_MISLED: &str = "below u = 0.5 the tangent leads away from the jump, and GRAD follows \
    it; no viscosity, lag or limit of its step in the table gives the paper's GRAD";

/// The median of one measure, for each filter.
struct Medians {
    mlef: f64,
    grad: f64,
}

fn medians(comparison: &Comparison, measure: fn(&Run) -> f64) -> Medians {
    Medians { mlef: comparison.mlef.median(measure), grad: comparison.grad.median(measure) }
}

/// How many times smaller MLEF's error is in the early cycles.
fn advantage(comparison: &Comparison) -> f64 {
    let Medians { mlef, grad } = medians(comparison, Run::early_error);
    grad / mlef
}

/// Whether MLEF's early error is below GRAD's, and below half of the first guess's.
fn is_ahead(comparison: &Comparison) -> bool {
    let Medians { mlef, grad } = medians(comparison, Run::early_error);
    mlef < grad && mlef < 0.5 * comparison.unassimilated.early_error()
}

fn early_errors(comparison: &Comparison) -> String {
    let Medians { mlef, grad } = medians(comparison, Run::early_error);
    let unassimilated = comparison.unassimilated.early_error();
    format!("{mlef:.3} against {grad:.3} in cycles 1-4; {unassimilated:.3} with no assimilation")
}

pub fn opposite_signs(responses: &[MemberResponse]) -> Claim {
    let mut visible = 0;
    let mut opposite = 0;
    for member in responses.iter().filter(|member| member.lead > 0.0) {
        let largest = member.difference.iter().fold(0.0, |most, change| change.abs().max(most));
        for (point, &difference) in member.difference.iter().enumerate() {
            if member.is_low[point] && difference.abs() > 0.05 * largest {
                visible += 1;
                opposite += usize::from(difference * member.tangent[point] < 0.0);
            }
        }
    }

    Claim::paper("the two gradients have opposite signs where u < 0.5", "Figure 4, for one member")
        .measured(format!(
            "at {opposite} of the {visible} points there where a leading member's response is \
             over 5% of its largest"
        ))
        .reproduced_if("at over three quarters", 4 * opposite > 3 * visible)
}

pub fn cubic_error(cubic: &Comparison) -> Claim {
    let stated = "2-3 times in the first cycles, and 7 times later";
    Claim::paper("cubic with a jump: MLEF's error is below GRAD's", stated)
        .measured(early_errors(cubic))
        .reproduced_if(
            "1.5 to 3.75 times",
            is_ahead(cubic) && (1.5..=3.75).contains(&advantage(cubic)),
        )
        .qualitative_if("below GRAD's, and half of that with no assimilation", is_ahead(cubic))
        .because(GRAD_IS_MISLED)
}

pub fn quadratic_error(quadratic: &Comparison, cubic: &Comparison) -> Claim {
    let ratio = advantage(quadratic);
    let is_slighter = ratio < advantage(cubic);
    let stated = "less obviously than with the cubic";
    Claim::paper("quadratic with a jump: it is below too", stated)
        .measured(format!(
            "{}; {ratio:.0} times, and {:.0} with the cubic",
            early_errors(quadratic),
            advantage(cubic)
        ))
        .reproduced_if(
            "below, by less than with the cubic, and by less than the paper's 3 times there",
            is_ahead(quadratic) && is_slighter && ratio < 3.0,
        )
        .qualitative_if("below GRAD's, and half of that with no assimilation", is_ahead(quadratic))
        .because(GRAD_IS_MISLED)
}

pub fn cost_fall(cubic: &Comparison) -> Claim {
    let Medians { mlef, grad } = medians(cubic, Run::cost_fall);
    let claim = "cubic with a jump: the first cycle's cost falls further";
    Claim::paper(claim, "over 3 orders against 1")
        .measured(format!("{mlef:.1} orders against {grad:.1}"))
        .reproduced_if("over 3, against 0.75 to 1.25", mlef > 3.0 && (0.75..=1.25).contains(&grad))
        .qualitative_if("over 3, and 2 further than GRAD's", mlef > 3.0 && mlef > grad + 2.0)
        .because(GRAD_IS_MISLED)
}

pub fn gradient_fall(cubic: &Comparison) -> Claim {
    let Medians { mlef, grad } = medians(cubic, Run::gradient_fall);
    let stated = "almost 5 orders against no obvious fall";
    Claim::paper("so does the gradient's norm", stated)
        .measured(format!("{mlef:.1} orders against {grad:.1}"))
        .reproduced_if("at least 3.75, against less than 0.5", mlef >= 3.75 && grad < 0.5)
        .qualitative_if("at least 1, against less than 0.5", mlef >= 1.0 && grad < 0.5)
        .because(
            "the line search seeks the cost's minimum, and the generalised gradient is not zero \
             there; the table has its fall for other settings",
        )
}

pub fn smooth_operator(smooth: &Comparison, cubic: &Comparison) -> Claim {
    let Medians { mlef, grad } = medians(smooth, Run::cost_fall);
    let is_superior = mlef > grad + 1.0;
    let [level, level_with_jump] =
        [smooth, cubic].map(|comparison| comparison.mlef.median(Run::iterations_to_level));
    let further = smooth.mlef.median(Run::gradient_fall) - cubic.mlef.median(Run::gradient_fall);

    Claim::paper(
        "smooth cubic: MLEF is still ahead, and converges better than with the jump",
        "its cost is flat after 3-4 iterations against 9-10, and its gradient falls by almost 1 \
         more order",
    )
    .measured(format!(
        "its cost falls {mlef:.1} orders against GRAD's {grad:.1}, and is flat after {level} \
         iterations against {level_with_jump}; its gradient falls {further:.1} more"
    ))
    .reproduced_if(
        "1 order further than GRAD's; flat after at most 5 against at least 7; 0.5 more",
        is_superior && level <= 5.0 && level_with_jump >= 7.0 && further >= 0.5,
    )
    .qualitative_if("1 order further than GRAD's", is_superior)
    .because("here the jump does not slow MLEF, since one member lies close to the truth")
}

pub fn errors_vanish(quadratic: &Comparison, cubic: &Comparison) -> Claim {
    let mut last: f64 = 0.0;
    let mut largest: f64 = 0.0;
    for comparison in [quadratic, cubic] {
        let Medians { mlef, grad } = medians(comparison, Run::last_error);
        last = last.max(mlef).max(grad);
        largest = comparison.mlef.errors().into_iter().fold(largest, f64::max);
    }
    let unassimilated = cubic.unassimilated.errors.iter().copied().fold(0.0, f64::max);

    // The front carries any error out with it, so only the way there shows that a filter works.
    let stated = "negligible in the end; Figure 3's axes end at 0.16 and 0.2";
    Claim::paper("both errors vanish once the front has left", stated)
        .measured(format!(
            "at most {last:.0e} in the last cycle, as with no assimilation; before that MLEF's is \
             at most {largest:.3}, against {unassimilated:.2} with none"
        ))
        .reproduced_if(
            "both below 0.002 in the last cycle, and MLEF's below 0.2 in every cycle",
            last < 0.01 * LARGEST_ERROR && largest < LARGEST_ERROR,
        )
}

#[cfg(test)]
mod tests {
    use super::super::trials::{CUBIC, QUADRATIC, Runs, SMOOTH};
    use super::*;
    use crate::reproduce::claim::Verdict;
    use varda_core::Seed;

    /// The verdicts on the claims about the filters, with MLEF's runs replaced.
    fn verdicts(stand_in: fn(&Comparison) -> Runs) -> [Verdict; 6] {
        let [quadratic, cubic, smooth] = [QUADRATIC, CUBIC, SMOOTH].map(|setting| {
            let comparison = setting.compare::<f64>(3, Seed::new(1)).unwrap();
            Comparison { mlef: stand_in(&comparison), ..comparison }
        });
        let claims = [
            cubic_error(&cubic),
            quadratic_error(&quadratic, &cubic),
            cost_fall(&cubic),
            gradient_fall(&cubic),
            smooth_operator(&smooth, &cubic),
            errors_vanish(&quadratic, &cubic),
        ];
        claims.map(|claim| claim.verdict)
    }

    #[test]
    fn mlef_meets_each_criterion_and_neither_grad_nor_no_assimilation_meets_any() {
        assert!(!verdicts(|both| both.mlef.clone()).contains(&Verdict::Failed));
        assert_eq!(verdicts(|both| both.grad.clone()), [Verdict::Failed; 6]);
        let unassimilated = |both: &Comparison| Runs { all: vec![both.unassimilated.clone()] };
        assert_eq!(verdicts(unassimilated), [Verdict::Failed; 6]);
    }

    #[test]
    fn the_signs_are_opposite_only_with_the_jump() {
        assert_eq!(opposite_signs(&CUBIC.responses().unwrap()).verdict, Verdict::Reproduced);
        assert_eq!(opposite_signs(&SMOOTH.responses().unwrap()).verdict, Verdict::Failed);
    }
}
