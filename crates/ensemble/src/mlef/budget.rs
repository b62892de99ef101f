//! A limit of runs that holds inside line searches and retries too.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use varda_core::internal::finite_run;
use varda_core::{Error, Failures, MatrixMut, MatrixRef, Operator, Real, Result, Shape};

/// An operator that counts its runs, and refuses any batch that would pass the limit.
pub(super) struct Budget<'a, T> {
    operator: &'a dyn Operator<T>,
    limit: AtomicUsize,
    runs: AtomicUsize,
    failed: AtomicUsize,
    has_refused: AtomicBool,
}

impl<'a, T: Real> Budget<'a, T> {
    /// It starts with no limit.
    pub fn new(operator: &'a dyn Operator<T>) -> Self {
        Self {
            operator,
            limit: usize::MAX.into(),
            runs: 0.into(),
            failed: 0.into(),
            has_refused: false.into(),
        }
    }

    /// The limit counts the runs so far.
    pub fn set_limit(&self, runs: usize) {
        self.limit.store(runs, Relaxed);
    }

    /// The runs so far, and how many of them failed.
    pub fn runs(&self) -> (usize, usize) {
        (self.runs.load(Relaxed), self.failed.load(Relaxed))
    }

    /// The outcome of some work, or `None` if the limit cut it short.
    pub fn unless_spent<R>(&self, outcome: Result<R>) -> Result<Option<R>> {
        if self.has_refused.swap(false, Relaxed) { Ok(None) } else { outcome.map(Some) }
    }

    fn spend(&self, runs: usize) -> Result<()> {
        let limit = self.limit.load(Relaxed);
        let within_limit = |spent: usize| Some(spent + runs).filter(|&total| total <= limit);
        if self.runs.fetch_update(Relaxed, Relaxed, within_limit).is_err() {
            self.has_refused.store(true, Relaxed);
            return Err(Error::input("the limit of model runs was reached", "Allow more runs."));
        }
        Ok(())
    }
}

impl<T: Real> Operator<T> for Budget<'_, T> {
    fn shape(&self) -> Shape {
        self.operator.shape()
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        self.spend(1)?;
        let outcome = self.operator.apply(x, y).and_then(|()| finite_run(y));
        self.failed.fetch_add(usize::from(outcome.is_err()), Relaxed);
        outcome
    }

    fn apply_many(&self, xs: MatrixRef<T>, ys: MatrixMut<T>) -> Result<Failures> {
        self.spend(xs.cols())?;
        let failures = self.operator.apply_many(xs, ys)?;
        self.failed.fetch_add(failures.len(), Relaxed);
        Ok(failures)
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }

    fn work(&self) -> usize {
        self.operator.work()
    }
}
