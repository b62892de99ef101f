//! The minimisers against closed forms, and their promises.

mod awkward;
mod descent;
mod least_squares;
mod local_search;
mod monotone;
mod quasi_newton;
mod square_verdicts;
mod verdicts;

use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use varda_optim::Direction;

const DIRECTIONS: [Direction; 6] = [
    Direction::Steepest,
    Direction::FletcherReeves,
    Direction::PolakRibiere,
    Direction::Bfgs,
    Direction::Lbfgs(5),
    Direction::Newton,
];

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}
