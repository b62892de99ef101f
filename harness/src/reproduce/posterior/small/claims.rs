//! The verdicts on Tables 1-3 and Figures 8-9.

use super::trials::*;
use crate::reproduce::claim::Claim;
use crate::reproduce::posterior::score::Score;

/// A row of the paper's Tables 1-3.
pub struct Printed {
    name: &'static str,
    correlation: f64,
    error: f64,
}

const PRINTED: [Printed; 12] = [
    Printed { name: MONTE_CARLO, correlation: 0.96, error: 0.10 },
    Printed { name: FEW, correlation: 0.88, error: 0.70 },
    Printed { name: MANY, correlation: 0.99, error: 0.08 },
    Printed { name: INIT_O, correlation: -0.07, error: 0.79 },
    Printed { name: INIT_B, correlation: 0.53, error: 1.39 },
    Printed { name: FILTERED, correlation: 0.53, error: 1.22 },
    Printed { name: LC_DIAG, correlation: -0.23, error: 0.86 },
    Printed { name: LAST, correlation: 0.85, error: 0.47 },
    Printed { name: LAST_SCALAR, correlation: -0.06, error: 0.61 },
    Printed { name: CYCLED, correlation: 0.81, error: 0.27 },
    Printed { name: CYCLED_SCALAR, correlation: 0.59, error: 0.35 },
    Printed { name: HYBRID, correlation: 0.94, error: 0.19 },
];

const EARLIER: [&str; 4] = [INIT_O, LC_DIAG, INIT_B, FILTERED];

impl Printed {
    pub fn of(name: &str) -> Option<&'static Self> {
        PRINTED.iter().find(|row| row.name == name)
    }

    pub fn words(&self) -> String {
        format!("{:.2} / {:.2}", self.correlation, self.error).replace('-', "−")
    }

    /// The paper has one problem, so it should look like one of ours. It rounds to 0.01.
    fn is_within_scatter(&self, trials: &Trials) -> bool {
        let scores = trials.scores(self.name);
        let centre = Score::median(&scores);
        let sd = Score::sd(&scores);
        (self.correlation - centre.correlation).abs() <= 2.0 * sd.correlation + 0.005
            && (self.error - centre.rms).abs() <= 2.0 * sd.rms + 0.005
    }

    /// A few odd problems can make the scatter wide, so the medians must also lie near.
    fn is_near(&self, score: Score) -> bool {
        let allowed = if self.correlation > 0.5 { 0.06 } else { 0.2 };
        (score.correlation - self.correlation).abs() <= allowed
            && (score.rms / self.error - 1.0).abs() <= 0.25
    }
}

/// What the paper says in words about some rows of its tables, and the test of that.
struct Statement<'a> {
    claim: &'a str,
    rows: &'a [&'a str],
    criterion: &'a str,
    holds: bool,
}

impl Statement<'_> {
    /// It is reproduced if the words hold and the numbers match, and qualitative on words alone.
    fn judge(&self, trials: &Trials) -> Claim {
        let mut stated = Vec::new();
        let mut measured = Vec::new();
        let first = self.rows[0];
        let mut matches = Printed::of(first).is_some_and(|row| row.is_near(trials.score(first)));
        for row in self.rows.iter().filter_map(|name| Printed::of(name)) {
            let score = trials.score(row.name);
            let sd = Score::sd(&trials.scores(row.name));
            stated.push(row.words());
            measured.push(format!(
                "{:.2} ± {:.2} / {:.2} ± {:.2}, bias {:+.2}",
                score.correlation, sd.correlation, score.rms, sd.rms, score.bias
            ));
            matches &= row.is_within_scatter(trials);
        }

        let criterion = format!("{}; the paper's numbers match", self.criterion);
        Claim::paper(self.claim, &stated.join("; from the scalar, "))
            .measured(measured.join("; from the scalar, "))
            .reproduced_if(&criterion, self.holds && matches)
            .qualitative_if("that without the numbers", self.holds)
            .because("the numbers depend on the made-up problem and on the minimiser")
    }
}

pub fn all(trials: &Trials) -> Vec<Claim> {
    let mut claims = stochastic(trials);
    claims.extend(earlier_diagonals(trials));
    claims.extend(new_diagonals(trials));
    claims.extend([far_correlations(trials), spectra(trials)]);
    claims
}

/// Table 1.
fn stochastic(trials: &Trials) -> Vec<Claim> {
    let monte_carlo = trials.score(MONTE_CARLO);
    let few = trials.score(FEW);
    let statements = [
        Statement {
            claim: "Monte-Carlo, 50 is close",
            rows: &[MONTE_CARLO],
            criterion: "an error of 0.09 to 0.11",
            holds: (0.09..=0.11).contains(&monte_carlo.rms),
        },
        Statement {
            claim: "gradients, 50 is too high",
            rows: &[FEW],
            criterion: "a bias within a quarter of +0.5",
            holds: (0.375..=0.625).contains(&few.bias),
        },
        Statement {
            claim: "gradients, 500 is close",
            rows: &[MANY],
            criterion: "an error under 0.10",
            holds: trials.score(MANY).rms < 0.1,
        },
    ];
    statements.iter().map(|statement| statement.judge(trials)).collect()
}

/// Table 2.
fn earlier_diagonals(trials: &Trials) -> Vec<Claim> {
    let is_too_low = |name| {
        let score = trials.score(name);
        score.bias < -0.5 && score.slope.abs() < 0.2
    };
    let sees_a_little = |name| {
        let score = trials.score(name);
        score.bias > 0.5 && (0.3..0.75).contains(&score.correlation)
    };
    let too_low = "under half the exact sds, with a slope within 0.2 of 0";
    let statements = [
        Statement {
            claim: "INIT_O is too low",
            rows: &[INIT_O],
            criterion: too_low,
            holds: is_too_low(INIT_O),
        },
        Statement {
            claim: "LC_DIAG is too low",
            rows: &[LC_DIAG],
            criterion: too_low,
            holds: is_too_low(LC_DIAG),
        },
        Statement {
            claim: "INIT_B is too high",
            rows: &[INIT_B],
            criterion: "a bias over +0.5, and a correlation of 0.3 to 0.75",
            holds: sees_a_little(INIT_B),
        },
        Statement {
            claim: "GL_DIAG, filtered is too high",
            rows: &[FILTERED],
            criterion: "as INIT_B, with a smaller error",
            holds: sees_a_little(FILTERED) && trials.score(FILTERED).rms < trials.score(INIT_B).rms,
        },
    ];
    statements.iter().map(|statement| statement.judge(trials)).collect()
}

/// Table 3.
fn new_diagonals(trials: &Trials) -> Vec<Claim> {
    let error = |name| trials.score(name).rms;
    let correlation = |name| trials.score(name).correlation;
    let beats = |name, rivals: &[&'static str]| {
        let beaten = |&rival: &&'static str| {
            error(name) < error(rival) && correlation(name) > correlation(rival)
        };
        rivals.iter().all(beaten)
    };
    let start_matters = |prior, scalar| (correlation(prior) - correlation(scalar)).abs();

    let statements = [
        Statement {
            claim: "LAST_DIAG beats the earlier diagonals",
            rows: &[LAST, LAST_SCALAR],
            criterion: "a higher correlation than all four, and from each start a smaller error \
                        than those that share it",
            holds: beats(LAST, &[INIT_B, FILTERED])
                && EARLIER.iter().all(|&rival| correlation(LAST) > correlation(rival))
                && error(LAST_SCALAR) < error(INIT_O).min(error(LC_DIAG)),
        },
        Statement {
            claim: "LAST_DIAG_CYC is better still",
            rows: &[CYCLED, CYCLED_SCALAR],
            criterion: "a smaller error from both starts, whose gap in correlation is halved",
            holds: error(CYCLED) < error(LAST)
                && error(CYCLED_SCALAR) < error(LAST_SCALAR)
                && start_matters(CYCLED, CYCLED_SCALAR) < 0.5 * start_matters(LAST, LAST_SCALAR),
        },
        Statement {
            claim: "BFGS_HYBRID is the best of BFGS",
            rows: &[HYBRID],
            criterion: "a higher correlation and a smaller error than all 8 of its rivals",
            holds: beats(HYBRID, &EARLIER)
                && beats(HYBRID, &[LAST, LAST_SCALAR, CYCLED, CYCLED_SCALAR]),
        },
    ];
    statements.iter().map(|statement| statement.judge(trials)).collect()
}

/// Figure 8.
fn far_correlations(trials: &Trials) -> Claim {
    let [last, cycled, hybrid, monte_carlo] =
        [LAST, CYCLED, HYBRID, MONTE_CARLO].map(|name| trials.miss(name, Miss::far));
    let pooling_adds = cycled < hybrid && hybrid < monte_carlo;

    Claim::paper(
        "cycling removes spurious far correlations, and pooling brings some back",
        "LAST_DIAG_CYC removes LAST_DIAG's; BFGS_HYBRID adds some, but less than Monte-Carlo's",
    )
    .measured(format!(
        "mean errors at 15 to 29 cells: LAST_DIAG {last:.4}, LAST_DIAG_CYC {cycled:.4}, \
         BFGS_HYBRID {hybrid:.4}, Monte-Carlo {monte_carlo:.4}"
    ))
    .reproduced_if(
        "cycling at least halves the error; BFGS_HYBRID lies between that and Monte-Carlo",
        cycled < 0.5 * last && pooling_adds,
    )
    .qualitative_if("that order", cycled < last && pooling_adds)
    .differs_if("every BFGS error under Monte-Carlo's", last.max(cycled).max(hybrid) < monte_carlo)
    .because("the cycles change only the diagonal, so the pairs' own far terms remain")
}

/// Figure 9.
fn spectra(trials: &Trials) -> Claim {
    let names = [MANY, HYBRID, CYCLED, MONTE_CARLO];
    let [gradients, hybrid, cycled, monte_carlo] = names.map(|name| trials.miss(name, Miss::norm));
    let [others @ .., noisiest] = names.map(|name| trials.miss(name, |miss| miss.spectrum[0]));
    let noise_shows = others.iter().all(|&largest| largest < noisiest);

    Claim::paper(
        "gradients and BFGS_HYBRID miss the least of the whole covariance",
        "they beat LAST_DIAG_CYC and Monte-Carlo, whose noise shows in the largest singular values",
    )
    .measured(format!(
        "norms of the error: gradients {gradients:.3}, BFGS_HYBRID {hybrid:.3}, LAST_DIAG_CYC \
         {cycled:.3}, Monte-Carlo {monte_carlo:.3}"
    ))
    .reproduced_if(
        "both have smaller norms than both others, and Monte-Carlo has the largest singular value",
        gradients.max(hybrid) < cycled.min(monte_carlo) && noise_shows,
    )
    .qualitative_if("both beat Monte-Carlo", gradients.max(hybrid) < monte_carlo)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reproduce::claim::Verdict;
    use crate::reproduce::posterior::inversion::PRIOR_SD;
    use varda_core::Seed;

    fn assert_none_is_met(trials: &Trials) {
        for claim in all(trials) {
            assert_eq!(claim.verdict, Verdict::Failed, "{}", claim.claim);
        }
    }

    #[test]
    fn no_criterion_is_met_by_the_prior_or_by_one_wrong_method_in_every_role() {
        let each = (0..2).map(|seed| Trial::new::<f64>(Seed::new(seed)).unwrap()).collect();
        let real = Trials { each };

        // The roles all get the same far correlations and spectrum, so none is ranked.
        let mut prior = real.clone();
        for trial in &mut prior.each {
            let same = trial.misses[MONTE_CARLO].clone();
            for miss in trial.misses.values_mut() {
                *miss = same.clone();
            }
            for sds in trial.sds.values_mut() {
                sds.fill(PRIOR_SD);
            }
        }
        assert_none_is_met(&prior);

        let mut wrong = prior;
        for (trial, real) in wrong.each.iter_mut().zip(&real.each) {
            for sds in trial.sds.values_mut() {
                sds.clone_from(&real.sds[CYCLED]);
            }
        }
        assert_none_is_met(&wrong);
    }
}
