//! An [`IoThread`] owns a file and does blocking work on it, strictly in the order asked.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::sync::{mpsc, oneshot};

use crate::store::Result;

const MAX_QUEUED_OPERATIONS: usize = 16;

/// An operation gets the file, and the cause of the first failure if an earlier one has failed.
type Operation<F> = Box<dyn FnOnce(&mut F, &mut Option<String>) + Send>;

/// The thread ends when this is dropped.
pub struct IoThread<F>(mpsc::Sender<Operation<F>>);

fn ended() -> io::Error {
    io::Error::other("the log's file cannot be used any more")
}

impl<F: Send + 'static> IoThread<F> {
    pub fn start(name: &str, mut file: F) -> io::Result<Self> {
        let (operations, mut queue) = mpsc::channel::<Operation<F>>(MAX_QUEUED_OPERATIONS);
        let serve = move || {
            let mut failure = None;
            while let Some(operation) = queue.blocking_recv() {
                operation(&mut file, &mut failure);
            }
        };
        std::thread::Builder::new().name(name.into()).spawn(serve)?;
        Ok(Self(operations))
    }

    /// Returns once the work is queued. `report` gets its outcome.
    pub async fn tell<T>(
        &self,
        work: impl FnOnce(&mut F) -> Result<T> + Send + 'static,
        report: impl FnOnce(io::Result<T>) + Send + 'static,
    ) -> io::Result<()> {
        let operation = move |file: &mut F, failure: &mut Option<String>| {
            // After one failure nothing else is done, since a later append would leave a hole.
            let outcome = match failure {
                Some(cause) => Err(io::Error::other(cause.clone())),
                None => catch_unwind(AssertUnwindSafe(|| work(file).map_err(io::Error::other)))
                    .unwrap_or_else(|_| Err(ended())),
            };
            *failure = outcome.as_ref().err().map(io::Error::to_string);
            report(outcome);
        };
        self.0.send(Box::new(operation)).await.map_err(|_| ended())
    }

    /// Queues the work and waits for its outcome.
    pub async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut F) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (reply, outcome) = oneshot::channel();
        self.tell(work, |outcome| drop(reply.send(outcome))).await?;
        outcome.await.map_err(|_| ended())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::StoreError;

    #[tokio::test]
    async fn work_is_done_in_order_and_none_after_a_failure_whose_cause_stays_known() {
        let io_thread = IoThread::start("test", Vec::new()).unwrap();
        for number in 0..100 {
            let push = move |file: &mut Vec<u32>| {
                file.push(number);
                Ok(())
            };
            io_thread.tell(push, drop).await.unwrap();
        }
        assert_eq!(io_thread.ask(|file| Ok(file.clone())).await.unwrap(), Vec::from_iter(0..100));
        io_thread.tell::<()>(|_| Err(StoreError::Refused("no room".into())), drop).await.unwrap();
        assert_eq!(io_thread.ask(|_| Ok(())).await.unwrap_err().to_string(), "no room");
    }
}
