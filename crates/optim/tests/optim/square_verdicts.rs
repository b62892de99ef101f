//! Levenberg-Marquardt and the MM driver say `Converged` at a minimum, and nowhere else.

use crate::awkward::{Draw, jitter, slack};
use varda_core::{
    Bounds, Differentiable, LinearOperator, Matrix, Operator, Real, Result, Shape, Stop,
};
use varda_optim::internal::unwatched;
use varda_optim::*;

/// Residual k and its derivative, as functions of zₖ = xₖ − centreₖ.
type Term<T> = fn(usize, T) -> (T, T);

/// One residual for each unknown, and a last one that is constant.
struct Squares<T> {
    centre: Vec<T>,
    term: Term<T>,
    constant: T,
    /// The noise that is added to each residual, and declared.
    noise: f64,
    bounds: Option<Bounds<T>>,
}

impl<T: Real> Operator<T> for Squares<T> {
    fn shape(&self) -> Shape {
        Shape::new(self.centre.len(), self.centre.len() + 1)
    }

    fn apply(&self, x: &[T], r: &mut [T]) -> Result<()> {
        if let Some(bounds) = &self.bounds {
            assert!(x.iter().zip(bounds.lower()).all(|(x, lower)| x >= lower));
        }
        for k in 0..x.len() {
            let (residual, _) = (self.term)(k, x[k] - self.centre[k]);
            r[k] = residual + T::of(self.noise) * jitter(x, k as u64);
        }
        r[x.len()] = self.constant;
        Ok(())
    }

    fn resolution(&self) -> f64 {
        self.noise.max(T::epsilon().as_f64())
    }
}

impl<T: Real> Differentiable<T> for Squares<T> {
    fn linearize(&self, x: &[T], r: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        self.apply(x, r)?;
        let mut jacobian = Matrix::zeros(r.len(), x.len());
        for k in 0..x.len() {
            (_, jacobian[(k, k)]) = (self.term)(k, x[k] - self.centre[k]);
        }
        Ok(Box::new(jacobian))
    }
}

struct Case<T> {
    name: &'static str,
    squares: Squares<T>,
    /// The least cost, or `None` if there is no minimum to find.
    least: Option<f64>,
    /// Whether a minimiser that gets there must say so.
    is_provable: bool,
}

/// z + z³/10.
fn smooth<T: Real>(_: usize, z: T) -> (T, T) {
    (z + T::of(0.1) * z.powi(3), T::one() + T::of(0.3) * z * z)
}

/// `first` for the first unknown, and the smooth residual for the others.
fn first_is<T: Real>(k: usize, z: T, first: (T, T)) -> (T, T) {
    if k == 0 { first } else { smooth(k, z) }
}

fn cases<T: Real>(draw: &Draw<T>) -> Vec<Case<T>> {
    let case = |name, constant: f64, least, term: Term<T>| {
        let centre = draw.centre.clone();
        let squares = Squares { centre, term, constant: T::of(constant), noise: 0.0, bounds: None };
        Case { name, squares, least, is_provable: true }
    };
    let misled = |name, term| Case { is_provable: false, ..case(name, 1.0, Some(0.5), term) };

    let mut bounded = case("a bound", 1.0, Some(0.5 + 0.5 * 0.5125f64.powi(2)), smooth);
    let mut lower = vec![T::of(-100.0); draw.centre.len()];
    lower[0] = draw.centre[0] + T::of(0.5);
    let upper = vec![T::infinity(); lower.len()];
    bounded.squares.bounds = Some(Bounds::new(lower, upper).unwrap());

    let mut noisy = case("noise", 0.0, Some(0.0), smooth);
    noisy.squares.noise = 1e-5;

    vec![
        bounded,
        noisy,
        case("no residual", 0.0, Some(0.0), smooth),
        case("rounded residuals", 0.0, Some(0.0), |_, z| {
            ((z + T::of(100.1)) - T::of(100.0) - T::of(0.1), T::one())
        }),
        case("an unused unknown", 1.0, Some(0.5), |k, z| first_is(k, z, (T::zero(), T::zero()))),
        case("a singular minimum", 0.0, Some(0.5), |k, z| {
            first_is(k, z, (z * z + T::one(), z + z))
        }),
        case("a kink", 0.0, Some(0.5), |k, z| first_is(k, z, (z.abs() + T::one(), z.signum()))),
        case("a faint unknown", 1.0, Some(0.5), |k, z| {
            first_is(k, z, (T::of(1e-8) * z - T::one(), T::of(1e-8)))
        }),
        case("a wall of NaN", 1.0, None, |k, z| match k == 0 && z < T::of(0.5) {
            true => (T::nan(), T::one()),
            false => smooth(k, z),
        }),
        misled("a wrong sign", |k, z| first_is(k, z, (z, -T::one()))),
        misled("a forgotten unknown", |k, z| first_is(k, z, (z, T::zero()))),
        misled("no derivative", |_, z| (z, T::zero())),
    ]
}

fn minimizers<T: Real>(is_bounded: bool) -> Vec<Box<dyn LeastSquares<T>>> {
    let stopping = Stopping::default().with_max_iterations(300);
    let damped = LevenbergMarquardt::default().with_stopping(stopping);
    let undamped = LevenbergMarquardt::gauss_newton().with_stopping(stopping);

    let mut all: Vec<Box<dyn LeastSquares<T>>> = vec![
        Box::new(damped),
        Box::new(damped.with_scaling(true)),
        Box::new(damped.with_inner_iterations(20)),
        Box::new(undamped),
        Box::new(undamped.with_inner_iterations(20)),
    ];
    if !is_bounded {
        all.push(Box::new(Descent::default().with_stopping(stopping)));
    }
    all
}

fn wrong_verdicts<T: Real>() -> Vec<String> {
    let mut wrong = Vec::new();
    for (seed, size) in [1, 2, 2, 3, 5, 8, 30].into_iter().enumerate() {
        let draw = Draw::<T>::new(size, seed as u64);
        for Case { name, squares, least, is_provable } in cases(&draw) {
            let bounds = squares.bounds.as_ref();
            let mut converged = 0;

            for (index, minimizer) in minimizers(bounds.is_some()).iter().enumerate() {
                let found =
                    minimizer.minimize_squares(&squares, &draw.start, bounds, &mut unwatched);
                let found = found.unwrap();
                let cost = found.cost().as_f64();
                let is_there = least.is_some_and(|least| cost <= least + slack::<T>());
                converged += usize::from(found.converged());

                let stop = found.stop();
                if (found.converged() && !is_there)
                    || (stop == Stop::Stalled && is_there && is_provable)
                {
                    let precision = std::any::type_name::<T>();
                    wrong.push(format!(
                        "{name}, {size} unknowns in {precision}, minimiser {index}: \
                         {stop:?} at {cost:e}"
                    ));
                }
            }
            if converged == 0 && is_provable && least.is_some() {
                wrong.push(format!("{name}, {size} unknowns: no minimiser converged"));
            }
        }
    }
    wrong
}

#[test]
fn every_verdict_on_awkward_residuals_is_true() {
    let wrong = [wrong_verdicts::<f32>(), wrong_verdicts::<f64>()].concat();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// x², by a surrogate that takes three runs to build and whose steps go `reach` of the way.
struct Costly {
    at: [f64; 1],
    reach: f64,
    blind: bool,
    trials: Vec<f64>,
    runs: usize,
}

impl Costly {
    fn new(reach: f64, blind: bool) -> Self {
        Self { at: [1.0], reach, blind, trials: Vec::new(), runs: 1 }
    }
}

impl Surrogate<f64> for Costly {
    fn current(&self) -> (&[f64], f64) {
        (&self.at, 1.0 + self.at[0].powi(2))
    }

    fn rebuild(&mut self) -> Result<SurrogateFit> {
        self.runs += 3;
        let mut fit = SurrogateFit::new(1.0, self.at[0].powi(2));
        fit.blind = self.blind;
        Ok(fit)
    }

    fn propose(&mut self, penalties: &[f64]) -> Result<Vec<Candidate<f64>>> {
        let [at] = self.at;
        self.runs += penalties.len();
        self.trials =
            penalties.iter().map(|penalty| at - self.reach * at / (1.0 + penalty)).collect();

        let candidate =
            |(x, penalty): (&f64, &f64)| Candidate::new(1.0 + x * x, at * at / (1.0 + penalty));
        Ok(self.trials.iter().zip(penalties).map(candidate).collect())
    }

    fn accept(&mut self, candidate: usize) {
        self.at = [self.trials[candidate]];
    }

    fn runs(&self) -> (usize, usize) {
        (self.runs, 0)
    }

    fn runs_to_rebuild(&self) -> Option<usize> {
        Some(3)
    }
}

#[test]
fn the_driver_believes_only_a_surrogate_that_sees_and_is_right() {
    let stop_of = |mut surrogate: Costly| {
        MajorizeMinimize::default().minimize(&mut surrogate, &mut unwatched).unwrap().stop()
    };
    assert_eq!(stop_of(Costly::new(1.0, false)), Stop::Converged);
    assert_eq!(stop_of(Costly::new(1.0, true)), Stop::Stalled);
    assert_eq!(stop_of(Costly::new(-1.0, false)), Stop::Stalled);
}

#[test]
fn the_limit_bounds_all_runs_of_a_surrogate_that_states_them() {
    // A reach of 1,000 overshoots, so that an iteration takes several ladders.
    for reach in [0.01, 1000.0] {
        for limit in 1..16 {
            let stopping = Stopping::default().with_max_runs(limit + 4).reserving(4);
            let driver = MajorizeMinimize::default().with_ladder(2).with_stopping(stopping);
            let found = driver.minimize(&mut Costly::new(reach, false), &mut unwatched).unwrap();

            assert_eq!(found.stop(), Stop::RunLimit);
            assert!(found.runs() <= limit && limit < found.runs() + 5, "{limit}: {}", found.runs());
        }
    }
}
