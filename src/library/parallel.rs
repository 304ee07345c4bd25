// SPDX-License-Identifier: GPL-2.0

//! Work on every core.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::Mutex;
use std::thread;

use crate::failure::Result;

/// About how many bytes of results are in memory at once.
const BATCH_BYTES: usize = 16 << 20;

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// Runs `work` on up to `threads` threads at once, of which the caller's is one.
pub fn on_threads(threads: usize, work: impl Fn() + Sync) {
    thread::scope(|scope| {
        for _ in 1..threads {
            // With fewer threads it only takes longer.
            let _ = thread::Builder::new().spawn_scoped(scope, &work);
        }
        work();
    });
}

/// Runs `work` on each number below `count`, on every core, and gives `sink` the results in order.
/// Each result takes about `result_bytes`.
pub fn in_parallel<T: Send>(
    count: usize,
    result_bytes: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
    mut sink: impl FnMut(usize, T) -> Result,
) -> Result {
    let threads = cores();
    let batch = (BATCH_BYTES / result_bytes).max(threads);
    for start in (0..count).step_by(batch) {
        let (next, end) = (AtomicUsize::new(start), count.min(start + batch));
        let results = Mutex::new(Vec::new());
        on_threads(threads, || {
            let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            let numbers = numbers.take_while(|&number| number < end);
            let own: Vec<_> = numbers.map(|number| (number, work(number))).collect();
            results.lock().expect("a worker panicked").extend(own);
        });
        let mut results = results.into_inner().expect("a worker panicked");
        results.sort_unstable_by_key(|&(number, _)| number);
        for (number, result) in results {
            sink(number, result?)?;
        }
    }
    Ok(())
}
