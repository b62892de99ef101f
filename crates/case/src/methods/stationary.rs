//! A start can be a saddle, a maximum or a flat step, where no slope shows the way down: a·sin(w·t)
//! from a = w = 0, say. It leaves some unknowns exactly where they were, and those are probed.

use super::minimize::AnyProblem;
use crate::task::{Context, unless_failed};
use varda_core::{Estimate, Result};

/// With more unknowns than this, some are always beyond the data's reach, and probes cost too much.
const MOST_UNKNOWNS: usize = 20;
/// The probes that move all such unknowns at once, for each length of step.
const JOINT_PROBES: usize = 4;
/// An unknown that moved by less than this share of its scale has not moved.
const UNMOVED: f64 = 1e-6;

/// What the probes found.
#[derive(Default)]
pub struct Probed {
    /// The unknowns that the solve did not move.
    pub unmoved: Vec<usize>,
    /// The best point, if its cost is clearly below the estimate's.
    pub lower: Option<Vec<f64>>,
    pub runs: usize,
}

/// Tries points that differ from the estimate in its unmoved unknowns, in at most `runs`.
pub fn probe(
    problem: &AnyProblem,
    estimate: &Estimate<f64>,
    runs: usize,
    context: Context,
) -> Result<Probed> {
    let unknowns = &context.task.unknowns.all;
    let mut probed = Probed::default();
    // A cost below that of one misfit of 1 sd has nothing left to gain.
    if unknowns.len() > MOST_UNKNOWNS || !estimate.converged() || estimate.cost() < 0.5 {
        return Ok(probed);
    }

    let start = problem.start()?;
    let here = estimate.mean();
    let scale = |index: usize| unknowns[index].scale(here[index]);
    let is_unmoved = |&index: &usize| {
        !unknowns[index].is_fixed() && (here[index] - start[index]).abs() < UNMOVED * scale(index)
    };
    probed.unmoved = (0..unknowns.len()).filter(is_unmoved).collect();

    let mut least = estimate.cost() - 1e-3 * estimate.cost().min(100.0);
    for steps in steps(probed.unmoved.len(), context).into_iter().take(runs) {
        let mut point = here.to_vec();
        for (&index, step) in probed.unmoved.iter().zip(steps) {
            point[index] += step * scale(index);
        }
        if let Some(bounds) = problem.bounds() {
            bounds.clamp(&mut point);
        }
        probed.runs += 1;
        if let Some(cost) = unless_failed(problem.cost(&point))?.filter(|&cost| cost < least) {
            least = cost;
            probed.lower = Some(point);
        }
    }
    Ok(probed)
}

/// Steps in units of the scales: each unknown alone to both sides, and then all of them together.
fn steps(count: usize, context: Context) -> Vec<Vec<f64>> {
    let mut steps = Vec::new();
    let mut signs = context.seed().split(usize::MAX - 1).stream();
    for length in [1.0, 0.1] {
        for moved in 0..count {
            for step in [length, -length] {
                steps.push(
                    (0..count).map(|index| if index == moved { step } else { 0.0 }).collect(),
                );
            }
        }
        if count > 1 {
            for _ in 0..JOINT_PROBES / 2 {
                // A product of two unknowns falls for one of these two steps.
                let mut step: Vec<f64> = (0..count).map(|_| length * signs.sign::<f64>()).collect();
                steps.push(step.clone());
                step[0] = -step[0];
                steps.push(step);
            }
        }
    }
    steps
}
