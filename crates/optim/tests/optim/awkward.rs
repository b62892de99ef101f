//! Costs that tempt a minimiser into a wrong verdict, each around a random centre.

use varda_core::internal::vector::cast;
use varda_core::{Real, Seed};

pub type Cost<T> = Box<dyn Fn(&[T], &mut [T]) -> T>;

/// A cost, a start, and what is true of its minimum.
pub struct Awkward<T> {
    pub name: &'static str,
    pub cost: Cost<T>,
    pub start: Vec<T>,
    /// The highest cost that counts as the minimum, or `None` if there is no minimum to find.
    pub bottom: Option<f64>,
    /// Whether a minimiser that gets there must say so. With a wrong gradient it cannot know.
    pub is_provable: bool,
}

/// Draws the functions of one size and seed.
pub struct Draw<T> {
    pub centre: Vec<T>,
    pub start: Vec<T>,
}

/// A value in [−1, 1] that changes with every bit of x, and is the same for the same x.
pub fn jitter<T: Real>(x: &[T], salt: u64) -> T {
    let mix =
        |hash: u64, bits: u64| (hash ^ bits).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    let hash = x.iter().map(|x| x.as_f64().to_bits()).chain([salt, 1]).fold(7, mix);
    T::of(hash as f64 / u64::MAX as f64 * 2.0 - 1.0)
}

/// The share of a cost within which a minimum must be found.
pub fn slack<T: Real>() -> f64 {
    30.0 * T::epsilon().as_f64().sqrt()
}

impl<T: Real> Draw<T> {
    /// The start lies between 1 and 3 above the centre in every unknown.
    pub fn new(size: usize, seed: u64) -> Self {
        let mut stream = Seed::new(seed).stream();
        let centre = stream.normals::<f64>(size);
        let start: Vec<f64> =
            centre.iter().map(|centre| centre + 1.0 + 2.0 * stream.uniform::<f64>()).collect();
        Self { centre: cast(&centre), start: cast(&start) }
    }

    /// `offset` + Σ term(k, xₖ − centreₖ), where a term gives its value and its slope.
    fn sum(&self, offset: f64, term: impl Fn(usize, T) -> (T, T) + 'static) -> Cost<T> {
        let centre = self.centre.clone();
        Box::new(move |x, gradient| {
            let mut cost = T::zero();
            for k in 0..x.len() {
                let (value, slope) = term(k, x[k] - centre[k]);
                cost += value;
                gradient[k] = slope;
            }
            cost + T::of(offset)
        })
    }

    fn without_minimum(&self, name: &'static str, cost: Cost<T>) -> Awkward<T> {
        Awkward { name, cost, start: self.start.clone(), bottom: None, is_provable: false }
    }

    fn with_minimum(&self, name: &'static str, least: f64, cost: Cost<T>) -> Awkward<T> {
        let bottom = Some(least + slack::<T>() * least.abs().max(1.0));
        Awkward { name, cost, start: self.start.clone(), bottom, is_provable: true }
    }

    /// The bowl 1 + Σ (k + 1)·z², with `slope(k, z, true slope)` for its gradient.
    fn misled(&self, name: &'static str, slope: fn(usize, T, T) -> T) -> Awkward<T> {
        let term = move |k, z| {
            let (value, true_slope) = bowl(k, z);
            (value, slope(k, z, true_slope))
        };
        Awkward { is_provable: false, ..self.with_minimum(name, 1.0, self.sum(1.0, term)) }
    }

    pub fn unbounded(&self) -> Vec<Awkward<T>> {
        let saddle = |k, z: T| if k == 0 { (-z * z, -z - z) } else { bowl(k, z) };
        let from_the_top = self.without_minimum("a summit", self.sum(0.0, |_, z| (-z * z, -z - z)));
        vec![
            self.without_minimum("a plane", self.sum(0.0, |_, z| (z, T::one()))),
            self.without_minimum("a high plane", self.sum(1e20, |_, z| (z, T::one()))),
            self.without_minimum("a dome", self.sum(0.0, |_, z| (-z * z, -z - z))),
            self.without_minimum("a saddle", self.sum(0.0, saddle)),
            Awkward { start: self.centre.clone(), ..from_the_top },
        ]
    }

    /// Bowls whose bottom lies behind a wall, and one whose bottom lies just before it.
    pub fn walled(&self) -> Vec<Awkward<T>> {
        let wall = |at: f64, value: f64| {
            let beyond = (T::of(value), T::zero());
            self.sum(1.0, move |k, z| if k == 0 && z < T::of(at) { beyond } else { bowl(k, z) })
        };
        vec![
            self.without_minimum("a wall of NaN", wall(0.5, f64::NAN)),
            self.without_minimum("a wall of infinity", wall(0.5, f64::INFINITY)),
            self.without_minimum("a cliff", wall(0.5, 1e10)),
            self.with_minimum("a wall behind the bottom", 1.0, wall(-0.01, f64::NAN)),
        ]
    }

    pub fn wrong_gradients(&self) -> Vec<Awkward<T>> {
        vec![
            self.misled("a wrong sign", |k, _, slope| if k == 0 { -slope } else { slope }),
            self.misled("a bias", |_, _, slope| slope - T::one()),
            self.misled(
                "a forgotten unknown",
                |k, _, slope| if k == 0 { T::zero() } else { slope },
            ),
            self.misled("no gradient", |_, _, _| T::zero()),
            self.misled("a forgotten chain rule", |_, z, slope| slope * (z - T::of(0.7))),
        ]
    }

    pub fn flat(&self) -> Vec<Awkward<T>> {
        let unused = |k, z| if k == 0 { (T::zero(), T::zero()) } else { bowl(k, z) };
        let quartic = |_, z: T| (z.powi(4), T::of(4.0) * z.powi(3));
        let trough: Cost<T> = Box::new(|x, gradient| {
            let total = x.iter().copied().sum::<T>() - T::of(0.3);
            gradient.fill(total + total);
            T::one() + total * total
        });
        vec![
            self.with_minimum("a constant", 2.0, self.sum(2.0, |_, _| (T::zero(), T::zero()))),
            self.with_minimum("an unused unknown", 1.0, self.sum(1.0, unused)),
            self.with_minimum("a quartic", 1.0, self.sum(1.0, quartic)),
            self.with_minimum("a trough", 1.0, trough),
        ]
    }

    pub fn badly_scaled(&self) -> Vec<Awkward<T>> {
        let weighted = |weight: fn(usize) -> f64, offset| {
            self.sum(offset, move |k, z| (T::of(weight(k)) * z * z, T::of(weight(k)) * (z + z)))
        };
        let distant = |k, z: T| match k {
            0 => ((T::of(1e-6) * z - T::one()).powi(2), T::of(2e-6) * (T::of(1e-6) * z - T::one())),
            _ => bowl(k, z),
        };
        let tiny = self.with_minimum("a tiny cost", 0.0, weighted(|_| 1e-12, 1e-12));
        vec![
            self.with_minimum("a huge cost", 1e12, weighted(|_| 1e12, 1e12)),
            Awkward { bottom: Some(1e-12 * (1.0 + slack::<T>())), ..tiny },
            self.with_minimum("a stiff unknown", 1.0, weighted(|k| [1e7, 1.0][k.min(1)], 1.0)),
            self.with_minimum("an unknown in millions", 1.0, self.sum(1.0, distant)),
        ]
    }

    /// Costs whose minimum is zero, so that no share of it can be the tolerance.
    pub fn vanishing(&self) -> Vec<Awkward<T>> {
        let cancelled = |_, z: T| ((z * z + T::of(30.0)) - T::of(30.0), z + z);
        let rounded = |k, z: T| bowl(k, (z + T::of(100.1)) - T::of(100.0) - T::of(0.1));
        let at_the_bottom = self.with_minimum("a start at the bottom", 0.0, self.sum(0.0, rounded));
        vec![
            self.with_minimum("a bowl", 0.0, self.sum(0.0, bowl)),
            self.with_minimum("a cancellation", 0.0, self.sum(0.0, cancelled)),
            self.with_minimum("rounded residuals", 0.0, self.sum(0.0, rounded)),
            Awkward { start: self.centre.clone(), ..at_the_bottom },
        ]
    }

    /// Noise that the objective does not declare.
    pub fn noisy(&self) -> Vec<Awkward<T>> {
        let smooth = self.sum(1.0, bowl);
        let amplitude = T::of(0.1 * slack::<T>());
        let noisy: Cost<T> =
            Box::new(move |x, gradient| smooth(x, gradient) + amplitude * jitter(x, 0));
        vec![self.with_minimum("a noisy bowl", 1.0, noisy)]
    }

    pub fn kinked(&self) -> Vec<Awkward<T>> {
        let cone =
            |k: usize, z: T| (T::of(k as f64 + 1.0) * z.abs(), T::of(k as f64 + 1.0) * z.signum());
        let crease = move |k, z| if k == 0 { cone(k, z) } else { bowl(k, z) };
        vec![
            self.with_minimum("a cone", 0.0, self.sum(0.0, cone)),
            self.with_minimum("a raised cone", 5.0, self.sum(5.0, cone)),
            self.with_minimum("a crease", 1.0, self.sum(1.0, crease)),
        ]
    }
}

fn bowl<T: Real>(k: usize, z: T) -> (T, T) {
    let weight = T::of(k as f64 + 1.0);
    (weight * z * z, weight * (z + z))
}
