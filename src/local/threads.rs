//! Threads that last as long as one piece of work.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use collectionfs_common::files::DaemonThreads;
use collectionfs_common::system;

/// Runs `work` on threads of its own, so that a slow capture never holds up another. There are more threads than cores,
/// because they wait for disks, servers and workers. If the items `are_remote`, so that each takes a request to a server,
/// there are at least 16.
pub fn in_parallel<T: Send>(items: usize, are_remote: bool, work: impl FnOnce() -> T + Send) -> T {
    let threads = std::thread::available_parallelism()
        .map_or(1, |cores| cores.get() + 1)
        .max(if are_remote { 16 } else { 4 })
        .min(items.max(1));
    let daemon_threads = DaemonThreads::current();
    let builder = rayon::ThreadPoolBuilder::new().start_handler(move |_| {
        daemon_threads.iter().for_each(DaemonThreads::join);
        system::schedule_as_batch();
    });
    match builder.num_threads(threads).thread_name(|_| "capture".into()).build() {
        Ok(pool) => pool.install(work),
        Err(_) => work(),
    }
}

/// Does `work` on this thread, while another thread calls `tick` after each `interval`.
/// The last `tick` has ended when this returns.
pub fn with_ticker<T>(interval: Duration, mut tick: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        // Dropping the sender stops the ticks, even if `work` panics.
        let (_working, ended) = channel::<()>();
        scope.spawn(move || {
            while ended.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                tick();
            }
        });
        work()
    })
}
