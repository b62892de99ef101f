use varda_core::{
    Differentiable, Error, LinearOperator, Located, Operator, Position, Real, Result, Shape,
    SparseMatrix,
};

/// What an instrument reads for a value x.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Response {
    /// x itself.
    Linear,
    /// x to this power (Zupanski, Navon and Zupanski 2008, Eq. 23).
    Power(u8),
    /// x to this power, with its sign reversed below x = 0.5 (their Eq. 24). It jumps there.
    SwitchedPower(u8),
    /// (x/2)·(1 + (|x|/2)^(γ − 1)), for this γ (Nino-Ruiz and Yang 2019, Eq. 35).
    Steepening(u8),
}

impl Response {
    /// The reading, and its slope.
    #[inline]
    pub fn at<T: Real>(self, x: T) -> (T, T) {
        let half = T::of(0.5);
        match self {
            Self::Linear => (x, T::one()),
            Self::Power(power) | Self::SwitchedPower(power) => {
                let is_reversed = matches!(self, Self::SwitchedPower(_)) && x < half;
                let sign = if is_reversed { -T::one() } else { T::one() };
                let lower = sign * one_power_below(x, power);
                (lower * x, lower * T::of(power.into()))
            }
            Self::Steepening(gamma) => {
                let growth = one_power_below(x.abs() * half, gamma);
                let reading = half * x * (T::one() + growth);
                let slope = half * (T::one() + T::of(gamma.into()) * growth);
                (reading, slope)
            }
        }
    }
}

/// base^(power − 1), by repeated products: `powi` calls into the runtime, and may round differently
/// from build to build.
#[inline]
fn one_power_below<T: Real>(base: T, power: u8) -> T {
    let mut product = T::one();
    for _ in 1..power {
        product *= base;
    }
    product
}

/// Observes some variables of the state, each through a [`Response`]. Variable i lies at position
/// i.
#[derive(Clone, Debug)]
pub struct Pointwise {
    size: usize,
    indices: Vec<usize>,
    response: Response,
}

impl Pointwise {
    /// Observes `indices` of a state of `size` variables.
    pub fn new(size: usize, indices: Vec<usize>, response: Response) -> Result<Self> {
        if let Some(index) = indices.iter().find(|&&index| index >= size) {
            return Err(Error::input(
                format!("a state of {size} has no variable {index}"),
                "Variables count from zero.",
            ));
        }
        if let Response::Power(0) | Response::SwitchedPower(0) | Response::Steepening(0) = response
        {
            return Err(Error::input("the response's power is 0", "Give at least 1."));
        }
        Ok(Self { size, indices, response })
    }

    /// Observes every variable.
    pub fn all(size: usize, response: Response) -> Result<Self> {
        Self::new(size, (0..size).collect(), response)
    }
}

impl<T: Real> Operator<T> for Pointwise {
    fn shape(&self) -> Shape {
        Shape::new(self.size, self.indices.len())
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        Operator::<T>::shape(self).check(x, y)?;
        for (y, &index) in y.iter_mut().zip(&self.indices) {
            let (reading, _) = self.response.at(x[index]);
            *y = reading;
        }
        Ok(())
    }

    fn work(&self) -> usize {
        5 * self.indices.len()
    }
}

impl<T: Real> Differentiable<T> for Pointwise {
    fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        self.apply(x, y)?;
        let rows = self.indices.iter().map(|&index| {
            let (_, slope) = self.response.at(x[index]);
            [(index, slope)]
        });
        Ok(Box::new(SparseMatrix::from_rows(self.size, rows)?))
    }
}

impl Located for Pointwise {
    fn positions(&self) -> Vec<Position> {
        self.indices.iter().map(|&index| Position::new(index as f64, 0.0)).collect()
    }
}
