//! The memory of BFGS and L-BFGS, and the two-loop recursion that applies it.

use crate::Preconditioner;
use std::collections::VecDeque;
use varda_core::internal::simd::{Kernel, Lanes, Level};
use varda_core::internal::{in_pool, require, spread, vector};
use varda_core::{Real, Result};

/// A longer vector is shared among threads.
const LONG: usize = 40_000;

#[derive(Clone, Debug)]
struct Pair<T> {
    /// s.
    step: Vec<T>,
    /// y.
    change: Vec<T>,
    /// sᵀy.
    curvature: T,
    /// yᵀy.
    change_square: T,
}

/// The steps s and gradient changes y of a quasi-Newton run, which define its inverse Hessian H.
///
/// Each pair updates H ← (I − ρ·s·yᵀ)·H·(I − ρ·y·sᵀ) + ρ·s·sᵀ with ρ = 1/sᵀy, so that H·y = s:
///
/// ```
/// use varda_optim::Pairs;
///
/// let mut pairs = Pairs::<f64>::default();
/// pairs.push(vec![1.0, 1.0], vec![2.0, 6.0])?;
///
/// let identity = |_: &mut [f64]| ();
/// let mut v = [2.0, 6.0];
/// pairs.apply(&identity, &mut v)?;
/// assert_eq!(v, [1.0, 1.0]);
/// # Ok::<(), varda_optim::varda_core::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Pairs<T> {
    pairs: VecDeque<Pair<T>>,
    skipped: usize,
}

impl<T: Real> Pairs<T> {
    /// Adds a pair, and says whether it was kept. One without positive curvature sᵀy is skipped and
    /// counted.
    pub fn push(&mut self, step: Vec<T>, change: Vec<T>) -> Result<bool> {
        require::length("the change of the gradient", change.len(), step.len())?;
        self.check(&step)?;

        // Block by block, the three products take one pass over memory.
        let mut curvature = T::zero();
        let mut step_square = T::zero();
        let mut change_square = T::zero();
        for (s, y) in step.chunks(1024).zip(change.chunks(1024)) {
            curvature += vector::dot(s, y);
            step_square += vector::dot(s, s);
            change_square += vector::dot(y, y);
        }

        let rounding = T::epsilon() * step_square.sqrt() * change_square.sqrt();
        let sound = curvature > rounding && curvature.is_normal();
        if sound {
            self.pairs.push_back(Pair { step, change, curvature, change_square });
        } else {
            self.skipped += 1;
        }
        Ok(sound)
    }

    /// Adds all the pairs of another run.
    pub fn append(&mut self, other: Self) -> Result<()> {
        for (step, _) in other.iter() {
            self.check(step)?;
        }
        self.skipped += other.skipped;
        self.pairs.extend(other.pairs);
        Ok(())
    }

    /// The number of pairs.
    pub fn len(&self) -> usize {
        self.pairs.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.pairs.is_empty()
    }

    /// The number of pairs that were skipped.
    pub fn skipped(&self) -> usize {
        self.skipped
    }

    /// Each s and y, the oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[T], &[T])> {
        self.pairs.iter().map(|pair| (&pair.step[..], &pair.change[..]))
    }

    /// v ← H·v, by the two-loop recursion (Nocedal 1980) around the starting matrix `start`. With m
    /// pairs of length n, it takes 4·m·n multiplications.
    pub fn apply(&self, start: &dyn Preconditioner<T>, v: &mut [T]) -> Result<()> {
        self.check(v)?;
        let threads = v.len() > LONG;
        let mut alphas = vec![T::zero(); self.len()];

        in_pool(threads, || self.newest_to_oldest(v, &mut alphas));
        start.apply(v);
        in_pool(threads, || self.oldest_to_newest(v, &alphas));
        Ok(())
    }

    /// The first loop: αᵢ = sᵢᵀv/sᵢᵀyᵢ, then v ← v − αᵢ·yᵢ.
    fn newest_to_oldest(&self, v: &mut [T], alphas: &mut [T]) {
        let Some(newest) = self.pairs.back() else { return };
        let mut along_step = vector::dot(&newest.step, v);

        for (index, pair) in self.pairs.iter().enumerate().rev() {
            alphas[index] = along_step / pair.curvature;
            // The last product goes unused, so it takes the vector that is in the cache.
            let next = if index > 0 { &self.pairs[index - 1].step } else { &pair.change };
            along_step = add_then_dot(v, -alphas[index], &pair.change, next);
        }
    }

    /// The second loop: β = yᵢᵀv/sᵢᵀyᵢ, then v ← v + (αᵢ − β)·sᵢ.
    fn oldest_to_newest(&self, v: &mut [T], alphas: &[T]) {
        let Some(oldest) = self.pairs.front() else { return };
        let mut along_change = vector::dot(&oldest.change, v);

        for (index, pair) in self.pairs.iter().enumerate() {
            let beta = along_change / pair.curvature;
            let next = self.pairs.get(index + 1).map_or(&pair.step, |newer| &newer.change);
            along_change = add_then_dot(v, alphas[index] - beta, &pair.step, next);
        }
    }

    /// A vector must be as long as the pairs, if there are any.
    fn check(&self, vector: &[T]) -> Result<()> {
        match self.pairs.front() {
            Some(pair) => require::length("the vector", vector.len(), pair.step.len()),
            None => Ok(()),
        }
    }

    /// The Oren-Spedicato scalar sᵀy/yᵀy of the newest pair.
    pub(crate) fn scalar(&self) -> Option<T> {
        self.pairs.back().map(|pair| pair.curvature / pair.change_square)
    }

    /// Drops the oldest pair, and hands back its storage.
    pub(crate) fn pop_oldest(&mut self) -> Option<(Vec<T>, Vec<T>)> {
        self.pairs.pop_front().map(|pair| (pair.step, pair.change))
    }

    /// sᵀy of each pair.
    pub(crate) fn curvatures(&self) -> impl Iterator<Item = T> {
        self.pairs.iter().map(|pair| pair.curvature)
    }
}

/// v ← v + factor·term, and then v·next, in one pass over memory.
fn add_then_dot<T: Real>(v: &mut [T], factor: T, term: &[T], next: &[T]) -> T {
    if v.len() <= LONG {
        return Level::best().run(AddThenDot { v, factor, term, next });
    }

    // The parts follow from the length alone, so the sum is the same on any number of threads.
    let count = (v.len() / LONG).next_multiple_of(2);
    let length = v.len().div_ceil(count);
    let parts = v.chunks_mut(length).zip(term.chunks(length)).zip(next.chunks(length));
    let kernels = parts.map(|((v, term), next)| AddThenDot { v, factor, term, next }).collect();
    spread(kernels, true, |kernel| Level::best().run(kernel)).into_iter().sum()
}

struct AddThenDot<'a, T> {
    v: &'a mut [T],
    factor: T,
    term: &'a [T],
    next: &'a [T],
}

impl<T: Real> Kernel<T> for AddThenDot<'_, T> {
    type Output = T;

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) -> T {
        let Self { v, factor, term, next } = self;

        // Two registers at a time, each with a sum of its own, so that neither waits for the other.
        let width = 2 * L::COUNT;
        let mut sums = [zero; 2];
        let inputs = term.chunks_exact(width).zip(next.chunks_exact(width));
        for (v, (term, next)) in v.chunks_exact_mut(width).zip(inputs) {
            for (half, at) in [0, L::COUNT].into_iter().enumerate() {
                let value = zero.splat(factor).mul_add(zero.load(&term[at..]), zero.load(&v[at..]));
                v[at..at + L::COUNT].copy_from_slice(value.values());
                sums[half] = value.mul_add(zero.load(&next[at..]), sums[half]);
            }
        }

        let mut rest = T::zero();
        for index in v.len() / width * width..v.len() {
            v[index] += factor * term[index];
            rest += v[index] * next[index];
        }
        rest + (sums[0] + sums[1]).values().iter().copied().sum()
    }
}
