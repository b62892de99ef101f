use crate::Preconditioner;
use std::collections::VecDeque;
use varda_core::internal::simd::{Kernel, Lanes, Level};
use varda_core::internal::{in_pool, require, spread, vector};
use varda_core::{Real, Result};

#[derive(Clone, Debug)]
struct Pair<T> {
    step: Vec<T>,
    change: Vec<T>,
    curvature: T,
    /// yᵀy.
    square: T,
}

/// The steps s and gradient changes y of a quasi-Newton run, which define its inverse Hessian H.
#[derive(Clone, Debug, Default)]
pub struct Pairs<T> {
    pairs: VecDeque<Pair<T>>,
    skipped: usize,
}

/// v ← v + factor·x, and then v·next, in one pass over memory.
struct AddThenDot<'a, T>(&'a mut [T], T, &'a [T], &'a [T]);

impl<T: Real> Kernel<T> for AddThenDot<'_, T> {
    type Output = T;

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) -> T {
        let (Self(v, factor, x, next), width) = (self, 2 * L::COUNT);
        let (mut sums, mut total, whole) = ([zero; 2], T::zero(), v.len() / width * width);
        for ((v, x), next) in
            v.chunks_exact_mut(width).zip(x.chunks_exact(width)).zip(next.chunks_exact(width))
        {
            for (half, at) in [0, L::COUNT].into_iter().enumerate() {
                let value = zero.splat(factor).mul_add(zero.load(&x[at..]), zero.load(&v[at..]));
                v[at..at + L::COUNT].copy_from_slice(value.values());
                sums[half] = value.mul_add(zero.load(&next[at..]), sums[half]);
            }
        }
        for index in whole..v.len() {
            v[index] += factor * x[index];
            total += v[index] * next[index];
        }
        total + (sums[0] + sums[1]).values().iter().copied().sum()
    }
}

/// A longer vector is shared among threads.
const LONG: usize = 40_000;

fn add_then_dot<T: Real>(v: &mut [T], factor: T, x: &[T], next: &[T]) -> T {
    if v.len() <= LONG {
        return Level::best().run(AddThenDot(v, factor, x, next));
    }
    let length = v.len().div_ceil((v.len() / LONG).next_multiple_of(2));
    let parts = v.chunks_mut(length).zip(x.chunks(length)).zip(next.chunks(length)).collect();
    spread(parts, true, |((v, x), next)| Level::best().run(AddThenDot(v, factor, x, next)))
        .into_iter()
        .sum()
}

impl<T: Real> Pairs<T> {
    /// Adds a pair, and says whether it was kept. One without positive curvature sᵀy is skipped and counted.
    pub fn push(&mut self, step: Vec<T>, change: Vec<T>) -> Result<bool> {
        require::length("the change of the gradient", change.len(), step.len())?;
        self.check(&step)?;
        let (mut curvature, mut step_square, mut square) = (T::zero(), T::zero(), T::zero());
        // Block by block, the three products take one pass over memory.
        for (s, y) in step.chunks(1024).zip(change.chunks(1024)) {
            (curvature, step_square, square) = (
                curvature + vector::dot(s, y),
                step_square + vector::dot(s, s),
                square + vector::dot(y, y),
            );
        }
        let sound =
            curvature > T::epsilon() * step_square.sqrt() * square.sqrt() && curvature.is_normal();
        if sound {
            self.pairs.push_back(Pair { step, change, curvature, square });
        } else {
            self.skipped += 1;
        }
        Ok(sound)
    }

    /// Adds all the pairs of another run.
    pub fn append(&mut self, other: Self) -> Result<()> {
        other.iter().try_for_each(|(step, _)| self.check(step))?;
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

    fn check(&self, vector: &[T]) -> Result<()> {
        require::length(
            "the vector",
            vector.len(),
            self.pairs.front().map_or(vector.len(), |pair| pair.step.len()),
        )
    }

    /// The Oren-Spedicato scalar sᵀy/yᵀy of the newest pair.
    pub(crate) fn scalar(&self) -> Option<T> {
        self.pairs.back().map(|pair| pair.curvature / pair.square)
    }

    /// Drops the oldest pair, and hands back its storage.
    pub(crate) fn pop_oldest(&mut self) -> Option<(Vec<T>, Vec<T>)> {
        self.pairs.pop_front().map(|pair| (pair.step, pair.change))
    }

    /// v ← H·v, by the two-loop recursion (Nocedal 1980) around the starting matrix `start`.
    pub fn apply(&self, start: &dyn Preconditioner<T>, v: &mut [T]) -> Result<()> {
        self.check(v)?;
        let (pairs, mut weights, threads) =
            (&self.pairs, vec![T::zero(); self.len()], v.len() > LONG);
        in_pool(threads, || {
            let mut along = pairs.back().map_or(T::zero(), |newest| vector::dot(&newest.step, v));
            for (index, pair) in pairs.iter().enumerate().rev() {
                weights[index] = along / pair.curvature;
                let next = index.checked_sub(1).map_or(&pair.change, |older| &pairs[older].step);
                along = add_then_dot(v, -weights[index], &pair.change, next);
            }
        });
        start.apply(v);
        in_pool(threads, || {
            let mut along =
                pairs.front().map_or(T::zero(), |oldest| vector::dot(&oldest.change, v));
            for (index, pair) in pairs.iter().enumerate() {
                let next = pairs.get(index + 1).map_or(&pair.step, |newer| &newer.change);
                along = add_then_dot(v, weights[index] - along / pair.curvature, &pair.step, next);
            }
        });
        Ok(())
    }

    /// sᵀy of each pair.
    pub(crate) fn curvatures(&self) -> impl Iterator<Item = T> {
        self.pairs.iter().map(|pair| pair.curvature)
    }
}
