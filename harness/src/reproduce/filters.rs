//! The standard filters on the set-ups of Sakov and Oke (2008) and of Sakov, Oliver and Bertino (2012).

use super::experiment::{Experiment, rms_gap, trials};
use varda_core::internal::rounded;
use varda_core::internal::stats::{mean, median};
use varda_core::internal::vector::cast;
use varda_core::{
    AdjointModel, Filter, Gaussian, Identity, Matrix, Position, Real, Result, Schedule, Seed,
    Window,
};
use varda_covariance::{ModifiedCholesky, Neighbourhood};
use varda_ensemble::{
    CholeskyEnKf, Cycle, Cycling, EnKf, IEnKs, Inflation, Letkf, Mlef, ModeFilter, ParticleFilter,
    Scheme, Scores, Twin,
};
use varda_linalg::{BlockDiagonal, Dense, Geometry, internal::times_transpose};
use varda_models::{Lorenz63, Lorenz96};
use varda_optim::{LocalSearch, Proposal, Stopping};
use varda_report::internal::Chart;
use varda_report::row;
use varda_variational::{CycledFourDVar, CycledThreeDVar};

const CYCLES: usize = 5000;
const BURN_IN: usize = 400;

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Climatology,
    ThreeDVar,
    FourDVar,
    Sliding,
    Global(Scheme),
    Letkf,
    IEnKs,
    Particle,
    Mlef,
    Cholesky,
    Tabu,
}

/// A row of the table. `steps` lie between observations, and 25 means Lorenz-63.
#[derive(Clone, Copy)]
struct Setup {
    name: &'static str,
    method: Method,
    members: usize,
    inflation: f64,
    steps: usize,
    published: Option<f64>,
    quick: bool,
}

const fn setup(
    name: &'static str,
    method: Method,
    members: usize,
    inflation: f64,
    steps: usize,
    published: f64,
    quick: bool,
) -> Setup {
    Setup {
        name,
        method,
        members,
        inflation,
        steps,
        published: if published > 0.0 { Some(published) } else { None },
        quick,
    }
}

#[rustfmt::skip]
const SETUPS: [Setup; 17] = [
    setup("climatology", Method::Climatology, 1, 1.0, 1, 3.6, true),
    setup("3D-Var", Method::ThreeDVar, 1, 1.0, 1, 0.41, true),
    setup("stochastic EnKF", Method::Global(Scheme::Stochastic), 40, 1.06, 1, 0.22, true),
    setup("DEnKF", Method::Global(Scheme::Deterministic), 40, 1.01, 1, 0.18, false),
    setup("ETKF", Method::Global(Scheme::Transform), 24, 1.013, 1, 0.18, false),
    setup("serial EAKF", Method::Global(Scheme::Serial), 28, 1.02, 1, 0.18, false),
    setup("EnKF-N", Method::Global(Scheme::FiniteSize), 24, 1.0, 1, 0.21, false),
    setup("LETKF", Method::Letkf, 7, 1.04, 1, 0.22, true),
    setup("IEnKS, observed every 12 steps", Method::IEnKs, 25, 1.2, 12, 0.46, false),
    setup("4D-Var, observed every 4 steps", Method::FourDVar, 1, 1.0, 4, 0.37, false),
    setup("4D-Var with a sliding window", Method::Sliding, 1, 1.0, 4, 0.37, false),
    setup("MLEF", Method::Mlef, 25, 1.02, 1, 0.0, false),
    setup("EnKF-MC", Method::Cholesky, 40, 1.04, 1, 0.0, false),
    setup("TS-MGA", Method::Tabu, 40, 1.2, 1, 0.0, false),
    setup("ETKF", Method::Global(Scheme::Transform), 10, 1.02, 25, 0.60, true),
    setup("IEnKS", Method::IEnKs, 10, 1.02, 25, 0.31, false),
    setup("particle filter", Method::Particle, 800, 1.0, 25, 0.28, false),
];

/// 0.02 times the covariance of a long run.
fn background<T: Real>(climate: &Matrix<T>) -> Result<Gaussian<T>> {
    let (centre, scale) = (climate.view().mean(), T::of((0.02 / climate.cols() as f64).sqrt()));
    let root = Matrix::from_fn(climate.rows(), climate.cols(), |row, col| {
        (climate[(row, col)] - centre[row]) * scale
    });
    Gaussian::new(centre, Dense::new(times_transpose(root.view(), root.view()).view())?)
}

/// 4D-Var over one window after another: 3D-Var at each window's start, with the window as its operator.
fn in_windows<T: Real>(
    model: &dyn AdjointModel<T>,
    twin: &Twin<T, Identity>,
    background: Gaussian<T>,
    mut state: Matrix<T>,
) -> Result<f64> {
    let interval = twin.cycles()[0].time();
    let window = Window::new(model, Schedule::every(interval, 4)?, Identity::new(state.rows()))?;
    let cycle = |(index, cycles): (usize, &[Cycle<T, Identity>])| {
        let observations = BlockDiagonal::join(
            cycles.iter().filter_map(|cycle| Some(cycle.observed()?.1.clone())).collect(),
        )?;
        Ok(Cycle::new(4.0 * interval * index as f64, &window, observations))
    };
    let (cycles, mut errors) =
        (twin.cycles().chunks(4).enumerate().map(cycle).collect::<Result<Vec<_>>>()?, Vec::new());
    Cycling::default().run(
        model,
        &mut CycledThreeDVar::new(background),
        state.view_mut(),
        &cycles,
        |step| {
            // The forecast to this window's start is the last one's analysis at its end.
            errors.extend((4 * step.index > BURN_IN).then(|| {
                rms_gap(step.forecast.as_slice(), twin.truth().column(4 * step.index - 1))
            }));
            Ok(std::ops::ControlFlow::Continue(()))
        },
    )?;
    Ok(mean(&errors))
}

impl Setup {
    fn model(&self) -> &'static str {
        if self.steps == 25 { "Lorenz-63" } else { "Lorenz-96" }
    }

    /// The time-mean error, and the other scores if the method has an ensemble.
    fn run<T: Real>(&self, seed: Seed) -> Result<(f64, Scores)> {
        let (model, dt, start, variance, first): (Box<dyn AdjointModel<T>>, _, Vec<T>, f64, f64) =
            match self.steps {
                25 => {
                    (Box::new(Lorenz63::default()), 0.01, cast(&[1.509, -1.531, 25.46]), 2.0, 2.0)
                }
                _ => (
                    Box::new(Lorenz96::new(40)?.with_time_step(0.05)?),
                    0.05,
                    Lorenz96::new(40)?.spun_up(seed.split(0))?,
                    1.0,
                    0.001,
                ),
            };
        let (model, size, noise) = (&*model, start.len(), seed.split(1));
        let errors = Gaussian::isotropic(vec![T::zero(); size], T::of(variance.sqrt()))?;
        let twin = Twin::new(
            model,
            &start,
            &Schedule::every(dt * self.steps as f64, CYCLES + BURN_IN)?,
            seed.split(2),
            |_| Ok(Some((Identity::new(size), errors.clone()))),
        )?;
        let mut ensemble =
            Gaussian::isotropic(start, T::of(first.sqrt()))?.sample(self.members, seed.split(3));
        let (climate, estimator) = (
            || background(&twin.truth().to_matrix()),
            ModifiedCholesky::new(Neighbourhood::Ring(4)),
        );
        let mut filter: Box<dyn Filter<T, Identity>> = match self.method {
            Method::Climatology => {
                let centre = twin.truth().mean();
                return Ok((
                    mean(
                        &twin
                            .truth()
                            .columns()
                            .map(|truth| rms_gap(truth, &centre))
                            .collect::<Vec<_>>(),
                    ),
                    Scores::default(),
                ));
            }
            Method::ThreeDVar => Box::new(CycledThreeDVar::new(climate()?)),
            Method::FourDVar => {
                return Ok((in_windows(model, &twin, climate()?, ensemble)?, Scores::default()));
            }
            Method::Sliding => Box::new(CycledFourDVar::new(
                model,
                Gaussian::isotropic(vec![T::zero(); size], T::of(0.02f64.sqrt()))?,
                4,
            )),
            Method::Global(scheme) => Box::new(
                EnKf::new(scheme)
                    .with_rotations(![Scheme::Stochastic, Scheme::Deterministic].contains(&scheme))
                    .with_seed(noise),
            ),
            Method::Letkf => Box::new(
                Letkf::new(Geometry::Ring(40.0), Position::along_line(40), 14.6)?
                    .with_rotations(true)
                    .with_seed(noise),
            ),
            Method::IEnKs => Box::new(IEnKs::new(model).with_rotations(true).with_seed(noise)),
            Method::Particle => Box::new(ParticleFilter::default().with_seed(noise)),
            Method::Mlef => Box::new(Mlef::default().with_stopping(Stopping::after(1))),
            Method::Cholesky => Box::new(CholeskyEnKf::stochastic(estimator).with_seed(noise)),
            Method::Tabu => Box::new(
                ModeFilter::new(
                    estimator,
                    LocalSearch::tabu(Proposal::MultipleGradients(10))
                        .with_stopping(Stopping::after(15)),
                )
                .with_seed(noise),
            ),
        };
        // A run that blows up counts as infinitely wrong.
        let scores = twin
            .score(
                &Cycling::default().with_inflation(Inflation::Multiplicative(self.inflation)),
                model,
                &mut *filter,
                ensemble.view_mut(),
                BURN_IN,
            )
            .unwrap_or_default();
        Ok((scores.rmse().unwrap_or(f64::INFINITY), scores))
    }
}

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note("Lorenz-96 has 40 variables, steps of 0.05, and all observed with variance 1. Lorenz-63 has steps of 0.01, and all observed every 25 with variance 2. The published values are those that DAPPER lists for these set-ups.");
    experiment.note("Each value is the median of 5 runs of 5,000 cycles, after 400 of burn-in. The inflation multiplies the analysis anomalies. The square-root filters mix their members by random rotations. The quick run has only some rows.");
    experiment.note("For 3D-Var and 4D-Var, B is 0.02 times the climate's covariance. 4D-Var fits one window of 4 observation times after another, and is scored at each window's end. The sliding form moves that window by one time and fits the newest observation alone; it needs a smaller B, 0.02 times the identity.");
    let (seed, quick, mut rows, mut histograms) =
        (experiment.seed, experiment.quick, Vec::new(), Vec::new());
    let setups: Vec<&Setup> = SETUPS.iter().filter(|setup| setup.quick || !quick).collect();
    let all = trials(5 * setups.len(), &|k| setups[k / 5].run::<T>(seed.split(k % 5)))?;
    for (setup, runs) in setups.into_iter().zip(all.chunks(5)) {
        let (error, name) =
            (median(runs.iter().map(|run| run.0)), format!("{}: {}", setup.model(), setup.name));
        if let Some(published) = setup.published {
            experiment.claim(
                &format!("{name} reaches its published error"),
                &format!("{published:.2}"),
                &format!("{error:.3}"),
                "at most 10% above",
                error <= 1.1 * published,
            );
        }
        let has_spread =
            setup.members > 1 && ![Method::Mlef, Method::Particle].contains(&setup.method);
        let score = |part: fn(&Scores) -> Option<f64>| {
            rounded(median(runs.iter().filter_map(|run| part(&run.1)).filter(|_| has_spread)), 3)
        };
        let settings = row![
            setup.model(),
            setup.name,
            setup.members,
            setup.inflation,
            rounded(setup.published.unwrap_or(f64::NAN), 2),
            rounded(error, 3)
        ];
        rows.push(
            [
                settings,
                [
                    Scores::spread,
                    Scores::crps,
                    Scores::innovation_chi_square,
                    Scores::desroziers_sd,
                ]
                .map(score)
                .to_vec(),
            ]
            .concat(),
        );
        if [Method::Letkf, Method::Global(Scheme::Stochastic)].contains(&setup.method) {
            let (counts, errors) = (runs[0].1.rank_histogram(), runs[0].1.errors());
            let even = counts.iter().sum::<usize>() as f64 / counts.len() as f64;
            histograms.push(Chart::new(&name, "cycle", "RMS error").steps(
                "error",
                BURN_IN + 1,
                errors.iter().copied().take(500),
            ));
            histograms.push(
                Chart::new(
                    "Its rank histogram",
                    "members below the truth",
                    "share, over an even one",
                )
                .steps("ranks", 0, counts.iter().map(|&count| count as f64 / even))
                .dashed("even", [(0.0, 1.0), (counts.len() as f64 - 1.0, 1.0)]),
            );
        }
    }
    experiment.table(
        "scores",
        "All scores",
        row![
            "model",
            "method",
            "members",
            "inflation",
            "published RMSE",
            "RMSE",
            "spread",
            "CRPS",
            "innovation χ²",
            "Desroziers sd"
        ],
        rows,
    );
    experiment.figure(
        "ranks",
        "The error over some cycles, and where the truth falls among the members.",
        histograms,
    );
    Ok(())
}
