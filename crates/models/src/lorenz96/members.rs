//! Lorenz-96 with a member in each lane.

use super::Lorenz96;
use varda_core::internal::equal_steps;
use varda_core::internal::simd::{Kernel, Lanes, gather, scatter};
use varda_core::{MatrixMut, MatrixRef, Real, Result};

pub(super) struct Run<'a, 'b, T> {
    pub model: &'a Lorenz96,
    pub states: MatrixMut<'b, T>,
    pub from: f64,
    pub times: &'a [f64],
    pub visit: &'a mut dyn FnMut(usize, MatrixRef<T>),
}

/// Calls `take(i, tendency, rest)` along the ring. The three values behind the point stay in registers, so `take` may
/// overwrite the point itself.
#[inline(always)]
fn sweep<T, L: Lanes<T>>(ring: &mut [L], forcing: L, mut take: impl FnMut(usize, L) -> L) {
    let last = ring.len() - 1;
    let (first, mut two_back, mut back, mut here) = (ring[0], ring[last - 1], ring[last], ring[0]);
    for i in 0..last {
        let ahead = ring[i + 1];
        ring[i] = take(i, (ahead - two_back).mul_add(back, forcing - here));
        (two_back, back, here) = (back, here, ahead);
    }
    ring[last] = take(last, (first - two_back).mul_add(back, forcing - here));
}

#[inline(always)]
fn step<T: Real, L: Lanes<T>>(x: &mut [L], stage: &mut [L], sum: &mut [L], forcing: L, dt: f64) {
    let (stage, sum) = (&mut stage[..x.len()], &mut sum[..x.len()]);
    let [half, whole, third, sixth] = [0.5, 1.0, 1.0 / 3.0, 1.0 / 6.0].map(|share| T::of(dt) * T::of(share));
    let (half, whole, third, sixth) =
        (forcing.splat(half), forcing.splat(whole), forcing.splat(third), forcing.splat(sixth));
    // Between steps `stage` holds the state too.
    sweep(
        stage,
        forcing,
        #[inline(always)]
        |i, slope| {
            x[i] = sum[i];
            sum[i] = sixth.mul_add(slope, x[i]);
            half.mul_add(slope, x[i])
        },
    );
    for reach in [half, whole] {
        sweep(
            stage,
            forcing,
            #[inline(always)]
            |i, slope| {
                sum[i] = third.mul_add(slope, sum[i]);
                reach.mul_add(slope, x[i])
            },
        );
    }
    sweep(
        stage,
        forcing,
        #[inline(always)]
        |i, slope| {
            sum[i] = sixth.mul_add(slope, sum[i]);
            sum[i]
        },
    );
}

impl<T: Real> Kernel<T> for Run<'_, '_, T> {
    type Output = Result<()>;

    #[inline(always)]
    fn run<L: Lanes<T>>(mut self, zero: L) -> Result<()> {
        let (points, size) = (self.model.points, self.states.rows());
        let mut groups = vec![zero; size * self.states.cols().div_ceil(L::COUNT)];
        let (mut start, mut stage) = (vec![zero; points], vec![zero; points]);
        for (group, columns) in groups.chunks_mut(size).zip(self.states.as_slice().chunks(size * L::COUNT)) {
            gather(columns, group);
        }
        for (index, &to) in self.times.iter().enumerate() {
            let (count, dt) = equal_steps(self.from, to, self.model.dt)?;
            for (group, columns) in groups.chunks_mut(size).zip(self.states.as_mut_slice().chunks_mut(size * L::COUNT))
            {
                let forcing = self.model.forcing.map_or(
                    group[size - 1],
                    #[inline(always)]
                    |f| zero.splat(T::of(f)),
                );
                stage.copy_from_slice(&group[..points]);
                for _ in 0..count {
                    step(&mut start, &mut stage, &mut group[..points], forcing, dt);
                }
                scatter(group, columns);
            }
            (self.visit)(index, self.states.view());
            self.from = to;
        }
        Ok(())
    }
}
