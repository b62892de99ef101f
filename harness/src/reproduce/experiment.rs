//! What an experiment hands in: claims, figures, tables and notes.

use super::claim::{Claim, Verdict};
use varda_core::internal::vector;
use varda_core::{Gaussian, Iteration, Operator, Problem, Real, Result, Seed};
use varda_report::internal::Drawing;

pub struct Experiment {
    pub name: String,
    pub quick: bool,
    pub seed: Seed,
    pub claims: Vec<Claim>,
    /// The settings that the paper leaves open, and the departures from it.
    pub notes: Vec<String>,
    /// Each with the name of its CSV file, and its caption.
    pub figures: Vec<(String, String, Vec<Drawing>)>,
    pub tables: Vec<(String, String, Vec<Vec<String>>)>,
}

impl Experiment {
    pub fn new(name: String, quick: bool, seed: u64) -> Self {
        Self {
            name,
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

    pub fn claim(
        &mut self,
        claim: &str,
        paper: &str,
        measured: &str,
        criterion: &str,
        holds: bool,
    ) {
        self.add(Claim::paper(claim, paper).measured(measured).reproduced_if(criterion, holds));
    }

    pub fn add(&mut self, claim: Claim) {
        self.claims.push(Claim { experiment: self.name.clone(), ..claim });
    }

    /// If the last claim failed, that is known, and this is the reason.
    pub fn may_differ(&mut self, reason: &str) {
        if let Some(claim) = self.claims.last_mut().filter(|claim| claim.verdict == Verdict::Failed)
        {
            (claim.verdict, claim.measured) =
                (Verdict::Differs, format!("{} ({reason})", claim.measured));
        }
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
        self.figures.push((
            name.into(),
            caption.into(),
            drawings.into_iter().map(Into::into).collect(),
        ));
    }

    pub fn table(
        &mut self,
        name: &str,
        title: &str,
        header: Vec<String>,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) {
        self.tables.push((
            name.into(),
            title.into(),
            std::iter::once(header).chain(rows).collect(),
        ));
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

/// The lowest and the highest.
pub fn range(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    values.into_iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| {
        if value.is_nan() {
            (f64::NEG_INFINITY, f64::INFINITY)
        } else {
            (low.min(value), high.max(value))
        }
    })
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
