//! Working memory that a thread keeps between calls, so that a model step allocates nothing.

use crate::Real;
use std::cell::RefCell;

thread_local!(static POOL: RefCell<Vec<Vec<u64>>> = const { RefCell::new(Vec::new()) });

/// Larger buffers go back to the allocator.
const KEPT_BYTES: usize = 64 << 20;

/// A buffer of arbitrary contents that starts on a cache line.
pub struct Scratch {
    words: Vec<u64>,
}

impl Scratch {
    /// Borrows a buffer from this thread's pool.
    pub fn take() -> Self {
        Self { words: POOL.with_borrow_mut(Vec::pop).unwrap_or_default() }
    }

    /// Room for `len` values.
    pub fn values<T: Real>(&mut self, len: usize) -> &mut [T] {
        let words = (len * size_of::<T>()).div_ceil(8) + 8;
        if self.words.len() < words {
            self.words = vec![0; words];
        }
        let skip = self.words.as_ptr().align_offset(64).min(8);
        &mut bytemuck::cast_slice_mut(&mut self.words[skip..])[..len]
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if self.words.len() * 8 <= KEPT_BYTES {
            // The pool is gone only while the thread ends; the buffer is then simply freed.
            let _ = POOL.try_with(|pool| pool.borrow_mut().push(std::mem::take(&mut self.words)));
        }
    }
}
