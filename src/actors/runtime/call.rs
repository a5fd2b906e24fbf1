//! A message of `model/rpc.rs` as its actor gets it, with the way back for the reply.

use tokio::sync::oneshot;

use crate::cluster::trace;
use crate::model::rpc::{Message, TraceId};

/// The actor cannot tell whether the sender is on this host or another. Dropping a call tells the
/// sender that no reply will come.
pub struct Call<M: Message> {
    pub message: M,
    reply: oneshot::Sender<M::Reply>,
    trace_id: Option<TraceId>,
}

impl<M: Message> Call<M> {
    pub fn new(message: M) -> (Self, oneshot::Receiver<M::Reply>) {
        let (reply, replied) = oneshot::channel();
        (Self { message, reply, trace_id: trace::current() }, replied)
    }

    /// Whether the sender has stopped waiting.
    pub fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    pub fn reply(self, reply: M::Reply) {
        // A sender that has stopped waiting is no fault of the actor.
        let _ = self.reply.send(reply);
    }

    /// Replies with what `work` makes of the message. The work is logged as part of the HTTP request
    /// that caused the call, if one did.
    pub async fn answer<F: Future<Output = M::Reply>>(self, work: impl FnOnce(M) -> F) {
        let reply = trace::resume(self.trace_id, work(self.message)).await;
        let _ = self.reply.send(reply);
    }

    /// Like [`Self::answer`], but drops the work as soon as the sender stops waiting.
    pub async fn answer_while_awaited<F: Future<Output = M::Reply>>(
        mut self,
        work: impl FnOnce(M) -> F,
    ) {
        tokio::select! {
            biased;
            () = self.reply.closed() => {}
            reply = trace::resume(self.trace_id, work(self.message)) => {
                let _ = self.reply.send(reply);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::rpc::HasActor;

    #[tokio::test(start_paused = true)]
    async fn work_ends_when_its_sender_stops_waiting() {
        let (call, reply) = Call::new(HasActor("a".into()));
        let answering = tokio::spawn(call.answer_while_awaited(|_| std::future::pending()));
        tokio::task::yield_now().await;
        assert!(!answering.is_finished());
        drop(reply);
        tokio::time::timeout(std::time::Duration::from_secs(1), answering).await.unwrap().unwrap();
    }
}
