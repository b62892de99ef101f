//! The jobs of the race under criterion, to compare two versions of varda.

use criterion::Criterion;

fn main() -> varda_core::Result<()> {
    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    for (precision, jobs) in
        [("f64", varda_benches::jobs::<f64>()), ("f32", varda_benches::jobs::<f32>())]
    {
        for (name, prepare) in jobs {
            let mut job = None;
            criterion.bench_function(&format!("{name}/{precision}"), |bencher| {
                let job = job.get_or_insert_with(|| prepare(1).expect("the job is set up"));
                bencher.iter(|| job().expect("the job runs"));
            });
        }
    }
    criterion.final_summary();
    Ok(())
}
