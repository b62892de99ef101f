//! Mechanics that varda's own crates share. Nothing here carries a compatibility promise.

pub mod lag;
pub mod require;
pub mod scratch;
pub mod simd;
pub mod stats;
pub mod vector;

/// Below this many arithmetic operations, waking a second thread costs more than it saves.
pub const WORTH_A_THREAD: usize = 200_000;

/// Calls `job` on each item, on threads if `threads` is set, and returns the results in order.
pub fn spread<I: Send, R: Send>(items: Vec<I>, threads: bool, job: impl Fn(I) -> R + Sync + Send) -> Vec<R> {
    use std::sync::Mutex;
    if !threads || items.len() < 2 {
        return items.into_iter().map(job).collect();
    }
    // Going through an index keeps rayon's machinery to one compiled copy, where each caller would have its own.
    let slots: Vec<_> = items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
    on_threads(slots.len(), &|index| {
        if let Ok(mut slot) = slots[index].lock() {
            slot.1 = slot.0.take().map(&job);
        }
    });
    slots.into_iter().filter_map(|slot| slot.into_inner().ok()?.1).collect()
}

/// Runs `job` on a thread of the pool, if `threads` is set. From there, many short calls of [`spread`] cost far less.
pub fn in_pool<R: Send>(threads: bool, job: impl FnOnce() -> R + Send) -> R {
    if threads { rayon::scope(|_| job()) } else { job() }
}

/// Whether this thread is one of the pool's.
pub fn is_in_pool() -> bool {
    rayon::current_thread_index().is_some()
}

fn on_threads(count: usize, job: &(dyn Fn(usize) + Sync)) {
    use rayon::prelude::*;
    (0..count).into_par_iter().with_max_len(count.div_ceil(256)).for_each(job);
}

/// Joins words as prose: "a, b and c". A long list is cut short.
pub fn prose_list<S: AsRef<str>>(words: &[S]) -> String {
    const SHOWN: usize = 12;
    let head = |count: usize| words[..count].iter().map(AsRef::as_ref).collect::<Vec<_>>().join(", ");
    match words.len() {
        0 => "none".into(),
        1 => head(1),
        n if n <= SHOWN => format!("{} and {}", head(n - 1), words[n - 1].as_ref()),
        n => format!("{} and {} more", head(SHOWN), n - SHOWN),
    }
}

/// The sentence "Did you mean …?", with a space before it, if one of `known` is close to `name`.
pub fn suggestion<S: AsRef<str>>(name: &str, known: &[S]) -> String {
    let short = |text: &str| text.chars().take(100).collect::<String>().to_lowercase();
    let scored = known.iter().map(|k| (strsim::jaro_winkler(&short(name), &short(k.as_ref())), k.as_ref()));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, best)) if score > 0.8 => format!(" Did you mean \"{best}\"?"),
        _ => String::new(),
    }
}

pub use crate::model::equal_steps;
pub use crate::operator::finite_run;
