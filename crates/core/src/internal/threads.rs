//! Work on threads, with results that do not depend on their number.

use std::sync::Mutex;

/// Below this many arithmetic operations, waking a second thread costs more than it saves.
pub const WORTH_A_THREAD: usize = 200_000;

/// An item until its job takes it, and from then on the result.
struct Slot<I, R> {
    item: Option<I>,
    result: Option<R>,
}

/// Calls `job` on each item, on threads if `threads` is set, and returns the results in order.
pub fn spread<I: Send, R: Send>(
    items: Vec<I>,
    threads: bool,
    job: impl Fn(I) -> R + Sync + Send,
) -> Vec<R> {
    if !threads || items.len() < 2 {
        return items.into_iter().map(job).collect();
    }

    // Going through an index keeps rayon's machinery to one compiled copy, where each caller would
    // have its own.
    let slots: Vec<_> =
        items.into_iter().map(|item| Mutex::new(Slot { item: Some(item), result: None })).collect();
    on_threads(slots.len(), &|index| {
        if let Ok(mut slot) = slots[index].lock() {
            slot.result = slot.item.take().map(&job);
        }
    });
    slots.into_iter().filter_map(|slot| slot.into_inner().ok()?.result).collect()
}

/// Runs `job` on a thread of the pool, if `threads` is set. From there, many short calls of
/// [`spread`] cost far less.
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
