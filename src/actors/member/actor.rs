//! The member actor does all the work at one Member Node, and is the only one to do so in the
//! cluster.
//!
//! Whenever it wakes, it has its `HealthWatch` look at the node and its `Dispatcher` start the jobs
//! that are due. It never waits for the node itself: each call runs beside the actor, and reports
//! back with a message.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use serde::Serialize;

use super::dispatcher::Dispatcher;
use super::harvester::Harvester;
use super::health::HealthWatch;
use super::jobs::JobEnd;
use super::message::{MemberContext, MemberMessage};
use super::node_handle::NodeHandle;
use crate::actors::runtime::call::Call;
use crate::actors::runtime::mailboxes::MemberCall;
use crate::actors::runtime::supervision::Actor;
use crate::cluster::last_error::LastError;
use crate::model::reports::actors::Kind;
use crate::model::rpc::Reread;
use crate::model::work::Lane;
use crate::store::Topic;
use crate::types::NodeId;

/// The most `Reread` requests that may be under way at once. Any more are declined, and their callers
/// try again.
const MAX_REREADS: usize = 256;

/// What the actor tree shows of this actor. The fields' names are keys in the admin API's JSON.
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
    rereads_under_way: usize,
    /// How many jobs have ended in each lane, whatever their outcome.
    jobs_ended: BTreeMap<Lane, u64>,
    /// Why the last failed job failed. The next job that succeeds clears it.
    last_job_error: Option<String>,
    /// The last failure on our side, which is kept so that its repeats are not logged.
    own_error: LastError,
}

impl MemberActor {
    pub fn new(handle: Arc<NodeHandle>, busy_nodes: Weak<()>, me: &mut MemberContext) -> Self {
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
            rereads_under_way: 0,
            jobs_ended: BTreeMap::new(),
            last_job_error: None,
            own_error: LastError::default(),
        }
    }

    async fn start_harvester_if_absent(&self, me: &mut MemberContext) -> anyhow::Result<()> {
        let name = format!("harvester/{}", self.handle.fence.node);
        if !me.has_child(&name) {
            let handle = self.handle.clone();
            let new_harvester = move |child: &mut _| Harvester::new(handle.clone(), child);
            me.supervise(name, Kind::Harvester, new_harvester).await?;
        }
        Ok(())
    }

    fn start_reread(&mut self, me: &mut MemberContext, call: Call<Reread>) {
        if self.rereads_under_way >= MAX_REREADS {
            call.reply(None);
            return;
        }
        let handle = self.handle.clone();
        self.rereads_under_way += 1;
        let rereading = call.answer(|Reread { pid, .. }| async move {
            let outcome = handle.reread(pid).await;
            Some(outcome.map(|()| handle.store().applied_index()))
        });
        me.spawn(async {
            rereading.await;
            MemberMessage::RereadEnded
        });
    }

    /// A node's failure to answer about one object is logged by its job, at debug level, since it
    /// may recur for millions of objects and is on record with each. A failure on our side is
    /// logged here.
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

    async fn wake(&mut self, me: &mut MemberContext) -> anyhow::Result<()> {
        self.start_harvester_if_absent(me).await?;
        let federation = self.handle.federation.read();
        let Some(member) = federation.member(&self.handle.fence.node) else { return Ok(()) };
        if member.paused {
            return Ok(());
        }
        self.health.watch(me, member, &federation);
        self.dispatcher.pull(me, member, &federation).await
    }

    async fn handle(
        &mut self,
        me: &mut MemberContext,
        message: MemberMessage,
    ) -> anyhow::Result<()> {
        match message {
            MemberMessage::Call(MemberCall::Reread(call)) => self.start_reread(me, call),
            MemberMessage::RereadEnded => self.rereads_under_way -= 1,
            MemberMessage::Call(MemberCall::AuditCopies(mut call)) => {
                let checks = std::mem::take(&mut call.message.checks);
                let held_rows = self.dispatcher.in_flight.order(checks);
                call.reply(Some(held_rows));
                me.wake_soon();
            }
            MemberMessage::JobEnded(task, report) => {
                *self.jobs_ended.entry(task.lane).or_default() += 1;
                self.dispatcher.job_ended(task);
                if let Some(passed) = report.check_passed {
                    self.health.check_ended(passed);
                }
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
        let own_error = self.own_error.get().map(str::to_owned);
        ObservedState {
            node: &self.handle.fence.node,
            epoch: self.handle.fence.epoch,
            jobs: self.dispatcher.in_flight.running(),
            checks_ordered: self.dispatcher.in_flight.ordered(),
            connections: self.handle.gate.connections_in_use(),
            breaker: if breaker.is_open() { "open" } else { "closed" },
            done: &self.jobs_ended,
            last_error: self.last_job_error.clone().or(own_error).or(breaker.last_error),
        }
    }
}
