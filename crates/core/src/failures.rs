use crate::internal::vector;
use crate::{Error, ErrorKind, Real, Result};

/// The members of a block whose runs failed, each with its reason. Their outputs mean nothing.
#[derive(Clone, Debug, Default)]
pub struct Failures {
    /// In the order of the members.
    failed: Vec<Failure>,
}

#[derive(Clone, Debug)]
struct Failure {
    member: usize,
    reason: Error,
}

impl Failures {
    /// Sorts one outcome a member. An error of any kind but [`ErrorKind::Run`] is passed on.
    pub fn from_outcomes(outcomes: impl IntoIterator<Item = Result<()>>) -> Result<Self> {
        let mut failed = Vec::new();
        for (member, outcome) in outcomes.into_iter().enumerate() {
            match outcome {
                Ok(()) => {}
                Err(reason) if reason.kind() == ErrorKind::Run => {
                    failed.push(Failure { member, reason })
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Self { failed })
    }

    /// The number of failed members.
    pub fn len(&self) -> usize {
        self.failed.len()
    }

    /// Whether every member ran.
    pub fn is_empty(&self) -> bool {
        self.failed.is_empty()
    }

    /// Why `member` failed, if it did.
    pub fn reason(&self, member: usize) -> Option<&Error> {
        let index = self.failed.binary_search_by_key(&member, |failure| failure.member).ok()?;
        Some(&self.failed[index].reason)
    }

    /// The first failure as an error, for callers that need every run.
    pub fn into_result(self) -> Result<()> {
        match self.failed.into_iter().next() {
            Some(first) => Err(first.reason),
            None => Ok(()),
        }
    }

    /// An error that shows one failure, if fewer than `least` of `members` ran.
    #[doc(hidden)]
    pub fn require_survivors(&self, members: usize, least: usize) -> Result<()> {
        match self.failed.first() {
            Some(Failure { reason, .. }) if members < least + self.len() => Err(Error::numerical(
                format!("{} of {members} runs failed: {}", self.len(), reason.cause()),
                reason.remedy(),
            )),
            _ => Ok(()),
        }
    }

    /// The failed members and their reasons, in order.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Error)> {
        self.failed.iter().map(|failure| (failure.member, &failure.reason))
    }
}

/// A run counts as failed if it gave NaN or infinity.
pub fn finite_run<T: Real>(y: &[T]) -> Result<()> {
    if vector::all_finite(y) { Ok(()) } else { Err(Error::run("the model gave NaN or infinity")) }
}
