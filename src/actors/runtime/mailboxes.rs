//! Which actor of this host gets each message of `model/rpc.rs`.
//!
//! A message takes the same way whether it comes from this host or from another. Supervisors enter
//! their children here as they start them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::call::Call;
use super::supervision::Recipient;
use crate::model::encoding::serialize;
use crate::model::rpc::{
    ActorRequest, AuditCopies, ChangeRecord, EndActor, ExamineDocument, GetClusterReport,
    GetIndexStatus, GetTree, HasActor, Message, Reread, RewriteDocument, TryNode,
};
use crate::model::unavailable::Unavailable;
use crate::types::NodeId;

/// Bounds the mailboxes of the pid router and all pid actors together. Further senders wait.
const MAX_CHANGES_IN_FLIGHT: usize = 2048;

pub enum GuardianCall {
    GetTree(Call<GetTree>),
    HasActor(Call<HasActor>),
    EndActor(Call<EndActor>),
}

pub enum GatewayCall {
    GetClusterReport(Call<GetClusterReport>),
    GetIndexStatus(Call<GetIndexStatus>),
    ExamineDocument(Call<ExamineDocument>),
    RewriteDocument(Call<RewriteDocument>),
}

pub enum MemberCall {
    Reread(Call<Reread>),
    AuditCopies(Call<AuditCopies>),
}

/// A change that has been given one of the places in the pid actors' mailboxes.
pub struct AdmittedChange {
    pub call: Call<ChangeRecord>,
    pub place: OwnedSemaphorePermit,
}

impl AdmittedChange {
    /// How many changes have a place, this one included.
    pub fn changes_in_flight(&self) -> usize {
        MAX_CHANGES_IN_FLIGHT - self.place.semaphore().available_permits()
    }
}

/// The mailbox of an actor of which a host has at most one.
pub struct Mailbox<T>(RwLock<Option<Recipient<T>>>);

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self(RwLock::new(None))
    }
}

impl<T> Mailbox<T> {
    pub fn open(&self, actor: Recipient<T>) {
        *self.0.write() = Some(actor);
    }

    pub fn close(&self) {
        *self.0.write() = None;
    }

    fn get(&self) -> Option<Recipient<T>> {
        self.0.read().clone()
    }

    /// Without an actor the message is dropped, and its sender gets no reply.
    fn send(&self, message: T) {
        if let Some(actor) = self.get() {
            actor(message);
        }
    }
}

/// The mailboxes of the member actors that run on this host.
#[derive(Clone, Default)]
pub struct MemberMailboxes(Arc<RwLock<HashMap<NodeId, Recipient<MemberCall>>>>);

impl MemberMailboxes {
    pub fn open(&self, node: NodeId, actor: Recipient<MemberCall>) {
        self.0.write().insert(node, actor);
    }

    pub fn close(&self, node: &NodeId) {
        self.0.write().remove(node);
    }

    pub fn close_all(&self) {
        self.0.write().clear();
    }

    fn get(&self, node: &NodeId) -> Option<Recipient<MemberCall>> {
        self.0.read().get(node).cloned()
    }
}

pub struct Mailboxes {
    pub guardian: Mailbox<GuardianCall>,
    pub gateway: Mailbox<GatewayCall>,
    pub member_supervisor: Mailbox<Call<TryNode>>,
    pub members: MemberMailboxes,
    /// Open only on the leader.
    pub pid_router: Mailbox<AdmittedChange>,
    places_for_changes: Arc<Semaphore>,
}

impl Default for Mailboxes {
    fn default() -> Self {
        Self {
            guardian: Mailbox::default(),
            gateway: Mailbox::default(),
            member_supervisor: Mailbox::default(),
            members: MemberMailboxes::default(),
            pid_router: Mailbox::default(),
            places_for_changes: Arc::new(Semaphore::new(MAX_CHANGES_IN_FLIGHT)),
        }
    }
}

impl Mailboxes {
    /// Hands a message to its actor on this host, and waits for the reply.
    pub async fn ask<M: Deliverable>(&self, message: M) -> Result<M::Reply, Unavailable> {
        let (call, reply) = Call::new(message);
        M::deliver(call, self).await;
        reply.await.map_err(|_| Unavailable::other("the actor for this is restarting"))
    }

    /// The same for a message from another host. The encoded reply is empty if the actor gave none.
    pub async fn answer(&self, request: ActorRequest) -> Vec<u8> {
        match request {
            ActorRequest::ChangeRecord(message) => self.encoded_reply(message).await,
            ActorRequest::Reread(message) => self.encoded_reply(message).await,
            ActorRequest::GetTree(message) => self.encoded_reply(message).await,
            ActorRequest::EndActor(message) => self.encoded_reply(message).await,
            ActorRequest::ExamineDocument(message) => self.encoded_reply(message).await,
            ActorRequest::GetClusterReport(message) => self.encoded_reply(message).await,
            ActorRequest::RewriteDocument(message) => self.encoded_reply(message).await,
            ActorRequest::GetIndexStatus(message) => self.encoded_reply(message).await,
            ActorRequest::AuditCopies(message) => self.encoded_reply(message).await,
            ActorRequest::HasActor(message) => self.encoded_reply(message).await,
            ActorRequest::TryNode(message) => self.encoded_reply(message).await,
        }
    }

    async fn encoded_reply(&self, message: impl Deliverable) -> Vec<u8> {
        match self.ask(message).await {
            Ok(reply) => serialize(&reply),
            Err(_) => Vec::new(),
        }
    }
}

/// A message that knows which actor it is for.
pub trait Deliverable: Message + Into<ActorRequest> {
    fn deliver(call: Call<Self>, to: &Mailboxes) -> impl Future<Output = ()> + Send;
}

impl Deliverable for ChangeRecord {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        let Ok(place) = to.places_for_changes.clone().acquire_owned().await else { return };
        match to.pid_router.get() {
            Some(router) => router(AdmittedChange { call, place }),
            None => call.reply(Err(Unavailable::NotLeader)),
        }
    }
}

impl Deliverable for Reread {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        match to.members.get(&call.message.node) {
            Some(member) => member(MemberCall::Reread(call)),
            None => call.reply(None),
        }
    }
}

impl Deliverable for AuditCopies {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        match to.members.get(&call.message.node) {
            Some(member) => member(MemberCall::AuditCopies(call)),
            None => call.reply(None),
        }
    }
}

impl Deliverable for TryNode {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        to.member_supervisor.send(call);
    }
}

impl Deliverable for GetIndexStatus {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        to.gateway.send(GatewayCall::GetIndexStatus(call));
    }
}

impl Deliverable for GetTree {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        to.guardian.send(GuardianCall::GetTree(call));
    }
}

impl Deliverable for HasActor {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        to.guardian.send(GuardianCall::HasActor(call));
    }
}

impl Deliverable for EndActor {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        to.guardian.send(GuardianCall::EndActor(call));
    }
}

impl Deliverable for GetClusterReport {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        to.gateway.send(GatewayCall::GetClusterReport(call));
    }
}

impl Deliverable for ExamineDocument {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        to.gateway.send(GatewayCall::ExamineDocument(call));
    }
}

impl Deliverable for RewriteDocument {
    async fn deliver(call: Call<Self>, to: &Mailboxes) {
        to.gateway.send(GatewayCall::RewriteDocument(call));
    }
}
