//! Updates the state's rows, given A = Q·T·Qᵀ.
//!
//! In Q's axes, with z = Qᵀx, the mean gains zᵀT⁻¹·QᵀYᵀd/(N − 1), and the anomalies become
//! T^(−1/2)·z = Σ weight·(T + shift·I)⁻¹·z.

use super::quadrature::{self, Node};
use super::tridiagonal::Tridiagonal;
use super::{Point, dot};
use varda_core::Real;
use varda_core::internal::simd::Lanes;

/// So many shifted solves run side by side, to hide the latency of their divisions.
const GROUP: usize = 4;

/// A row of a tridiagonal system after elimination.
#[derive(Clone, Copy)]
struct Eliminated<L> {
    inverse_pivot: L,
    right: L,
}

pub(super) struct Update<L> {
    /// Whole groups of them. Spare nodes have no weight.
    nodes: Vec<Node<L>>,
    /// T⁻¹·QᵀYᵀd/(N − 1).
    gain: Vec<L>,
    /// One row of each point, before the analysis and after it.
    forecast: Vec<L>,
    analysis: Vec<L>,
    /// What the shifted solves keep of their forward pass.
    eliminated: Vec<[Eliminated<L>; GROUP]>,
}

impl<L: Copy> Update<L> {
    #[inline(always)]
    pub fn new(zero: L, members: usize) -> Self {
        let blank = Eliminated { inverse_pivot: zero, right: zero };
        Self {
            nodes: Vec::new(),
            gain: vec![zero; members],
            forecast: vec![zero; members],
            analysis: vec![zero; members],
            eliminated: vec![[blank; GROUP]; members],
        }
    }

    /// Finds what all the rows of a point share: the nodes, and the gain from Yᵀd/(N − 1).
    #[inline(always)]
    pub fn prepare<T: Real>(
        &mut self,
        zero: L,
        matrix: &Tridiagonal<L>,
        reflections: &[L],
        projected: &[L],
        lanes_in_use: usize,
    ) where
        L: Lanes<T>,
    {
        // Each lane gets the nodes for its own range of eigenvalues.
        self.nodes.clear();
        let bounds = matrix.upper_bound(zero);
        for (lane, bound) in bounds.values().iter().enumerate().take(lanes_in_use) {
            let own = quadrature::nodes::<T>(bound.as_f64());
            let count = self.nodes.len().max(own.len().next_multiple_of(GROUP));
            self.nodes.resize(count, Node { shift: zero, weight: zero });
            for (node, own) in self.nodes.iter_mut().zip(own) {
                node.shift.values_mut()[lane] = T::of(own.shift);
                node.weight.values_mut()[lane] = T::of(own.weight);
            }
        }

        let turned = &mut self.forecast[..];
        turned.copy_from_slice(projected);
        matrix.turn(zero, reflections, turned);
        let plain = [Node { shift: zero, weight: zero.splat(T::one()) }];
        self.gain.fill(zero);
        add_solutions(zero, matrix, &plain, turned, &mut self.gain, &mut self.eliminated);
    }

    /// Analyses each row of each point.
    #[inline(always)]
    pub fn apply<T: Real>(
        &mut self,
        zero: L,
        matrix: &Tridiagonal<L>,
        reflections: &[L],
        points: &mut [Point<T>],
    ) where
        L: Lanes<T>,
    {
        let forecast = &mut self.forecast[..];
        let analysis = &mut self.analysis[..];
        let (groups, _) = self.nodes.as_chunks::<GROUP>();
        let members = forecast.len();
        let most_rows = points.iter().map(|point| point.rows.len() / members).max().unwrap_or(0);

        for row in 0..most_rows {
            // A point that has run out of rows works on zeros.
            let place = row * members..(row + 1) * members;
            forecast.fill(zero);
            for (lane, point) in points.iter().enumerate() {
                let values = point.rows.get(place.clone()).unwrap_or_default();
                for (member, &value) in forecast.iter_mut().zip(values) {
                    member.values_mut()[lane] = value;
                }
            }

            let forecast_mean = remove_mean(zero, forecast);
            matrix.turn(zero, reflections, forecast);
            let mean = forecast_mean + dot(zero, forecast, &self.gain);
            analysis.fill(zero);
            for nodes in groups {
                add_solutions(zero, matrix, nodes, forecast, analysis, &mut self.eliminated);
            }
            matrix.turn_back(zero, reflections, analysis);

            for (lane, point) in points.iter_mut().enumerate() {
                let values = point.rows.get_mut(place.clone()).unwrap_or_default();
                for (value, anomaly) in values.iter_mut().zip(&*analysis) {
                    *value = anomaly.values()[lane] + mean.values()[lane];
                }
            }
        }
    }
}

/// Turns the members into anomalies, and returns their mean.
#[inline(always)]
fn remove_mean<T: Real, L: Lanes<T>>(zero: L, members: &mut [L]) -> L {
    // Taken from the first member, the anomalies of a row without spread are exactly zero.
    let origin = members[0];
    let mut total = zero;
    for member in members.iter_mut() {
        *member = *member - origin;
        total = total + *member;
    }

    let offset = total / zero.splat(T::of(members.len() as f64));
    for member in members.iter_mut() {
        *member = *member - offset;
    }
    origin + offset
}

/// sum ← sum + Σ weight·(T + shift·I)⁻¹·right, over at most [`GROUP`] nodes.
#[inline(always)]
fn add_solutions<T: Real, L: Lanes<T>, const NODES: usize>(
    zero: L,
    matrix: &Tridiagonal<L>,
    nodes: &[Node<L>; NODES],
    right: &[L],
    sum: &mut [L],
    eliminated: &mut [[Eliminated<L>; GROUP]],
) {
    let Tridiagonal { diagonal, off, .. } = matrix;
    let one = zero.splat(T::one());

    // Eliminate downward.
    let mut rows = [Eliminated { inverse_pivot: zero, right: zero }; GROUP];
    for k in 0..diagonal.len() {
        for node in 0..NODES {
            let above = rows[node];
            let ratio = off[k] * above.inverse_pivot;
            // T is at least the identity, so no pivot is below 1 but by rounding.
            let pivot = ratio.neg_mul_add(off[k], diagonal[k] + nodes[node].shift).max(one);
            rows[node] = Eliminated {
                inverse_pivot: one / pivot,
                right: ratio.neg_mul_add(above.right, right[k]),
            };
        }
        eliminated[k] = rows;
    }

    // Substitute upward.
    let mut solved = [zero; NODES];
    let mut off_below = zero;
    for k in (0..diagonal.len()).rev() {
        for node in 0..NODES {
            let row = eliminated[k][node];
            solved[node] = off_below.neg_mul_add(solved[node], row.right) * row.inverse_pivot;
            sum[k] = nodes[node].weight.mul_add(solved[node], sum[k]);
        }
        off_below = off[k];
    }
}
