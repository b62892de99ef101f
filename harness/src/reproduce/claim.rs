//! A claim, where it comes from, and the verdict on it.

use serde::Serialize;

/// Who makes a claim.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    /// A result that one of the sources prints.
    Paper,
    /// A published score from elsewhere.
    Benchmark,
    /// A result of varda's own.
    Own,
}

impl Origin {
    pub const ALL: [Self; 3] = [Self::Paper, Self::Benchmark, Self::Own];

    pub fn word(self) -> &'static str {
        match self {
            Self::Paper => "paper",
            Self::Benchmark => "benchmark",
            Self::Own => "own",
        }
    }
}

/// The verdicts, from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// The statement holds as printed, with the method as printed.
    Reproduced,
    /// Its direction or ranking holds, but its size does not, or only with a changed method.
    Qualitative,
    /// It does not hold.
    Differs,
    /// varda is broken: the value has left the range that it is known to have.
    Failed,
}

impl Verdict {
    pub const ALL: [Self; 4] = [Self::Reproduced, Self::Qualitative, Self::Differs, Self::Failed];

    pub fn word(self) -> &'static str {
        match self {
            Self::Reproduced => "reproduced",
            Self::Qualitative => "qualitative",
            Self::Differs => "differs",
            Self::Failed => "failed",
        }
    }
}

/// A row of claims.json. It has failed until one of its criteria is met, and the first that is met
/// gives the verdict.
#[derive(Clone, Debug, Serialize)]
pub struct Claim {
    pub experiment: String,
    pub claim: String,
    /// What the source states, and nothing else.
    pub paper: String,
    pub measured: String,
    pub criterion: String,
    pub verdict: Verdict,
    pub origin: Origin,
}

impl Claim {
    fn new(origin: Origin, claim: &str, stated: &str) -> Self {
        Self {
            experiment: String::new(),
            claim: claim.into(),
            paper: stated.into(),
            measured: String::new(),
            criterion: String::new(),
            verdict: Verdict::Failed,
            origin,
        }
    }

    /// A result that a source prints, with what it states.
    pub fn paper(claim: &str, stated: &str) -> Self {
        Self::new(Origin::Paper, claim, stated)
    }

    /// A score that is published elsewhere.
    pub fn benchmark(claim: &str, published: &str) -> Self {
        Self::new(Origin::Benchmark, claim, published)
    }

    /// A result that no source prints.
    pub fn own(claim: &str) -> Self {
        Self::new(Origin::Own, claim, "")
    }

    pub fn measured(self, measured: impl Into<String>) -> Self {
        Self { measured: measured.into(), ..self }
    }

    /// The test of the statement itself.
    pub fn reproduced_if(self, criterion: &str, holds: bool) -> Self {
        self.judge(Verdict::Reproduced, criterion, holds)
    }

    /// The test of its direction or ranking, or of the statement with a changed method.
    pub fn qualitative_if(self, criterion: &str, holds: bool) -> Self {
        self.judge(Verdict::Qualitative, &format!("; in kind: {criterion}"), holds)
    }

    /// The range that the value is known to have where the statement does not hold.
    pub fn differs_if(self, known_range: &str, holds: bool) -> Self {
        self.judge(Verdict::Differs, &format!("; known range: {known_range}"), holds)
    }

    /// Why the claim falls short and what was tried. It is shown only if it does fall short.
    pub fn because(mut self, reason: &str) -> Self {
        if matches!(self.verdict, Verdict::Qualitative | Verdict::Differs) {
            self.measured += &format!(" ({reason})");
        }
        self
    }

    fn judge(mut self, verdict: Verdict, criterion: &str, holds: bool) -> Self {
        if self.verdict == Verdict::Failed {
            self.criterion += criterion;
            if holds {
                self.verdict = verdict;
            }
        }
        self
    }
}

/// A row for each origin that has claims, with the number of each verdict, under a header.
pub fn tally(claims: &[&Claim]) -> Vec<Vec<String>> {
    let header = std::iter::once("origin").chain(Verdict::ALL.map(Verdict::word));
    let mut rows = vec![header.map(String::from).collect()];
    for origin in Origin::ALL {
        let own: Vec<_> = claims.iter().filter(|claim| claim.origin == origin).collect();
        if own.is_empty() {
            continue;
        }
        let count = |verdict| own.iter().filter(|claim| claim.verdict == verdict).count();
        let counts = Verdict::ALL.map(|verdict| count(verdict).to_string());
        rows.push(std::iter::once(origin.word().into()).chain(counts).collect());
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A fall that is stated as 3 orders, and is known to be at least 1.
    fn fall(orders: f64) -> Claim {
        Claim::paper("the cost falls", "by 3 orders")
            .measured(orders.to_string())
            .reproduced_if("3 or more", orders >= 3.0)
            .qualitative_if("2 or more", orders >= 2.0)
            .differs_if("1 or more", orders >= 1.0)
            .because("a jump")
    }

    #[test]
    fn the_first_criterion_that_is_met_gives_the_verdict() {
        assert_eq!([3.0, 2.0, 1.0, f64::NAN].map(|orders| fall(orders).verdict), Verdict::ALL);
        assert_eq!(fall(3.0).measured, "3");
        assert_eq!(fall(2.0).measured, "2 (a jump)");
        assert_eq!(fall(2.0).criterion, "3 or more; in kind: 2 or more");
    }

    #[test]
    fn each_origin_has_its_own_tally() {
        let own = Claim::own("it runs").reproduced_if("no error", true);
        let rows = tally(&[&fall(2.0), &own, &fall(2.5), &fall(0.0)]);
        assert_eq!(rows[1..], [["paper", "0", "2", "0", "1"], ["own", "1", "0", "0", "0"]]);
    }
}
