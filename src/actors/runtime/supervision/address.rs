//! Where to send an actor its messages.

use std::marker::PhantomData;
use std::sync::Arc;

use super::monitor::{Monitor, Signal};

/// An actor's address. Unlike ractor's own reference, it stays good when the actor is restarted.
pub struct Address<M> {
    monitor: Arc<Monitor>,
    message: PhantomData<fn(M)>,
}

impl<M: Send + 'static> Address<M> {
    pub(super) fn of(monitor: Arc<Monitor>) -> Self {
        Self { monitor, message: PhantomData }
    }

    /// A message to an actor that is down is dropped. So is any reply channel in the message, which is
    /// how the sender learns of it.
    pub fn send(&self, message: M) {
        if let Some(cell) = self.monitor.cell() {
            self.monitor.post(&cell, Signal::Message(message));
        }
    }

    /// This address for one kind of message, which `wrap` turns into the actor's own type.
    pub fn recipient<T: 'static>(self, wrap: fn(T) -> M) -> Recipient<T> {
        Arc::new(move |message| self.send(wrap(message)))
    }

    #[cfg(test)]
    pub fn monitor(&self) -> &Arc<Monitor> {
        &self.monitor
    }
}

/// Sends a `T` to an actor, without the sender having to know the actor's other messages.
pub type Recipient<T> = Arc<dyn Fn(T) + Send + Sync>;
