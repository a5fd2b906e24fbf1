//! Starting a host's actors. This is the one place that has every handle, and it shows which actor is
//! given which. The root actor starts the leader's actors whenever this host wins an election.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::federation::FederationReader;
use super::gateway::{Gateway, GatewayMessage};
use super::guardian::{Guardian, NewRoot};
use super::host_client::HostClient;
use super::indexer::actor::{BatchEnded, Indexer};
use super::indexer::handle::SearchHandle;
use super::leader::assigner::Assigner;
use super::leader::audit_scheduler::AuditScheduler;
use super::leader::janitor::Janitor;
use super::leader::notifier::Notifier;
use super::leader::own_documents::OwnDocuments;
use super::leader::planner::Planner;
use super::leader::webhook::WebhookConfig;
use super::member::client::MemberClient;
use super::member::node_handle::NodeHandleFactory;
use super::member::supervisor::MemberSupervisor;
use super::pid::client::PidClient;
use super::pid::router::PidRouter;
use super::runtime::call::Call;
use super::runtime::mailboxes::{AdmittedChange, Mailboxes};
use super::runtime::rounds::{InRounds, RoundEnded};
use super::runtime::rpc::RpcClient;
#[cfg(test)]
use super::runtime::supervision::Monitor;
use super::runtime::supervision::{Actor, Address, Context, Reconciler, start_unsupervised};
use crate::client::Network;
use crate::cluster::Cluster;
use crate::model::reports::actors::Kind;
use crate::model::rpc::TryNode;
use crate::trust::Trust;

const ON_THE_LEADER: [Kind; 6] = [
    Kind::PidRouter,
    Kind::Planner,
    Kind::AuditScheduler,
    Kind::Assigner,
    Kind::Janitor,
    Kind::Notifier,
];

/// What the actors need from the rest of the host.
pub struct Environment {
    pub cluster: Cluster,
    pub trust: Arc<Trust>,
    pub federation: FederationReader,
    pub webhooks: Vec<WebhookConfig>,
    /// How Member Nodes are reached.
    pub network: Network,
}

/// The ways into the running actors, for the HTTP handlers.
pub struct Actors {
    pub federation: FederationReader,
    pub pids: PidClient,
    pub members: MemberClient,
    pub hosts: HostClient,
    pub search: SearchHandle,
    pub has_webhooks: bool,
    /// The simulator looks at the tree without letting time pass, and ends it as a crash would.
    #[cfg(test)]
    pub guardian: Arc<Monitor>,
}

/// What the root hands out to its children. It outlives the root, so that a restart keeps the search
/// index open and the clients connected.
struct Wiring {
    environment: Environment,
    mailboxes: Arc<Mailboxes>,
    rpc: RpcClient,
    pids: PidClient,
    members: MemberClient,
    search: SearchHandle,
}

/// Starts the tree, which then runs until the process ends.
pub async fn start(environment: Environment) -> anyhow::Result<Actors> {
    let cluster = environment.cluster.clone();
    let mailboxes = Arc::new(Mailboxes::default());
    let rpc = RpcClient::new(cluster.clone(), mailboxes.clone());
    let wiring = Arc::new(Wiring {
        pids: PidClient::new(cluster.clone(), rpc.clone()),
        members: MemberClient::new(cluster.clone(), rpc.clone()),
        search: SearchHandle::new(cluster.clone(), environment.federation.clone()),
        environment,
        mailboxes,
        rpc,
    });
    let new_root: NewRoot<Root> = {
        let wiring = wiring.clone();
        Arc::new(move |me| Root::new(wiring.clone(), me))
    };
    let guardian = start_unsupervised("guardian", move |_| Guardian(new_root.clone())).await?;
    let actors = Actors {
        federation: wiring.environment.federation.clone(),
        pids: wiring.pids.clone(),
        members: wiring.members.clone(),
        hosts: HostClient::new(cluster, wiring.rpc.clone(), wiring.search.clone()),
        search: wiring.search.clone(),
        has_webhooks: !wiring.environment.webhooks.is_empty(),
        #[cfg(test)]
        guardian: guardian.monitor().clone(),
    };
    wiring.mailboxes.guardian.open(guardian.recipient(|call| call));
    Ok(actors)
}

struct Root {
    wiring: Arc<Wiring>,
    /// The term for which the leader's actors were started.
    leading_in: Option<u64>,
}

impl Root {
    fn new(wiring: Arc<Wiring>, me: &mut Context) -> Self {
        me.wake_on(wiring.environment.cluster.leadership());
        Self { wiring, leading_in: None }
    }

    /// Starts the one actor of a kind that a host has.
    async fn start<A: Actor>(
        &self,
        me: &mut Context,
        kind: Kind,
        new: fn(&Wiring, &mut Context<A::Message>) -> A,
    ) -> anyhow::Result<Address<A::Message>> {
        let wiring = self.wiring.clone();
        me.supervise(kind.as_str(), kind, move |child| new(&wiring, child)).await
    }

    async fn start_actors_of_every_host(&self, me: &mut Context) -> anyhow::Result<()> {
        let mailboxes = &self.wiring.mailboxes;
        let gateway = self.start(me, Kind::Gateway, Wiring::gateway).await?;
        mailboxes.gateway.open(gateway.recipient(GatewayMessage::Call));
        let members = self.start(me, Kind::Members, Wiring::member_supervisor).await?;
        mailboxes.member_supervisor.open(members.recipient(|call| call));
        self.start(me, Kind::Indexer, Wiring::indexer).await?;
        Ok(())
    }

    async fn start_actors_of_the_leader(&self, me: &mut Context) -> anyhow::Result<()> {
        let router = self.start(me, Kind::PidRouter, Wiring::pid_router).await?;
        self.wiring.mailboxes.pid_router.open(router.recipient(|change| change));
        self.start(me, Kind::Planner, Wiring::planner).await?;
        self.start(me, Kind::AuditScheduler, Wiring::audit_scheduler).await?;
        self.start(me, Kind::Assigner, Wiring::assigner).await?;
        self.start(me, Kind::Janitor, Wiring::janitor).await?;
        self.start(me, Kind::Notifier, Wiring::notifier).await?;
        Ok(())
    }
}

impl Reconciler for Root {
    async fn reconcile(&mut self, me: &mut Context) -> anyhow::Result<()> {
        if !me.has_child(Kind::Gateway.as_str()) {
            self.start_actors_of_every_host(me).await?;
        }
        let term = self.wiring.environment.cluster.leadership().borrow().own_term;
        if term == self.leading_in {
            return Ok(());
        }
        // Another host may have led between two terms of ours, so each term starts with fresh actors.
        self.leading_in = term;
        self.wiring.mailboxes.pid_router.close();
        for kind in ON_THE_LEADER {
            me.dismiss(kind.as_str());
        }
        if term.is_some() {
            self.start_actors_of_the_leader(me).await?;
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        let leader = self.wiring.environment.cluster.leader();
        json!({ "leader": leader, "leading_in_term": self.leading_in })
    }
}

impl Wiring {
    fn cluster(&self) -> Cluster {
        self.environment.cluster.clone()
    }

    fn federation(&self) -> FederationReader {
        self.environment.federation.clone()
    }

    fn gateway(&self, me: &mut Context<GatewayMessage>) -> Gateway {
        Gateway::new(
            self.cluster(),
            self.pids.clone(),
            self.search.clone(),
            self.mailboxes.clone(),
            me,
        )
    }

    fn member_supervisor(&self, me: &mut Context<Call<TryNode>>) -> MemberSupervisor {
        let handles = NodeHandleFactory {
            cluster: self.cluster(),
            federation: self.federation(),
            pids: self.pids.clone(),
            rpc: self.rpc.clone(),
            trust: self.environment.trust.clone(),
            network: self.environment.network.clone(),
        };
        MemberSupervisor::new(handles, self.mailboxes.members.clone(), me)
    }

    fn indexer(&self, me: &mut Context<BatchEnded>) -> Indexer {
        Indexer::new(self.cluster(), self.federation(), self.search.clone(), me)
    }

    fn pid_router(&self, _: &mut Context<AdmittedChange>) -> PidRouter {
        PidRouter::new(self.cluster(), self.federation())
    }

    fn planner(&self, me: &mut Context<RoundEnded<Planner>>) -> InRounds<Planner> {
        InRounds::new(Planner::new(self.cluster(), self.federation(), self.pids.clone(), me))
    }

    fn audit_scheduler(
        &self,
        me: &mut Context<RoundEnded<AuditScheduler>>,
    ) -> InRounds<AuditScheduler> {
        let own_documents = OwnDocuments::new(self.cluster(), self.rpc.clone(), self.pids.clone());
        let members = self.members.clone();
        InRounds::new(AuditScheduler::new(
            self.cluster(),
            self.federation(),
            members,
            own_documents,
            me,
        ))
    }

    fn assigner(&self, me: &mut Context) -> Assigner {
        Assigner::new(self.cluster(), me)
    }

    fn janitor(&self, me: &mut Context) -> Janitor {
        Janitor::new(self.cluster(), self.federation(), self.pids.clone(), me)
    }

    fn notifier(&self, _: &mut Context) -> Notifier {
        let Environment { trust, webhooks, .. } = &self.environment;
        Notifier::new(self.cluster(), self.federation(), trust.clone(), webhooks.clone())
    }
}
