//! Starting the host, connected to the modelled nodes.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::host::{
    ADMIN, ADMIN_TOKEN, FIXTURES, NODE_NAMES, OWNER, PUBLIC, SimulatedHost, connect, transport_to,
};
use super::misbehaviour::WrongReply;
use super::names::{node_id, subject_of};
use super::node::Method;
use super::simulation::Simulation;
use crate::actors::{self, CnIdentity, Environment, FederationReader, OwnSettings};
use crate::client::Network;
use crate::http::admin::Admin;
use crate::http::dataone::{Api, ApiConfig};
use crate::http::{HttpConfig, SignInConfig};
use crate::model::settings::Settings;
use crate::store::Store;
use crate::types::NodeId;

fn network_of_nodes(simulation: Simulation, power: CancellationToken) -> Network {
    Network::InMemory(Arc::new(move |machine| {
        let node = node_id(&machine.to_uppercase());
        let world = simulation.world();
        let misbehaviour = world.misbehaviour_of(&node, Method::Ping, &[]);
        let refuses = misbehaviour.is_some_and(|it| {
            it.reply == WrongReply::ConnectionRefused && it.reach.method.is_none()
        });
        if refuses || world.nodes[&node].is_dead || power.is_cancelled() {
            return None;
        }
        let simulation = simulation.clone();
        Some(connect(&power, move |request| {
            simulation.clone().serve_as_node(node.clone(), request)
        }))
    }))
}

impl SimulatedHost {
    pub async fn start(simulation: Simulation, store: Store, settings: Settings) -> Self {
        let power = CancellationToken::new();
        let (cluster, committing) = FIXTURES.raft.cluster_on(store).await.unwrap();
        tokio::spawn(power.clone().run_until_cancelled_owned(committing));
        let identity = CnIdentity {
            id: NodeId::default_cn(),
            base_url: "https://cn/cn".parse().unwrap(),
            name: "simulated".into(),
            description: "simulated".into(),
            contacts: Vec::new(),
        };
        let given = OwnSettings {
            settings,
            in_file: Default::default(),
            in_environment: Default::default(),
            shared: Default::default(),
        };
        let network = network_of_nodes(simulation, power.clone());
        let trust = FIXTURES.trust.clone();
        let environment = Environment {
            federation: FederationReader::new(cluster.clone(), trust.clone(), identity, given),
            cluster: cluster.clone(),
            trust: trust.clone(),
            webhooks: Vec::new(),
            network,
        };
        let actors = actors::start(environment).await.unwrap();

        let config = ApiConfig {
            http: HttpConfig::default(),
            admins: vec![subject_of(ADMIN)],
            group_namespace: crate::types::Subject::dataone_namespace(),
            sign_in: SignInConfig::default(),
        };
        let api = Api::new(
            cluster.clone(),
            trust.clone(),
            &actors,
            config,
            Arc::default(),
            power.clone(),
        );
        let api = Arc::new(api);
        let admin = Arc::new(Admin::new(
            cluster.clone(),
            trust.clone(),
            &actors,
            ADMIN_TOKEN.into(),
            false,
            Arc::default(),
        ));
        let callers = NODE_NAMES.into_iter().chain([ADMIN, OWNER, PUBLIC]);
        Self {
            api: callers.map(|name| (name, transport_to(api.clone(), name, &power))).collect(),
            admin_api: transport_to(admin, PUBLIC, &power),
            cluster,
            guardian: actors.guardian,
            power,
        }
    }
}
