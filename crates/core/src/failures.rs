use crate::internal::vector;
use crate::{Error, ErrorKind, Real, Result};

/// The members of a block whose runs failed, each with its reason. Their outputs mean nothing.
#[derive(Clone, Debug, Default)]
pub struct Failures(Vec<(usize, Error)>);

impl Failures {
    /// Sorts one outcome a member. An error of any kind but [`ErrorKind::Run`] is passed on.
    pub fn from_outcomes(outcomes: impl IntoIterator<Item = Result<()>>) -> Result<Self> {
        let failed = outcomes
            .into_iter()
            .enumerate()
            .filter_map(|(member, outcome)| Some((member, outcome.err()?)));
        let sorted = failed
            .map(|(member, e)| if e.kind() == ErrorKind::Run { Ok((member, e)) } else { Err(e) });
        sorted.collect::<Result<_>>().map(Self)
    }

    /// The number of failed members.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether every member ran.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Why `member` failed, if it did.
    pub fn reason(&self, member: usize) -> Option<&Error> {
        self.0.binary_search_by_key(&member, |failure| failure.0).ok().map(|index| &self.0[index].1)
    }

    /// The first failure as an error, for callers that need every run.
    pub fn into_result(self) -> Result<()> {
        self.0.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }

    /// An error that shows one failure, if fewer than `least` of `members` ran.
    #[doc(hidden)]
    pub fn require_survivors(&self, members: usize, least: usize) -> Result<()> {
        match self.0.first().filter(|_| members < least + self.len()) {
            Some((_, reason)) => Err(Error::numerical(
                format!("{} of {members} runs failed: {}", self.len(), reason.cause()),
                reason.remedy(),
            )),
            None => Ok(()),
        }
    }

    /// The failed members and their reasons, in order.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Error)> {
        self.0.iter().map(|(member, error)| (*member, error))
    }
}

/// A run counts as failed if it gave NaN or infinity.
pub fn finite_run<T: Real>(y: &[T]) -> Result<()> {
    if vector::all_finite(y) { Ok(()) } else { Err(Error::run("the model gave NaN or infinity")) }
}
