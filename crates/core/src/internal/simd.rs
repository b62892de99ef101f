//! One lane type for every kernel, with the instruction set chosen at run time.
//!
//! A kernel's `run` and everything that it calls must be `#[inline(always)]`: only code that is
//! inlined into the dispatch is compiled for the wider registers.

use crate::Real;
use pulp::Simd;
use std::ops::{Add, Div, Mul, Neg, Sub};
use std::sync::LazyLock;

/// As many values as one register holds. Methods that make a value take `self` as proof of the
/// instruction set.
pub trait Lanes<T>:
    Copy
    + 'static
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
{
    /// The number of lanes.
    const COUNT: usize;
    /// Two registers as one, which halves the share of a loop's or an interpreter's own
    /// instructions.
    type Pair: Lanes<T>;
    /// The first register's values, twice.
    fn pair(self) -> Self::Pair;
    /// `value` in every lane.
    fn splat(self, value: T) -> Self;
    /// The first `COUNT` of `values`.
    fn load(self, values: &[T]) -> Self;
    /// The lanes.
    fn values(&self) -> &[T];
    /// The lanes, to write.
    fn values_mut(&mut self) -> &mut [T];
    /// `self·b + c`, fused where the processor can.
    fn mul_add(self, b: Self, c: Self) -> Self;
    /// `c − self·b`, fused where the processor can.
    fn neg_mul_add(self, b: Self, c: Self) -> Self;

    /// The square roots.
    fn sqrt(self) -> Self;
    /// The magnitudes.
    fn abs(self) -> Self;
    /// The larger in each lane.
    fn max(self, other: Self) -> Self;
}

/// A computation that is written once, for any lanes.
pub trait Kernel<T> {
    /// What it returns.
    type Output;
    /// Runs it. `zero` holds zeros.
    fn run<L: Lanes<T>>(self, zero: L) -> Self::Output;
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct Level {
    arch: pulp::Arch,
}

impl Level {
    /// One value at a time.
    pub const SCALAR: Self = Self { arch: pulp::Arch::Scalar };

    /// Every level of this processor, the widest last.
    pub fn all() -> Vec<Self> {
        #[cfg(target_arch = "x86_64")]
        let wide = [
            pulp::x86::V3::try_new().map(pulp::Arch::V3),
            pulp::x86::V4::try_new().map(pulp::Arch::V4),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let wide = [Some(pulp::Arch::new())];
        let present = wide.into_iter().flatten().map(|arch| Self { arch });
        std::iter::once(Self::SCALAR).chain(present).collect()
    }

    /// The widest level, unless the environment's `VARDA_SIMD` is `avx2` or `scalar`.
    pub fn best() -> Self {
        static BEST: LazyLock<Level> = LazyLock::new(|| {
            let all = Level::all();
            let cap = match std::env::var("VARDA_SIMD").as_deref() {
                Ok("scalar") => 0,
                Ok("avx2") => 1,
                _ => usize::MAX,
            };
            all[cap.min(all.len() - 1)]
        });
        *BEST
    }

    /// The number of values of type `T` in a register.
    pub fn lanes<T: Real>(self) -> usize {
        struct Count;
        impl<T> Kernel<T> for Count {
            type Output = usize;
            fn run<L: Lanes<T>>(self, _: L) -> usize {
                L::COUNT
            }
        }
        self.run::<T, _>(Count)
    }

    /// Runs `kernel` at this level.
    #[inline]
    pub fn run<T: Real, K: Kernel<T>>(self, kernel: K) -> K::Output {
        T::dispatch(self, kernel)
    }
}

/// Applies an instruction to each register of its arguments.
macro_rules! registerwise {
    ($instruction:ident, $first:ident $(, $other:ident)*) => {{
        let mut result = $first;
        for k in 0..N {
            result.registers[k] =
                $first.simd.$instruction($first.registers[k] $(, $other.registers[k])*);
        }
        result
    }};
}

macro_rules! operator {
    ($name:ident, $op:ident, $method:ident, $simd:ident) => {
        impl<S: Simd, const N: usize> $op for $name<S, N> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                registerwise!($simd, self, other)
            }
        }
    };
}

macro_rules! lanes {
    ($t:ty, $name:ident, $vector:ident, $splat:ident, $add:ident, $sub:ident, $mul:ident,
     $div:ident, $fma:ident, $fnma:ident, $sqrt:ident, $abs:ident, $max:ident) => {
        #[derive(Clone, Copy)]
        struct $name<S: Simd, const N: usize> {
            simd: S,
            registers: [S::$vector; N],
        }

        operator!($name, Add, add, $add);
        operator!($name, Sub, sub, $sub);
        operator!($name, Mul, mul, $mul);
        operator!($name, Div, div, $div);

        impl<S: Simd, const N: usize> Neg for $name<S, N> {
            type Output = Self;
            #[inline(always)]
            fn neg(self) -> Self {
                // pulp's own negation is not always inlined.
                self.splat(-0.0) - self
            }
        }

        impl<S: Simd, const N: usize> Lanes<$t> for $name<S, N> {
            const COUNT: usize = N * size_of::<S::$vector>() / size_of::<$t>();
            type Pair = $name<S, 2>;
            #[inline(always)]
            fn pair(self) -> Self::Pair {
                $name { simd: self.simd, registers: [self.registers[0]; 2] }
            }
            #[inline(always)]
            fn splat(self, value: $t) -> Self {
                Self { simd: self.simd, registers: [self.simd.$splat(value); N] }
            }
            #[inline(always)]
            fn load(mut self, values: &[$t]) -> Self {
                let registers = values[..Self::COUNT].chunks_exact(Self::COUNT / N);
                for (register, values) in self.registers.iter_mut().zip(registers) {
                    *register = bytemuck::pod_read_unaligned(bytemuck::cast_slice(values));
                }
                self
            }
            #[inline(always)]
            fn values(&self) -> &[$t] {
                bytemuck::cast_slice(&self.registers)
            }
            #[inline(always)]
            fn values_mut(&mut self) -> &mut [$t] {
                bytemuck::cast_slice_mut(&mut self.registers)
            }
            #[inline(always)]
            fn mul_add(self, b: Self, c: Self) -> Self {
                if Self::COUNT == N { self * b + c } else { registerwise!($fma, self, b, c) }
            }
            #[inline(always)]
            fn neg_mul_add(self, b: Self, c: Self) -> Self {
                if Self::COUNT == N { c - self * b } else { registerwise!($fnma, self, b, c) }
            }
            #[inline(always)]
            fn sqrt(self) -> Self {
                registerwise!($sqrt, self)
            }
            #[inline(always)]
            fn abs(self) -> Self {
                registerwise!($abs, self)
            }
            #[inline(always)]
            fn max(self, other: Self) -> Self {
                registerwise!($max, self, other)
            }
        }

        impl crate::real::Sealed for $t {
            #[inline]
            fn dispatch<K: Kernel<$t>>(level: Level, kernel: K) -> K::Output {
                struct Call<K> {
                    kernel: K,
                }
                impl<K: Kernel<$t>> pulp::WithSimd for Call<K> {
                    type Output = K::Output;
                    #[inline(always)]
                    fn with_simd<S: Simd>(self, simd: S) -> K::Output {
                        self.kernel.run($name { simd, registers: [simd.$splat(0.0)] })
                    }
                }
                level.arch.dispatch(Call { kernel })
            }
        }
    };
}

#[rustfmt::skip]
lanes!(f32, Singles, f32s, splat_f32s, add_f32s, sub_f32s, mul_f32s, div_f32s,
    mul_add_f32s, negate_mul_add_f32s, sqrt_f32s, abs_f32s, max_f32s);
#[rustfmt::skip]
lanes!(f64, Doubles, f64s, splat_f64s, add_f64s, sub_f64s, mul_f64s, div_f64s,
    mul_add_f64s, negate_mul_add_f64s, sqrt_f64s, abs_f64s, max_f64s);

/// Puts up to `L::COUNT` columns of `rows` values each into the lanes. Spare lanes repeat the last
/// column.
#[inline(always)]
pub fn gather<T: Real, L: Lanes<T>>(columns: &[T], lanes: &mut [L]) {
    let rows = lanes.len();
    let Some(count) = columns.len().checked_div(rows) else { return };
    for lane in 0..L::COUNT {
        let column = &columns[lane.min(count - 1) * rows..][..rows];
        for (target, &value) in lanes.iter_mut().zip(column) {
            target.values_mut()[lane] = value;
        }
    }
}

/// The inverse of [`gather`].
#[inline(always)]
pub fn scatter<T: Real, L: Lanes<T>>(lanes: &[L], columns: &mut [T]) {
    for (lane, column) in columns.chunks_exact_mut(lanes.len().max(1)).take(L::COUNT).enumerate() {
        for (value, source) in column.iter_mut().zip(lanes) {
            *value = source.values()[lane];
        }
    }
}
