//! The shape of an actor that works in rounds, as the planner and the audit scheduler do.
//!
//! A round may take long, since it waits for other actors. Running it inside a message would be simpler,
//! but the actor would then look frozen whenever it is busy. So the round runs in a task, and the
//! actor's state goes with it and comes back. That also means that no two rounds ever overlap.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use super::supervision::{Actor, Context};
use crate::cluster::Failure;
use crate::cluster::last_error::LastError;

/// No wake-up shortens this, so that no failure can become a tight loop.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

pub trait Rounds: Send + 'static {
    /// What the log calls this work when it fails.
    const WORK: &str;
    /// The least time between two rounds, which no wake-up shortens.
    const MIN_PAUSE: Duration;
    /// How much longer than a short pause the round after a failed one may wait, if nothing wakes the actor.
    const REST_AFTER_FAILURE: Duration = Duration::ZERO;

    /// Does a bounded amount of work. Says how long the next round may wait if nothing wakes the actor.
    fn round(&mut self) -> impl Future<Output = Result<Duration, Failure>> + Send;

    /// The state that the actor tree shows, beside `last_error`. It must be a map or a struct.
    fn observe(&self) -> impl Serialize;
}

pub struct InRounds<R> {
    /// Absent while a round is under way.
    idle: Option<R>,
    /// What caused a wake-up during a round may have come too late for that round.
    was_woken_in_round: bool,
    observed: Observed,
}

#[derive(Serialize)]
struct Observed {
    /// As of the end of the last round.
    #[serde(flatten)]
    work: Value,
    last_error: LastError,
}

pub struct RoundEnded<R> {
    work: R,
    outcome: Result<Duration, Failure>,
}

fn observed_state(work: &impl Rounds) -> Value {
    serde_json::to_value(work.observe()).unwrap_or_default()
}

impl<R: Rounds> InRounds<R> {
    pub fn new(work: R) -> Self {
        let observed = Observed { work: observed_state(&work), last_error: LastError::default() };
        Self { idle: Some(work), was_woken_in_round: false, observed }
    }
}

impl<R: Rounds> Actor for InRounds<R> {
    type Message = RoundEnded<R>;

    async fn wake(&mut self, me: &mut Context<RoundEnded<R>>) -> anyhow::Result<()> {
        let Some(mut work) = self.idle.take() else {
            self.was_woken_in_round = true;
            return Ok(());
        };
        self.was_woken_in_round = false;
        me.spawn(async move {
            let outcome = work.round().await;
            let pause = if outcome.is_ok() { R::MIN_PAUSE } else { PAUSE_AFTER_FAILURE };
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            RoundEnded { work, outcome }
        });
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<RoundEnded<R>>,
        RoundEnded { work, outcome }: RoundEnded<R>,
    ) -> anyhow::Result<()> {
        self.observed.work = observed_state(&work);
        self.idle = Some(work);
        let rest = self.observed.last_error.note(R::WORK, outcome).unwrap_or(R::REST_AFTER_FAILURE);
        if rest.is_zero() || self.was_woken_in_round {
            me.wake_soon();
        } else {
            me.wake_in(rest);
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.observed
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use parking_lot::Mutex;
    use serde_json::json;
    use tokio::sync::watch;
    use tokio::time::{Instant, sleep};

    use super::*;
    use crate::actors::runtime::supervision::start_unsupervised;
    use crate::model::unavailable::Unavailable;

    const ROUND: Duration = Duration::from_secs(1);
    const REST: Duration = Duration::from_secs(30);

    /// Notes when each round begins.
    struct Slow(Arc<Mutex<Vec<Instant>>>);

    impl Rounds for Slow {
        const WORK: &str = "testing";
        const MIN_PAUSE: Duration = Duration::ZERO;

        async fn round(&mut self) -> Result<Duration, Failure> {
            self.0.lock().push(Instant::now());
            sleep(ROUND).await;
            Ok(REST)
        }

        fn observe(&self) -> impl Serialize {
            json!({})
        }
    }

    /// Fails as often as its number says, and then succeeds.
    struct Recovering(u32);

    impl Rounds for Recovering {
        const WORK: &str = "testing";
        const MIN_PAUSE: Duration = Duration::ZERO;

        async fn round(&mut self) -> Result<Duration, Failure> {
            if self.0 == 0 {
                return Ok(REST);
            }
            self.0 -= 1;
            Err(Unavailable::NoMajority.into())
        }

        fn observe(&self) -> impl Serialize {
            json!({ "failures_left": self.0 })
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_failed_round_is_tried_again_after_a_pause_and_shows_until_one_succeeds() {
        let actor = start_unsupervised("rounds", |_| InRounds::new(Recovering(3))).await.unwrap();
        let state = || actor.monitor().view("", 0).state;
        sleep(PAUSE_AFTER_FAILURE * 5 / 2).await;
        let cause = Unavailable::NoMajority.to_string();
        assert_eq!(state(), json!({ "failures_left": 1, "last_error": cause }));
        sleep(PAUSE_AFTER_FAILURE).await;
        assert_eq!(state(), json!({ "failures_left": 0, "last_error": null }));
    }

    #[tokio::test(start_paused = true)]
    async fn wake_ups_during_a_round_bring_one_more_right_after_it() {
        let began = Instant::now();
        let starts = Arc::new(Mutex::new(Vec::new()));
        let (news, changes) = watch::channel(());
        let shared = starts.clone();
        let factory = move |me: &mut Context<_>| {
            me.wake_on(changes.clone());
            InRounds::new(Slow(shared.clone()))
        };
        start_unsupervised("rounds", factory).await.unwrap();
        for _ in 0..3 {
            sleep(ROUND / 4).await;
            news.send_replace(());
        }
        sleep(REST + 5 * ROUND).await;
        let seconds = Vec::from_iter(starts.lock().iter().map(|at| (*at - began).as_secs()));
        assert_eq!(seconds, [0, 1, 32]);
    }
}
