//! Threads that last as long as one piece of work.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use collectionfs_common::files::DaemonThreads;
use collectionfs_common::system;

/// What the threads of some work mostly wait for, which decides how many there should be.
#[derive(Clone, Copy)]
pub enum Bottleneck {
    /// Each thread takes turns with a worker process on one core, and more threads would only get in the way.
    Workers,
    Disk,
    /// Each item takes a request to a server.
    Network,
}

/// Runs `work` on threads of its own, so that a slow capture never holds up another.
pub fn in_parallel<T: Send>(items: usize, bottleneck: Bottleneck, work: impl FnOnce() -> T + Send) -> T {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = match bottleneck {
        Bottleneck::Workers => cores.max(2),
        Bottleneck::Disk => (cores + 1).max(4),
        Bottleneck::Network => (cores + 1).max(16),
    };
    let daemon_threads = DaemonThreads::current();
    let builder = rayon::ThreadPoolBuilder::new().start_handler(move |_| {
        daemon_threads.iter().for_each(DaemonThreads::join);
        system::schedule_as_batch();
    });
    match builder.num_threads(threads.min(items.max(1))).thread_name(|_| "capture".into()).build() {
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
