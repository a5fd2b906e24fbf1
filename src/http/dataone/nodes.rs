//! The node list, registration, and what a node may ask for.

use std::time::Duration;

use super::api::Api;
use super::call::{Answer, Call, done};
use crate::http::session::Session;
use crate::model::change::Change;
use crate::model::command::{Command, Op};
use crate::model::fetch::FetchReason;
use crate::model::record::CheckReason;
use crate::model::registry::{Member, NodeChange};
use crate::model::rpc::ChangeRequest;
use crate::rules::nodes::registration::{self, check_schedule, speaks_for};
use crate::store::Cached;
use crate::types::{ApiError, ApiVersion, ErrorKind, Node, NodeId, NodeList, NodeState, Pid, Ping};

/// For what must be served even without a majority: current if that is quick, else as we have it.
pub async fn catch_up_briefly(call: &Call) -> Result<(), ApiError> {
    let cluster = &call.api.cluster;
    let _ = tokio::time::timeout(Duration::from_secs(3), cluster.catch_up()).await;
    Ok(cluster.check_registry()?)
}

pub async fn ping(_: &Call) -> Answer {
    done()
}

pub async fn capabilities(call: &Call) -> Answer {
    call.xml(call.federation().cn.as_ref())
}

/// The node's own document, with the fields that are ours to fill.
fn listed(member: &Member, cached: &Cached) -> Node {
    let mut node = member.node.clone();
    node.ping = Some(Ping {
        success: Some(member.down.is_none()),
        last_success: member.down.as_ref().map(|it| it.since),
    });
    node.state = if member.is_up() { node.state } else { NodeState::Down };
    if let Some((synchronization, harvest)) =
        node.synchronization.as_mut().zip(cached.harvests.get(&node.id))
    {
        (synchronization.last_harvested, synchronization.last_complete_harvest) =
            (harvest.watermark, harvest.last_full);
    }
    node
}

pub async fn list(call: &Call) -> Answer {
    catch_up_briefly(call).await?;
    let (cached, cn) = (call.store().cached(), call.federation().cn);
    let members = cached.registry.all_approved().map(|member| listed(member, &cached));
    call.xml(&NodeList([Node::clone(&cn)].into_iter().chain(members).collect()))
}

/// Until it is approved, a node is seen only by those who speak for it.
pub async fn get(call: &Call) -> Answer {
    let (id, cached, caller): (NodeId, _, _) = (call.id()?, call.store().cached(), call.caller());
    if call.federation().is_cn(&id) {
        return capabilities(call).await;
    }
    match cached.registry.member(&id)? {
        member if member.is_approved() || speaks_for(caller, member) => {
            call.xml(&listed(member, &cached))
        }
        _ => Err(ErrorKind::NotFound.because(format_args!("{id} is not approved yet"))),
    }
}

/// A node's document is held in memory and sent to everyone, so it has a limit of its own.
fn submitted(call: &Call) -> Result<(Box<Node>, Box<Node>), ApiError> {
    call.require_credentials()?;
    if call.params.bytes("node")?.is_some_and(|bytes| bytes.len() > 128 << 10) {
        return Err(ErrorKind::InsufficientResources.because("node: is larger than 128 KiB"));
    }
    Ok((Box::new(call.params.document("node")?), Box::new(Node::clone(&call.federation().cn))))
}

pub async fn register(call: &Call) -> Answer {
    let (node, cn) = submitted(call)?;
    let id = node.id.clone();
    if let Err(flaw) = check_schedule(&node) {
        // Any other refusal comes first.
        let federation = call.federation();
        registration::register(*node, call.caller(), &cn, &federation.registry, federation.now)?;
        return Err(flaw);
    }
    call.api
        .cluster
        .commit(Command::once(Op::Register { node, caller: call.caller().clone(), cn }))
        .await?;
    tracing::info!(node = %id, "a node registered and waits for `d1cn node approve`");
    call.xml(&id)
}

pub async fn update(call: &Call) -> Answer {
    let (mut node, cn) = submitted(call)?;
    if node.id != call.id()? {
        return Err(
            ErrorKind::InvalidRequest.because(format_args!("the document is that of {}", node.id))
        );
    }
    if call.version == ApiVersion::V1 && node.properties.is_empty() {
        // v1 cannot express them, which is not the same as dropping them.
        node.properties
            .clone_from(&call.store().cached().registry.member(&node.id)?.node.properties);
    }
    if let Err(flaw) = check_schedule(&node) {
        // Any other refusal comes first.
        registration::update(*node, call.caller(), &cn, &call.store().cached().registry)?;
        return Err(flaw);
    }
    call.api
        .cluster
        .commit(Command::once(Op::UpdateNode { node, caller: call.caller().clone(), cn }))
        .await?;
    done()
}

/// Records when the calling node's certificate runs out, so that we can warn of it.
pub fn note_certificate(api: &Api, session: &Session) {
    let Some(credential) = session.credential.as_ref().filter(|_| session.has_certificate) else {
        return;
    };
    let registry = api.cluster.store().cached().registry;
    let is_news = |it: &&Member| {
        it.client_certificate < Some(credential.expires) && it.has_subject(&credential.subject)
    };
    if let Some(member) = registry.all_approved().find(is_news)
        && let Ok(turn) = api.noting_certificate.clone().try_lock_owned()
    {
        let change = NodeChange::ClientCertificate(credential.expires);
        let (cluster, command) = (
            api.cluster.clone(),
            Command::new(Op::ChangeNode { id: member.node.id.clone(), change }),
        );
        tokio::spawn(async move {
            if let Err(cause) = cluster.commit(command).await {
                // The node's next call tries again.
                tracing::debug!(%cause, "a node's certificate could not be recorded");
            }
            drop(turn);
        });
    }
}

pub async fn synchronize(call: &Call) -> Answer {
    let (caller, registry) = (call.caller(), call.store().cached().registry);
    caller.require_node(&registry)?;
    let pid: Pid = call.params.required("pid")?;
    let known = call.store().read({
        let pid = pid.clone();
        move |view| view.record(&pid)
    });
    let node = caller.node_to_synchronize(known.await?.as_ref(), &registry)?;
    call.api
        .cluster
        .commit(Command::new(Op::QueueFetches {
            node,
            pids: vec![(pid, FetchReason::Synchronize)],
        }))
        .await?;
    done()
}

/// A holder asks for the object to be audited and planned now.
pub async fn request_replicas(call: &Call) -> Answer {
    call.require_credentials()?;
    let (record, caller) =
        (call.find(call.params.required("pid")?, ApiVersion::V2).await?, call.caller());
    caller.require_holder(&record, &call.store().cached().registry)?;
    for change in [Change::Check { node: None, reason: CheckReason::Asked }, Change::Review] {
        call.api.pids.change(ChangeRequest::new(record.meta.pid.clone(), change)).await?;
    }
    done()
}
