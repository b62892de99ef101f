use crate::internal::{WORTH_A_THREAD, spread};
use crate::{Matrix, Real};
use rand::{RngExt, SeedableRng};

/// The root of all randomness. Split it for each member, trial or sample, and results will not
/// depend on threads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Seed(u64);

impl From<u64> for Seed {
    fn from(value: u64) -> Self {
        Self(value)
    }
}

impl Seed {
    /// The seed with this number.
    pub fn new(value: u64) -> Self {
        Self(value)
    }

    /// An independent seed for each `index`.
    #[must_use]
    pub fn split(self, index: usize) -> Self {
        let mut generator = self.stream().generator;
        generator.set_stream((index as u64).wrapping_add(1));
        Self(generator.random())
    }

    /// A new seed at each call, for what draws again in every cycle.
    #[must_use]
    pub fn advance(&mut self) -> Self {
        *self = self.split(0);
        self.split(1)
    }

    /// The random numbers of this seed.
    pub fn stream(self) -> Stream {
        let Self(number) = self;
        Stream { generator: rand_chacha::ChaCha8Rng::seed_from_u64(number) }
    }

    /// Standard normal values, each column from its own stream.
    pub fn normal_matrix<T: Real>(self, rows: usize, columns: usize) -> Matrix<T> {
        let mut matrix = Matrix::zeros(rows, columns);
        let threads = 20 * rows * columns > WORTH_A_THREAD;
        spread(matrix.columns_mut().enumerate().collect(), threads, |(index, column)| {
            self.split(index).stream().fill_normal(column);
        });
        matrix
    }
}

/// A sequence of random numbers. `f32` draws are the `f64` draws, rounded.
#[derive(Clone, Debug)]
pub struct Stream {
    generator: rand_chacha::ChaCha8Rng,
}

impl Stream {
    /// A standard normal value.
    pub fn normal<T: Real>(&mut self) -> T {
        T::of(self.generator.sample(rand_distr::StandardNormal))
    }

    /// `count` standard normal values.
    pub fn normals<T: Real>(&mut self, count: usize) -> Vec<T> {
        (0..count).map(|_| self.normal()).collect()
    }

    /// Fills `values` with standard normal values.
    pub fn fill_normal<T: Real>(&mut self, values: &mut [T]) {
        for value in values {
            *value = self.normal();
        }
    }

    /// A uniform value from 0 to 1.
    #[inline]
    pub fn uniform<T: Real>(&mut self) -> T {
        // The middle of one of 2³² equal bins.
        T::of((f64::from(self.generator.random::<u32>()) + 0.5) / 4_294_967_296.0)
    }

    /// +1 or −1.
    pub fn sign<T: Real>(&mut self) -> T {
        if self.generator.random() { T::one() } else { -T::one() }
    }

    /// `count` different numbers below `limit`, in random order; all of them if `count` is larger.
    pub fn choose(&mut self, count: usize, limit: usize) -> Vec<usize> {
        // The first steps of a Fisher-Yates shuffle.
        let mut all: Vec<usize> = (0..limit).collect();
        for index in 0..count.min(limit) {
            all.swap(index, self.generator.random_range(index..limit));
        }
        all.truncate(count);
        all
    }
}
