//! One actor per Member Node, in the whole cluster. It pulls that node's due tasks as it has room,
//! by priority, and watches the node's health.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use serde::Serialize;

use super::dispatcher::Dispatcher;
use super::harvester::Harvester;
use super::health::HealthWatch;
use super::jobs::JobEnd;
use super::message::Me;
pub use super::message::MemberMessage;
use super::node_handle::NodeHandle;
use crate::actors::runtime::last_error::LastError;
use crate::actors::runtime::mailboxes::MemberCall;
use crate::actors::runtime::supervision::Actor;
use crate::model::reports::actors::Kind;
use crate::model::rpc::Reread;
use crate::model::work::Lane;
use crate::store::Topic;
use crate::types::NodeId;

const MAX_REREADS: usize = 256;

#[derive(Serialize)]
struct ObservedState<'a> {
    node: &'a NodeId,
    epoch: u64,
    jobs: usize,
    checks_ordered: usize,
    connections: u32,
    breaker: &'static str,
    done: &'a BTreeMap<Lane, u64>,
    last_error: Option<String>,
}

pub struct MemberActor {
    handle: Arc<NodeHandle>,
    health: HealthWatch,
    dispatcher: Dispatcher,
    rereads: usize,
    done: BTreeMap<Lane, u64>,
    /// It clears when a job succeeds.
    last_job_error: Option<String>,
    own_error: LastError,
}

impl MemberActor {
    pub fn new(handle: Arc<NodeHandle>, busy_nodes: Weak<()>, me: &mut Me) -> Self {
        let node = &handle.fence.node;
        for topic in [
            Topic::Tasks(node.clone()),
            Topic::Harvest(node.clone()),
            Topic::Registry,
            Topic::SourceFreed,
        ] {
            me.wake_on(handle.store().subscribe(topic));
        }
        me.wake_on(handle.gate.breaker_changes());
        Self {
            health: HealthWatch::new(handle.clone()),
            dispatcher: Dispatcher::new(handle.clone(), busy_nodes),
            handle,
            rereads: 0,
            done: BTreeMap::new(),
            last_job_error: None,
            own_error: LastError::default(),
        }
    }

    /// A node's failure to answer about one object is logged by its job, at debug level, since it may
    /// recur for millions of objects and is on record with each. A failure on our side is logged here.
    fn note_job_end(&mut self, end: JobEnd) {
        match end {
            JobEnd::Succeeded => {
                self.last_job_error = None;
                self.own_error.succeeded();
            }
            JobEnd::Postponed => {}
            JobEnd::FailedAtNode(error) => self.last_job_error = Some(error),
            JobEnd::FailedHere(pid, failure) => {
                self.last_job_error = Some(format!("{pid}: {failure}"));
                self.own_error.failed("a job", failure.level(), failure);
            }
        }
    }
}

impl Actor for MemberActor {
    type Message = MemberMessage;

    async fn wake(&mut self, me: &mut Me) -> anyhow::Result<()> {
        let name = format!("harvester/{}", self.handle.fence.node);
        if !me.has_child(&name) {
            let handle = self.handle.clone();
            me.supervise(name, Kind::Harvester, move |context| {
                Harvester::new(handle.clone(), context)
            })
            .await?;
        }
        let federation = self.handle.federation.read();
        let Some(member) =
            federation.member(&self.handle.fence.node).filter(|member| !member.paused)
        else {
            return Ok(());
        };
        self.health.watch(me, member, &federation);
        self.dispatcher.pull(me, member, &federation).await
    }

    async fn handle(&mut self, me: &mut Me, message: MemberMessage) -> anyhow::Result<()> {
        match message {
            MemberMessage::Call(MemberCall::Reread(call)) if self.rereads >= MAX_REREADS => {
                call.reply(None)
            }
            MemberMessage::Call(MemberCall::Reread(call)) => {
                let handle = self.handle.clone();
                self.rereads += 1;
                let rereading = call.answer(|Reread { pid, .. }| async move {
                    let outcome = handle.reread(pid).await;
                    Some(outcome.map(|()| handle.store().applied_index()))
                });
                me.spawn(async {
                    rereading.await;
                    MemberMessage::RereadEnded
                });
            }
            MemberMessage::RereadEnded => self.rereads -= 1,
            MemberMessage::Call(MemberCall::AuditCopies(mut call)) => {
                let held_rows =
                    self.dispatcher.in_flight.order(std::mem::take(&mut call.message.checks));
                call.reply(Some(held_rows));
                me.wake_soon();
            }
            MemberMessage::JobEnded(task, report) => {
                *self.done.entry(task.lane).or_default() += 1;
                self.dispatcher.job_ended(task);
                report.check_passed.inspect(|passed| self.health.check_ended(*passed));
                self.note_job_end(report.end);
                me.wake_soon();
            }
            MemberMessage::PingEnded => {
                self.health.ping_ended();
                me.wake_soon();
            }
            MemberMessage::SecondOpinion(is_outage_confirmed) => {
                self.health.second_opinion_arrived(is_outage_confirmed);
                me.wake_soon();
            }
            MemberMessage::HealthRecorded(outcome) => {
                self.own_error.note("recording the node's health", outcome);
                self.health.recording_ended();
                me.wake_soon();
            }
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        let breaker = self.handle.gate.breaker();
        ObservedState {
            node: &self.handle.fence.node,
            epoch: self.handle.fence.epoch,
            jobs: self.dispatcher.in_flight.running_in(|_| true),
            checks_ordered: self.dispatcher.in_flight.ordered(),
            connections: self.handle.gate.connections_in_use(),
            breaker: if breaker.is_open() { "open" } else { "closed" },
            done: &self.done,
            last_error: self.last_job_error.clone().or(breaker.last_error),
        }
    }
}
