//! The root of a host's tree. It starts the leader's actors when this host wins a term.

use std::convert::Infallible;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::gateway::Gateway;
use super::indexer::Indexer;
use super::leader::assigner::Assigner;
use super::leader::audit_scheduler::AuditScheduler;
use super::leader::janitor::Janitor;
use super::leader::notifier::Notifier;
use super::leader::planner::Planner;
use super::member::supervisor::Members;
use super::pid::router::PidRouter;
use super::runtime::hub::Hub;
use super::runtime::supervision::{Address, Context, Worker, start_unsupervised};
use crate::model::reports::actors::Kind;

const ON_THE_LEADER: [Kind; 6] = [
    Kind::PidRouter,
    Kind::Planner,
    Kind::AuditScheduler,
    Kind::Assigner,
    Kind::Janitor,
    Kind::Notifier,
];

/// Starts the tree, which then runs until the process ends.
pub async fn start(hub: &Arc<Hub>) -> anyhow::Result<()> {
    hub.open_postbox();
    let guardian = start_unsupervised({
        let hub = hub.clone();
        move |_| Guardian(hub.clone())
    });
    let _ = hub.root.set(guardian.await?);
    Ok(())
}

/// Starts the one actor of a kind that a host has.
async fn single<W: Worker>(
    me: &mut Context<Infallible>,
    hub: &Arc<Hub>,
    kind: Kind,
    new: fn(Arc<Hub>, &mut Context<W::Message>) -> W,
) -> anyhow::Result<Address<W::Message>> {
    let hub = hub.clone();
    me.supervise(kind.as_str(), kind, move |context| new(hub.clone(), context)).await
}

/// Does nothing but supervise the root, so that even the root may fail.
struct Guardian(Arc<Hub>);

impl Worker for Guardian {
    type Message = Infallible;

    async fn wake(&mut self, me: &mut Context<Infallible>) -> anyhow::Result<()> {
        single(me, &self.0, Kind::Root, Root::new).await.map(drop)
    }

    async fn handle(
        &mut self,
        _: &mut Context<Infallible>,
        message: Infallible,
    ) -> anyhow::Result<()> {
        match message {}
    }

    fn observe(&self) -> impl Serialize {}
}

struct Root {
    hub: Arc<Hub>,
    leading_in: Option<u64>,
}

impl Root {
    fn new(hub: Arc<Hub>, me: &mut Context<Infallible>) -> Self {
        me.wake_on(hub.cluster.leadership());
        Self { hub, leading_in: None }
    }
}

impl Worker for Root {
    type Message = Infallible;

    async fn wake(&mut self, me: &mut Context<Infallible>) -> anyhow::Result<()> {
        let hub = &self.hub;
        if !me.has_child(Kind::Gateway.as_str()) {
            single(me, hub, Kind::Gateway, Gateway::new).await?;
            single(me, hub, Kind::Members, Members::new).await?;
            single(me, hub, Kind::Indexer, Indexer::new).await?;
        }
        let term = hub.cluster.leadership().borrow().own_term;
        if std::mem::replace(&mut self.leading_in, term) == term {
            return Ok(());
        }
        *hub.router.write() = None;
        ON_THE_LEADER.iter().for_each(|kind| me.dismiss(kind.as_str()));
        if term.is_some() {
            let router = single(me, hub, Kind::PidRouter, PidRouter::new).await?;
            *hub.router.write() = Some(router);
            single(me, hub, Kind::Planner, Planner::new).await?;
            single(me, hub, Kind::AuditScheduler, AuditScheduler::new).await?;
            single(me, hub, Kind::Assigner, Assigner::new).await?;
            single(me, hub, Kind::Janitor, Janitor::new).await?;
            single(me, hub, Kind::Notifier, Notifier::new).await?;
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        _: &mut Context<Infallible>,
        message: Infallible,
    ) -> anyhow::Result<()> {
        match message {}
    }

    fn observe(&self) -> impl Serialize {
        json!({ "leader": self.hub.cluster.leader(), "leading_in_term": self.leading_in })
    }
}
