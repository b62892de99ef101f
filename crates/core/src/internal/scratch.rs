//! Working memory that a thread keeps between calls, so that a model step allocates nothing.

use crate::Real;
use std::any::Any;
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
        // Eight spare words leave room to skip to a cache line of 64 bytes.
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

thread_local!(static SPARE: RefCell<Vec<Box<dyn Any>>> = const { RefCell::new(Vec::new()) });

/// Keeps a value that holds `bytes` for this thread's next [`reused`] of its type. Fresh memory
/// takes as long to map as to fill.
pub fn keep<V: 'static>(value: V, bytes: usize) {
    if bytes <= KEPT_BYTES {
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            spare.retain(|other| !other.is::<V>());
            spare.push(Box::new(value));
        });
    }
}

/// What was last kept of this type.
pub fn reused<V: 'static>() -> Option<V> {
    let found = SPARE.with_borrow_mut(|spare| {
        let index = spare.iter().position(|value| value.is::<V>())?;
        Some(spare.swap_remove(index))
    })?;
    found.downcast().ok().map(|value| *value)
}
