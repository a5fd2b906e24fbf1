//! Wake-ups that reach their listeners in the order in which those subscribed.
//!
//! One `watch` channel with many receivers would be simpler, but tokio wakes its receivers in a
//! random order, and then the simulator could not replay a seed.

use tokio::sync::watch;

#[derive(Default)]
pub struct Wakeups(Vec<watch::Sender<()>>);

impl Wakeups {
    pub fn subscribe(&mut self) -> watch::Receiver<()> {
        self.0.retain(|listener| !listener.is_closed());
        let (sender, receiver) = watch::channel(());
        self.0.push(sender);
        receiver
    }

    /// Wakes every listener, and returns whether there were any.
    pub fn wake(&mut self) -> bool {
        self.0.retain(|listener| listener.send(()).is_ok());
        !self.0.is_empty()
    }
}
