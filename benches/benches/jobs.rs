//! The jobs of the race under criterion, to compare two versions of varda.

use criterion::Criterion;
use varda_benches::{Benchmark, jobs};

fn bench_all(criterion: &mut Criterion, precision: &str, benchmarks: &[Benchmark]) {
    for Benchmark { name, prepare } in benchmarks {
        // A job is set up once, and only if criterion's filter lets it run.
        let mut job = None;
        criterion.bench_function(&format!("{name}/{precision}"), |bencher| {
            let job = job.get_or_insert_with(|| prepare(1).expect("the job is set up"));
            bencher.iter(|| job().expect("the job runs"));
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    bench_all(&mut criterion, "f64", &jobs::<f64>());
    bench_all(&mut criterion, "f32", &jobs::<f32>());
    criterion.final_summary();
}
