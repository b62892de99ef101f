//! Lorenz-96 with a member in each lane.

use super::Lorenz96;
use varda_core::internal::equal_steps;
use varda_core::internal::simd::{Kernel, Lanes, gather, scatter};
use varda_core::{MatrixMut, MatrixRef, Real, Result};

/// A block of members on its way through `times`.
pub(super) struct Run<'a, 'b, T> {
    pub model: &'a Lorenz96,
    pub states: MatrixMut<'b, T>,
    pub from: f64,
    pub times: &'a [f64],
    pub visit: &'a mut dyn FnMut(usize, MatrixRef<T>),
}

/// The margins: a step reaches 8 points back along the ring, and 4 ahead.
const BEHIND: usize = 9;
const AHEAD: usize = 4;

/// A stage's slope, from its newest value and the three before, the nearest first. It lies one
/// point behind the newest.
#[inline(always)]
fn slope<T, L: Lanes<T>>(newest: L, [here, back, two_back]: [L; 3], forcing: L) -> L {
    (newest - two_back).mul_add(back, forcing - here)
}

/// One Runge-Kutta step in a single pass. Each stage runs one point behind the last, and stays in
/// registers.
///
/// `x` holds the ring between margins. The result goes to the same places in `next`.
#[inline(always)]
fn step<T: Real, L: Lanes<T>>(x: &mut [L], next: &mut [L], forcing: L, dt: T) {
    let points = x.len() - BEHIND - AHEAD;
    // Close the ring.
    for k in (0..BEHIND).rev() {
        x[k] = x[k + points];
    }
    for k in BEHIND + points..x.len() {
        x[k] = x[k - points];
    }

    let half = forcing.splat(dt * T::of(0.5));
    let whole = forcing.splat(dt);
    let sixth = forcing.splat(dt / T::of(6.0));
    let third = forcing.splat(T::of(1.0 / 3.0));
    let two = forcing.splat(T::of(2.0));

    // The last three values of the second, third and fourth stage, the newest first.
    let mut a = [forcing; 3];
    let mut b = [forcing; 3];
    let mut c = [forcing; 3];
    // The first results come out before the stages are filled, and land in the margin.
    for (x, next) in x.windows(5).zip(next) {
        let start = x[0];
        let x = &x[1..];
        let new_a = half.mul_add(slope(x[3], [x[2], x[1], x[0]], forcing), x[2]);
        let new_b = half.mul_add(slope(new_a, a, forcing), x[1]);
        let new_c = whole.mul_add(slope(new_b, b, forcing), x[0]);

        // a + 2b + c − 4x is dt·(k₁/2 + k₂ + k₃).
        let gains = two.mul_add(two.neg_mul_add(start, b[1]), a[2] + c[0]);
        *next = third.mul_add(gains, sixth.mul_add(slope(new_c, c, forcing), start));

        a = [new_a, a[0], a[1]];
        b = [new_b, b[0], b[1]];
        c = [new_c, c[0], c[1]];
    }
}

impl<T: Real> Kernel<T> for Run<'_, '_, T> {
    type Output = Result<()>;

    #[inline(always)]
    fn run<L: Lanes<T>>(mut self, zero: L) -> Result<()> {
        let points = self.model.points;
        let size = self.states.rows();

        // Each group's ring lies between margins. An unknown forcing comes and goes through the
        // place after it.
        let mut next = vec![zero; BEHIND + points + AHEAD];
        let mut groups = vec![next.clone(); self.states.cols().div_ceil(L::COUNT)];
        let members = self.states.as_slice().chunks(size * L::COUNT);
        for (group, columns) in groups.iter_mut().zip(members) {
            gather(columns, &mut group[BEHIND..][..size]);
        }

        for (index, &to) in self.times.iter().enumerate() {
            let (count, dt) = equal_steps(self.from, to, self.model.dt)?;
            let members = self.states.as_mut_slice().chunks_mut(size * L::COUNT);
            for (group, columns) in groups.iter_mut().zip(members) {
                let forcing = match self.model.forcing {
                    Some(forcing) => zero.splat(T::of(forcing)),
                    None => group[BEHIND + points],
                };
                for _ in 0..count {
                    step(group, &mut next, forcing, T::of(dt));
                    std::mem::swap(group, &mut next);
                }
                group[BEHIND + points] = forcing;
                scatter(&group[BEHIND..][..size], columns);
            }
            (self.visit)(index, self.states.view());
            self.from = to;
        }
        Ok(())
    }
}
