use crate::internal::simd::{Kernel, Level};
use std::fmt::{Debug, Display, LowerExp};

pub trait Sealed: bytemuck::Pod {
    fn dispatch<K: Kernel<Self>>(level: Level, kernel: K) -> K::Output;
}

/// `f32` or `f64`: the only bound that generic code needs.
pub trait Real:
    Sealed
    + num_traits::Float
    + num_traits::NumAssign
    + std::iter::Sum
    + Debug
    + Display
    + LowerExp
    + Default
    + Send
    + Sync
{
    /// The nearest value to `value`.
    fn of(value: f64) -> Self;

    /// The same value as an `f64`.
    fn as_f64(self) -> f64;
}

impl Real for f32 {
    #[inline(always)]
    fn of(value: f64) -> Self {
        value as f32
    }
    #[inline(always)]
    fn as_f64(self) -> f64 {
        self.into()
    }
}

impl Real for f64 {
    #[inline(always)]
    fn of(value: f64) -> Self {
        value
    }
    #[inline(always)]
    fn as_f64(self) -> f64 {
        self
    }
}
