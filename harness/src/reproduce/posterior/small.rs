//! The problem of 200 unknowns: Tables 1-3 and Figures 1-9.

use super::inversion::{Design, Inversion, Score, pooled, sds};
use crate::reproduce::experiment::{Experiment, trials};
use indexmap::IndexMap;
use varda_core::internal::stats::mean;
use varda_core::internal::vector::cast;
use varda_core::{Matrix, Real, Result, Seed};
use varda_covariance::{BfgsEstimator, Posterior};
use varda_linalg::internal::Eigen;
use varda_optim::DiagonalRule::{GlDiag, GlDiagCapped, InitB, InitO, LastDiag, LcDiag};
use varda_report::internal::Chart;
use varda_report::row;

pub const DESIGN: Design =
    Design { columns: 72, rows: 46, sources: Some(200), periods: 1, days: 30, soundings: 33_822 };

const EXACT: &str = "exact";
const MONTE_CARLO: &str = "Monte-Carlo, 50";
const FEW: &str = "gradients, 50";
const MANY: &str = "gradients, 500";
const FILTERED: &str = "GL_DIAG, filtered";
const LAST: &str = "LAST_DIAG";
const CYCLED: &str = "LAST_DIAG_CYC";
const HYBRID: &str = "BFGS_HYBRID";
const LAST_SCALAR: &str = "LAST_DIAG from the Oren-Spedicato scalar";
const CYCLED_SCALAR: &str = "LAST_DIAG_CYC from the Oren-Spedicato scalar";

/// Each estimator, with the paper's correlation and error.
#[rustfmt::skip]
const PUBLISHED: [(&str, &str); 14] = [
    ("finite differences", ""), (MONTE_CARLO, "0.96 / 0.10"), (FEW, "0.88 / 0.70"), (MANY, "0.99 / 0.08"),
    ("INIT_O", "−0.07 / 0.79"), ("LC_DIAG", "−0.23 / 0.86"), ("INIT_B", "0.53 / 1.39"), ("GL_DIAG", ""), (FILTERED, "0.53 / 1.22"),
    (LAST, "0.85 / 0.47"), (LAST_SCALAR, "−0.06 / 0.61"), (CYCLED, "0.81 / 0.27"), (CYCLED_SCALAR, "0.59 / 0.35"), (HYBRID, "0.94 / 0.19"),
];

struct Trial<T> {
    inversion: Inversion<T>,
    posteriors: IndexMap<&'static str, Posterior<T>>,
    /// The error of LAST_DIAG after some numbers of cycles, from the prior and from the scalar.
    convergence: [Vec<(f64, f64)>; 2],
}

impl<T: Real> Trial<T> {
    fn new(seed: Seed) -> Result<Self> {
        let (inversion, exact) = DESIGN.calibrated::<T>(0.6, 1.0, seed.split(0))?;
        let (hessian, problem, truth) = (inversion.hessian()?, &inversion.problem, sds(&exact));
        let runs = trials(3, &|k| Ok(hessian.inversion(32, seed.split(1).split(k))?.1))?;
        let mut posteriors = IndexMap::from([
            (EXACT, exact),
            ("finite differences", Posterior::by_differences(problem, &[T::zero(); 200], 1.0)?),
            (MONTE_CARLO, hessian.monte_carlo(50, seed.split(2))?),
            (FEW, hessian.random_gradients(50, seed.split(3))?),
            (MANY, hessian.random_gradients(500, seed.split(4))?),
            (HYBRID, BfgsEstimator::default().posterior(&hessian, &pooled(&runs)?)?),
        ]);
        let plain = [
            ("INIT_O", InitO),
            ("LC_DIAG", LcDiag),
            ("INIT_B", InitB),
            ("GL_DIAG", GlDiag),
            (FILTERED, GlDiagCapped),
        ]
        .map(|(name, rule)| (name, BfgsEstimator::new(rule)));
        let last = |cycles, scalar| {
            BfgsEstimator::new(LastDiag)
                .with_cap(true)
                .with_cycles(cycles)
                .with_scalar_start(scalar)
        };
        for (name, estimator) in plain.into_iter().chain([
            (LAST, last(1, false)),
            (LAST_SCALAR, last(1, true)),
            (CYCLED, last(60, false)),
            (CYCLED_SCALAR, last(60, true)),
        ]) {
            posteriors.insert(name, estimator.posterior(&hessian, &runs[0])?);
        }
        let error = |cycles: usize, scalar| {
            Ok((
                cycles as f64,
                Score::new(&sds(&last(cycles, scalar).posterior(&hessian, &runs[0])?), &truth)
                    .scatter,
            ))
        };
        let [from_prior, from_scalar] = [false, true].map(|scalar| {
            [1, 2, 3, 5, 8, 12, 20, 30, 45, 60]
                .into_iter()
                .map(|cycles| error(cycles, scalar))
                .collect::<Result<Vec<_>>>()
        });
        let convergence = [from_prior?, from_scalar?];
        drop(hessian);
        Ok(Self { inversion, posteriors, convergence })
    }

    fn covariance(&self, name: &str) -> Result<Matrix<f64>> {
        Matrix::from_columns(
            &(0..200)
                .map(|k| Ok(cast(&self.posteriors[name].column(k)?)))
                .collect::<Result<Vec<Vec<f64>>>>()?,
        )
    }

    /// Each estimator's sds beside the exact ones, which are sorted.
    fn profiles(&self, names: &[&str]) -> Vec<Chart> {
        let (exact, mut order) = (sds(&self.posteriors[EXACT]), (0..200).collect::<Vec<usize>>());
        order.sort_by(|&a, &b| exact[a].total_cmp(&exact[b]));
        let sorted = |sds: Vec<f64>| (1..).map(f64::from).zip(order.iter().map(move |&k| sds[k]));
        names
            .iter()
            .map(|name| {
                Chart::new(name, "unknown, by its exact sd", "posterior sd")
                    .points("estimate", sorted(sds(&self.posteriors[name])))
                    .line(EXACT, sorted(exact.clone()))
            })
            .collect()
    }

    fn correlation_errors(&self, names: &[&str]) -> Result<Chart> {
        let (positions, exact) = (self.inversion.positions(), self.covariance(EXACT)?);
        let correlation = |matrix: &Matrix<f64>, a: usize, b: usize| {
            matrix[(a, b)] / (matrix[(a, a)] * matrix[(b, b)]).sqrt()
        };
        names.iter().try_fold(
            Chart::new(
                "The error of the correlations",
                "distance, in cells",
                "mean absolute error",
            )
            .log_y(),
            |chart, name| {
                let (estimate, mut bins) = (self.covariance(name)?, vec![Vec::new(); 30]);
                for (a, b) in (0..200).flat_map(|a| (0..a).map(move |b| (a, b))) {
                    let bin = bins.get_mut(
                        self.inversion.geometry.distance(positions[a], positions[b]).round()
                            as usize,
                    );
                    bin.into_iter().for_each(|bin| {
                        bin.push((correlation(&estimate, a, b) - correlation(&exact, a, b)).abs())
                    });
                }
                Ok(chart.steps(name, 0, bins.iter().map(|bin| mean(bin))))
            },
        )
    }

    fn spectra(&self, names: &[&str]) -> Result<Chart> {
        let exact = self.covariance(EXACT)?;
        names.iter().try_fold(
            Chart::new("What each estimate misses", "rank", "singular value").log_y(),
            |chart, name| {
                let estimate = self.covariance(name)?;
                let mut values: Vec<f64> = Eigen::new(
                    Matrix::from_fn(200, 200, |a, b| exact[(a, b)] - estimate[(a, b)]).view(),
                )?
                .values
                .into_iter()
                .map(f64::abs)
                .collect();
                values.sort_by(|a, b| b.total_cmp(a));
                Ok(chart.steps(name, 1, values))
            },
        )
    }

    fn figures(&self, experiment: &mut Experiment) -> Result<()> {
        experiment.figure(
            "fig1",
            "Figure 1. The sds from the stochastic estimators.",
            self.profiles(&[MONTE_CARLO, FEW, MANY]),
        );
        experiment.figure(
            "fig2",
            "Figure 2. Their correlations against the exact ones.",
            [self.correlation_errors(&[MONTE_CARLO, FEW, MANY])?],
        );
        experiment.figure(
            "fig3",
            "Figure 3. The sds from BFGS with the earlier diagonals.",
            self.profiles(&["INIT_O", "INIT_B", "LC_DIAG", FILTERED]),
        );
        experiment.figure(
            "fig4-5",
            "Figures 4 and 5. LAST_DIAG after 1 cycle and after 60, from two starts.",
            self.profiles(&[LAST, LAST_SCALAR, CYCLED, CYCLED_SCALAR]),
        );
        let chart = Chart::new("LAST_DIAG_CYC", "cycles", "sd of the relative error")
            .line("from the prior", self.convergence[0].clone())
            .line("from the scalar", self.convergence[1].clone());
        experiment.figure("fig6", "Figure 6. The convergence of the cycles.", [chart]);
        experiment.figure(
            "fig7",
            "Figure 7. The pairs of 3 inversions together.",
            self.profiles(&[HYBRID]),
        );
        experiment.figure(
            "fig8-9",
            "Figures 8 and 9. The correlations of the new BFGS estimators, and the spectra of the covariance's error.",
            [self.correlation_errors(&[LAST, CYCLED, HYBRID])?, self.spectra(&[MONTE_CARLO, MANY, CYCLED, HYBRID])?],
        );
        Ok(())
    }
}

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let seed = experiment.seed.split(0);
    let all = trials(experiment.size(5, 3), &|trial| Trial::<T>::new(seed.split(trial)))?;
    all[0].figures(experiment)?;
    let score = |name: &str| {
        Score::median(
            &all.iter()
                .map(|trial| {
                    Score::new(&sds(&trial.posteriors[name]), &sds(&trial.posteriors[EXACT]))
                })
                .collect::<Vec<_>>(),
        )
    };
    let tables = [
        (1, 0..4, "the stochastic estimators"),
        (2, 4..9, "BFGS with the earlier diagonals"),
        (3, 9..14, "the new BFGS estimators"),
    ];
    for (number, part, subject) in tables {
        let line = |&(name, paper): &(&str, &str)| {
            let Score { correlation, slope, bias, scatter, rms } = score(name);
            [
                row![name, paper],
                [correlation, scatter, slope, bias, rms]
                    .map(|value| format!("{value:.2}"))
                    .to_vec(),
            ]
            .concat()
        };
        let header = row![
            "estimator",
            "paper: correlation / error",
            "correlation",
            "error",
            "slope",
            "mean relative error",
            "RMS relative error"
        ];
        experiment.table(
            &format!("table{number}"),
            &format!("Table {number}: {subject}"),
            header,
            PUBLISHED[part].iter().map(line),
        );
    }
    let start_matters = |a: &str, b: &str| (score(a).correlation - score(b).correlation).abs();
    let rivals = score("INIT_B").scatter.min(score(FILTERED).scatter);
    let checks: [(_, _, _, &dyn Fn(Score) -> bool); 10] = [
        (MONTE_CARLO, "is close", "correlation at least 0.93; error 0.08 to 0.12", &|s| {
            s.correlation >= 0.93 && (0.08..=0.12).contains(&s.scatter)
        }),
        (FEW, "is too high", "biased high; error at least 0.4", &|s| {
            s.bias > 0.0 && s.scatter >= 0.4
        }),
        (MANY, "is close", "correlation at least 0.98; error at most 0.10", &|s| {
            s.correlation >= 0.98 && s.scatter <= 0.10
        }),
        ("INIT_O", "is too low", "biased low; slope under 0.2", &|s| s.bias < 0.0 && s.slope < 0.2),
        ("LC_DIAG", "is too low", "biased low; slope under 0.2", &|s| {
            s.bias < 0.0 && s.slope < 0.2
        }),
        ("INIT_B", "is too high", "biased high; correlation under 0.75", &|s| {
            s.bias > 0.0 && s.correlation < 0.75
        }),
        (FILTERED, "is too high", "biased high; correlation under 0.75", &|s| {
            s.bias > 0.0 && s.correlation < 0.75
        }),
        (
            LAST,
            "beats the earlier diagonals",
            "correlation at least 0.75; a smaller error than INIT_B and GL_DIAG",
            &|s| s.correlation >= 0.75 && s.scatter < rivals,
        ),
        (
            CYCLED,
            "is better still",
            "error at most 0.35; the start matters less than with 1 cycle",
            &|s| {
                s.scatter <= 0.35
                    && start_matters(CYCLED, CYCLED_SCALAR) < start_matters(LAST, LAST_SCALAR)
            },
        ),
        (HYBRID, "is the best of BFGS", "correlation at least 0.90; error at most 0.25", &|s| {
            s.correlation >= 0.9 && s.scatter <= 0.25
        }),
    ];
    for (name, words, criterion, holds) in checks {
        let (s, paper) =
            (score(name), PUBLISHED.iter().find(|row| row.0 == name).map_or("", |row| row.1));
        experiment.claim(
            &format!("{name} {words}"),
            paper,
            &format!(
                "{:.2} / {:.2}; slope {:.2}, bias {:+.2}, RMS {:.2}",
                s.correlation, s.scatter, s.slope, s.bias, s.rms
            ),
            criterion,
            holds(s),
        );
    }
    Ok(())
}
