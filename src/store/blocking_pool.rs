//! Runs work that blocks on threads of its own.
//!
//! tokio's own blocking pool would be simpler. But the allocator keeps a heap for each thread, and
//! what other threads free returns to that heap only when its thread runs. So constant work, above
//! all what fills redb's cache, stays on a few threads instead of spreading over all of tokio's.

use std::sync::OnceLock;

use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinError, JoinHandle};

use super::error::{Result, StoreError};

/// A fixed number of named threads. The queue has no limit of its own: all queued work has a caller
/// who waits for it, so the limits on callers bound the queue.
pub struct BlockingPool {
    name: &'static str,
    threads: usize,
    /// Built at the first use, and only its blocking threads are used. If it cannot be built, the
    /// work goes to the current runtime's blocking threads.
    pool: OnceLock<Option<Runtime>>,
}

impl BlockingPool {
    pub const fn new(name: &'static str, threads: usize) -> Self {
        Self { name, threads, pool: OnceLock::new() }
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        #[cfg(test)]
        if is_simulated() {
            return tokio::spawn(async { work() });
        }
        let build = || {
            Builder::new_current_thread()
                .max_blocking_threads(self.threads)
                .thread_name(self.name)
                .build()
                .ok()
        };
        match self.pool.get_or_init(build) {
            Some(pool) => pool.spawn_blocking(work),
            None => tokio::task::spawn_blocking(work),
        }
    }

    /// Runs work on the pool. If the work panics, that becomes an error.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.spawn(work).await.unwrap_or_else(ended_early)
    }
}

/// Runs work on the current runtime's blocking threads. This is for work that is rare, or may take
/// long.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    #[cfg(test)]
    if is_simulated() {
        // Other tasks get their turn, as they would while a thread works.
        tokio::task::yield_now().await;
        return work();
    }
    tokio::task::spawn_blocking(work).await.unwrap_or_else(ended_early)
}

/// The simulator keeps all work on its own thread, since no seed could fix when another one
/// finishes.
#[cfg(test)]
fn is_simulated() -> bool {
    crate::types::VIRTUAL_CLOCK.get().is_some()
}

fn ended_early<T>(cause: JoinError) -> Result<T> {
    Err(StoreError::Refused(format!("work on the store ended early: {cause}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_burst_stays_on_the_pools_threads_and_a_panic_costs_only_its_own_work() {
        static POOL: BlockingPool = BlockingPool::new("test", 1);
        assert!(POOL.run::<()>(|| panic!("on purpose")).await.is_err());
        let runs = (0..100).map(|_| POOL.run(|| Ok(std::thread::current().id())));
        let threads = futures_util::future::try_join_all(runs).await.unwrap();
        assert!(threads.iter().all(|it| *it == threads[0]));
    }
}
