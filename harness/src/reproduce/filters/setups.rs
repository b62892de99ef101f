//! The rows of the table: each method with its published settings and score.

use varda_ensemble::Scheme;

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    Lorenz96,
    Lorenz63,
}

impl System {
    pub fn name(self) -> &'static str {
        match self {
            Self::Lorenz96 => "Lorenz-96",
            Self::Lorenz63 => "Lorenz-63",
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    Climatology,
    ThreeDVar,
    /// 4D-Var over one window after another.
    Windows,
    /// 4D-Var over a sliding window, with B from the climate: the published form.
    Sliding,
    /// The same, with B a multiple of the identity.
    SlidingUncorrelated,
    Global(Scheme),
    Letkf,
    IEnKs,
    Particle,
    Mlef,
    Cholesky,
    Tabu,
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub system: System,
    pub name: &'static str,
    pub method: Method,
    pub members: usize,
    pub inflation: f64,
    /// The model's steps between two observation times.
    pub steps: usize,
    /// The cycles that are scored.
    pub cycles: usize,
    /// The twins whose median is its score.
    pub runs: usize,
    /// The time-mean RMS error of the analysis that DAPPER lists.
    pub published: Option<f64>,
    /// Whether the quick run has it.
    pub quick: bool,
}

impl Setup {
    /// One state of Lorenz-96, observed at every step.
    fn lorenz96(name: &'static str, method: Method) -> Self {
        Self {
            system: System::Lorenz96,
            name,
            method,
            members: 1,
            inflation: 1.0,
            steps: 1,
            cycles: 5000,
            runs: 5,
            published: None,
            quick: false,
        }
    }

    fn lorenz63(name: &'static str, method: Method) -> Self {
        Self { system: System::Lorenz63, steps: 25, ..Self::lorenz96(name, method) }
    }

    fn ensemble(self, members: usize, inflation: f64) -> Self {
        Self { members, inflation, ..self }
    }

    fn every(self, steps: usize) -> Self {
        Self { steps, ..self }
    }

    fn cycles(self, cycles: usize) -> Self {
        Self { cycles, ..self }
    }

    fn runs(self, runs: usize) -> Self {
        Self { runs, ..self }
    }

    fn scores(self, error: f64) -> Self {
        Self { published: Some(error), ..self }
    }

    fn quick(self) -> Self {
        Self { quick: true, ..self }
    }

    pub fn title(&self) -> String {
        format!("{}: {}", self.system.name(), self.name)
    }

    /// Whether its members are an equally weighted sample, which has a spread and a CRPS.
    pub fn has_spread(&self) -> bool {
        self.members > 1 && ![Method::Mlef, Method::Particle].contains(&self.method)
    }
}

pub fn all() -> Vec<Setup> {
    use Method::*;
    let l96 = Setup::lorenz96;
    let l63 = Setup::lorenz63;
    vec![
        l96("climatology", Climatology).scores(3.6).quick(),
        l96("3D-Var", ThreeDVar).scores(0.41).quick(),
        l96("stochastic EnKF", Global(Scheme::Stochastic)).ensemble(40, 1.06).scores(0.22).quick(),
        l96("DEnKF", Global(Scheme::Deterministic)).ensemble(40, 1.01).scores(0.18),
        l96("ETKF", Global(Scheme::Transform)).ensemble(24, 1.013).scores(0.18),
        l96("serial EAKF", Global(Scheme::Serial)).ensemble(28, 1.02).scores(0.18),
        l96("EnKF-N", Global(Scheme::FiniteSize)).ensemble(24, 1.0).scores(0.21),
        l96("LETKF", Letkf).ensemble(7, 1.04).scores(0.22).quick(),
        // Its runs scatter more than the others' do.
        l96("IEnKS, observed every 12 steps", IEnKs)
            .ensemble(25, 1.2)
            .every(12)
            .runs(15)
            .scores(0.46),
        l96("4D-Var, observed every 4 steps", Windows).every(4).cycles(2000).scores(0.37),
        l96("4D-Var with a sliding window", SlidingUncorrelated).every(4).cycles(2000).scores(0.37),
        l96("4D-Var with a sliding window and the climate's B", Sliding)
            .every(4)
            .cycles(2000)
            .scores(0.37),
        l96("MLEF", Mlef).ensemble(25, 1.02).cycles(1000),
        l96("EnKF-MC", Cholesky).ensemble(40, 1.04).cycles(1000),
        l96("TS-MGA", Tabu).ensemble(40, 1.2).cycles(1000),
        l63("ETKF", Global(Scheme::Transform)).ensemble(10, 1.02).scores(0.60).quick(),
        l63("IEnKS", IEnKs).ensemble(10, 1.02).scores(0.31),
        l63("particle filter", Particle).ensemble(800, 1.0).scores(0.28),
    ]
}
