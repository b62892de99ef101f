//! What an experiment hands in: claims, figures, tables and notes.

use super::claim::Claim;
use varda_core::internal::vector;
use varda_core::{Gaussian, Iteration, Operator, Problem, Real, Result, Seed};
use varda_report::internal::Drawing;

pub struct Figure {
    /// The end of the name of its CSV file.
    pub name: String,
    pub caption: String,
    pub drawings: Vec<Drawing>,
}

pub struct Table {
    /// The end of the name of its CSV file.
    pub name: String,
    pub title: String,
    /// The first is the header.
    pub rows: Vec<Vec<String>>,
}

pub struct Experiment {
    pub name: String,
    pub title: &'static str,
    pub quick: bool,
    pub seed: Seed,
    pub claims: Vec<Claim>,
    /// The settings that the paper leaves open, and the departures from it.
    pub notes: Vec<String>,
    pub figures: Vec<Figure>,
    pub tables: Vec<Table>,
}

impl Experiment {
    pub fn new(name: String, quick: bool, seed: u64) -> Self {
        Self {
            name,
            title: "",
            quick,
            seed: seed.into(),
            claims: Vec::new(),
            notes: Vec::new(),
            figures: Vec::new(),
            tables: Vec::new(),
        }
    }

    /// The first in a full run, and the second in a quick one.
    pub fn size<V>(&self, full: V, quick: V) -> V {
        if self.quick { quick } else { full }
    }

    pub fn add(&mut self, claim: Claim) {
        self.claims.push(Claim { experiment: self.name.clone(), ..claim });
    }

    pub fn note(&mut self, note: &str) {
        self.notes.push(note.into());
    }

    pub fn figure<D: Into<Drawing>>(
        &mut self,
        name: &str,
        caption: &str,
        drawings: impl IntoIterator<Item = D>,
    ) {
        let drawings = drawings.into_iter().map(Into::into).collect();
        self.figures.push(Figure { name: name.into(), caption: caption.into(), drawings });
    }

    pub fn table(
        &mut self,
        name: &str,
        title: &str,
        header: Vec<String>,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) {
        let rows = std::iter::once(header).chain(rows).collect();
        self.tables.push(Table { name: name.into(), title: title.into(), rows });
    }
}

/// Runs `count` trials on threads.
pub fn trials<R: Send>(
    count: usize,
    trial: &(dyn Fn(usize) -> Result<R> + Sync),
) -> Result<Vec<R>> {
    varda_core::internal::spread((0..count).collect(), true, trial).into_iter().collect()
}

pub fn is_single<T: Real>() -> bool {
    size_of::<T>() == 4
}

pub fn costs(history: &[Iteration]) -> Vec<f64> {
    history.iter().map(|iteration| iteration.cost).collect()
}

pub fn rms_gap<T: Real>(a: &[T], b: &[T]) -> f64 {
    vector::norm(&vector::difference(a, b)).as_f64() / (a.len() as f64).sqrt()
}

/// The lowest and the highest. A NaN makes them infinite, so that no criterion passes on it.
pub fn range(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let mut lowest = f64::INFINITY;
    let mut highest = f64::NEG_INFINITY;
    for value in values {
        if value.is_nan() {
            return (f64::NEG_INFINITY, f64::INFINITY);
        }
        lowest = lowest.min(value);
        highest = highest.max(value);
    }
    (lowest, highest)
}

/// Observations of `truth` through `operator`, with independent errors.
pub fn observe<T: Real>(
    operator: &dyn Operator<T>,
    truth: &[T],
    sd: f64,
    seed: Seed,
) -> Result<Gaussian<T>> {
    let mut clean = vec![T::zero(); operator.shape().outputs];
    operator.apply(truth, &mut clean)?;
    let errors = Gaussian::isotropic(clean, T::of(sd))?;
    errors.with_mean(errors.sample(1, seed).into_vec())
}

/// A twin problem: noisy observations of `truth`, and a prior.
pub fn twin<T: Real, G: Operator<T>>(
    operator: G,
    truth: &[T],
    sd: f64,
    prior: Gaussian<T>,
    seed: Seed,
) -> Result<Problem<T, G>> {
    let observations = observe(&operator, truth, sd, seed)?;
    Problem::new(operator, observations)?.with_prior(prior)
}
