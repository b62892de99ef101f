//! The tracer's products with blocks of vectors.

use varda_core::internal::simd::Level;
use varda_core::internal::vector::{cast, dot, norm};
use varda_core::{LinearOperator, Matrix, Real, Seed};
use varda_models::{Sounding, Tracer, Transport};

/// Three periods that outlast the wave. Two sources share a cell, and so do two soundings.
fn tracer<T: Real>(grid: Transport, seed: Seed) -> Tracer<T> {
    let mut stream = seed.stream();
    let mut cells = stream.choose(7, grid.cells());
    cells.push(cells[0]);
    let sources = cells.into_iter().map(|cell| (cell, stream.normal())).collect();

    let places = stream.choose(50, 45 * grid.cells());
    let sounding = |&place: &usize| Sounding::new(place / grid.cells(), place % grid.cells());
    let mut soundings: Vec<Sounding> = places.iter().map(sounding).collect();
    soundings.push(soundings[0]);
    Tracer::new(grid, sources, 3, 15, &soundings).unwrap()
}

/// ⟨H·x, y⟩ = ⟨x, Hᵀ·y⟩ for every x of one block and every y of another, so that a column in the
/// wrong lane is caught too.
fn assert_adjoint<T: Real>(tracer: &Tracer<T>, width: usize, seed: Seed) {
    let shape = tracer.dimensions();
    let xs = seed.split(0).normal_matrix::<T>(shape.inputs, width);
    let ys = seed.split(1).normal_matrix::<T>(shape.outputs, width);

    // What the outputs held before must not matter.
    let mut tangents = Matrix::from_fn(shape.outputs, width, |_, _| T::nan());
    let mut adjoints = Matrix::from_fn(shape.inputs, width, |_, _| T::nan());
    tracer.tangent_many(xs.view(), tangents.view_mut()).unwrap();
    tracer.adjoint_many(ys.view(), adjoints.view_mut()).unwrap();

    for (x, tangent) in xs.columns().zip(tangents.columns()) {
        for (y, adjoint) in ys.columns().zip(adjoints.columns()) {
            let forward = dot::<f64>(&cast(tangent), &cast(y));
            let backward = dot::<f64>(&cast(x), &cast(adjoint));
            let limit = (T::of(50.0) * T::epsilon() * norm(tangent) * norm(y)).as_f64();
            assert!((forward - backward).abs() < limit, "{forward} against {backward}");
        }
    }
}

fn blocks_are_adjoint<T: Real>() {
    let smallest = Transport::new(2, 2).unwrap();
    let lasting = Transport::new(9, 5).unwrap();
    let decaying = lasting.with_lifetime(16.0).unwrap();
    for (index, grid) in [smallest, lasting, decaying].into_iter().enumerate() {
        for level in Level::all() {
            // Less than the lanes, a whole number of them, and some left over.
            for width in [1, 3, 16, 37] {
                let seed = Seed::new(index as u64).split(width);
                assert_adjoint(&tracer::<T>(grid, seed).with_level(level), width, seed);
            }
        }
    }
}

#[test]
fn the_adjoint_of_a_block_is_the_transpose_of_its_tangent() {
    blocks_are_adjoint::<f32>();
    blocks_are_adjoint::<f64>();
}

#[test]
fn blocks_of_the_wrong_shape_are_refused() {
    let tracer = tracer::<f64>(Transport::new(9, 5).unwrap(), Seed::new(1));
    let shape = tracer.dimensions();
    let ys = Matrix::zeros(shape.outputs, 3);
    for mut xs in [Matrix::zeros(shape.inputs, 2), Matrix::zeros(shape.inputs + 1, 3)] {
        assert!(tracer.adjoint_many(ys.view(), xs.view_mut()).is_err());
    }
}
