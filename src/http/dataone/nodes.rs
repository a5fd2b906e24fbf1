//! These handlers serve the node list, register and update nodes, and take a node's requests for a
//! fetch or for replicas.

use std::time::Duration;

use super::call::{Answer, ApiCall, done};
use crate::model::change::Change;
use crate::model::command::{Command, Op};
use crate::model::counters::Counter;
use crate::model::fetch::FetchReason;
use crate::model::record::CheckReason;
use crate::model::registry::Member;
use crate::model::rpc::ChangeRequest;
use crate::model::version::ClusterVersion;
use crate::rules::nodes::registration::{
    self, check_schedule, speaks_for, with_cn_properties_kept, with_stored_url,
};
use crate::store::CachedState;
use crate::types::{ApiError, ApiVersion, ErrorKind, Node, NodeId, NodeList, NodeState, Pid, Ping};

const BRIEF_CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);
/// A node's document is held in memory and sent to everyone, so it has a limit of its own.
const MAX_NODE_DOCUMENT_BYTES: usize = 128 << 10;

/// For methods that are served even without a majority. Catches up with the cluster if that is quick,
/// and otherwise lets the method use this host's registry as it is, provided that it can be trusted.
pub async fn catch_up_briefly(call: &ApiCall) -> Result<(), ApiError> {
    let cluster = &call.api.cluster;
    let _ = tokio::time::timeout(BRIEF_CATCH_UP_TIMEOUT, cluster.catch_up()).await;
    Ok(cluster.check_registry()?)
}

pub async fn ping(_: &ApiCall) -> Answer {
    done()
}

pub async fn capabilities(call: &ApiCall) -> Answer {
    call.xml(call.federation().cn.as_ref())
}

/// What we can say of the node's answer to our last ping. That is nothing if we have never called it.
fn last_ping(member: &Member, cached: &CachedState) -> Option<Ping> {
    let id = &member.node.id;
    // Below the cluster version that records a first answer, a finished harvest has to stand for it.
    let has_answered = if cached.version >= ClusterVersion::ACCOUNTS {
        cached.counters.get(&Counter::Answered(id.clone())) > 0
    } else {
        cached.harvests.get(id).is_some_and(|harvest| harvest.watermark.is_some())
    };
    match &member.down {
        Some(outage) => {
            Some(Ping { success: Some(false), last_success: has_answered.then_some(outage.since) })
        }
        None => has_answered.then_some(Ping { success: Some(true), last_success: None }),
    }
}

/// The node's own document, with the fields that are ours to fill.
fn listed(member: &Member, cached: &CachedState) -> Node {
    let mut node = member.node.clone();
    node.ping = last_ping(member, cached);
    if !member.is_up() {
        node.state = NodeState::Down;
    }
    if let Some(synchronization) = &mut node.synchronization
        && let Some(harvest) = cached.harvests.get(&node.id)
    {
        synchronization.last_harvested = harvest.watermark;
        synchronization.last_complete_harvest = harvest.last_full;
    }
    node
}

pub async fn list(call: &ApiCall) -> Answer {
    catch_up_briefly(call).await?;
    let cached = call.store().cached();
    let cn = call.federation().cn;
    let members = cached.registry.all_approved().map(|member| listed(member, &cached));
    call.xml(&NodeList([Node::clone(&cn)].into_iter().chain(members).collect()))
}

/// Until it is approved, a node is seen only by those who speak for it.
pub async fn get(call: &ApiCall) -> Answer {
    let id: NodeId = call.id()?;
    let cached = call.store().cached();
    if call.federation().is_cn(&id) {
        return capabilities(call).await;
    }
    let member = cached.registry.member(&id)?;
    if !member.is_approved() && !speaks_for(call.credential_holder(), member) {
        return Err(ErrorKind::NotFound.because(format_args!("{id} is not approved yet")));
    }
    call.xml(&listed(member, &cached))
}

/// The node document in the request.
fn submitted_node(call: &ApiCall) -> Result<Node, ApiError> {
    call.require_credentials()?;
    if call.params.bytes("node")?.is_some_and(|bytes| bytes.len() > MAX_NODE_DOCUMENT_BYTES) {
        return Err(ErrorKind::InsufficientResources.because("node: is larger than 128 KiB"));
    }
    Ok(with_stored_url(call.params.document("node")?, &call.store().cached().registry))
}

pub async fn register(call: &ApiCall) -> Answer {
    let node =
        Box::new(with_cn_properties_kept(submitted_node(call)?, None, call.credential_holder()));
    let cn = Box::new(Node::clone(&call.federation().cn));
    let id = node.id.clone();
    if let Err(flaw) = check_schedule(&node) {
        // Any other reason to refuse the node takes precedence, so the rule is run for its error.
        let federation = call.federation();
        registration::register(
            *node,
            call.credential_holder(),
            &cn,
            &federation.registry,
            federation.now,
        )?;
        return Err(flaw);
    }
    let register = Op::Register { node, caller: call.credential_holder().clone(), cn };
    call.api.cluster.commit(Command::once(register)).await?;
    tracing::info!(node = %id, "a node registered and waits for `d1cn node approve`");
    call.xml(&id)
}

pub async fn update(call: &ApiCall) -> Answer {
    let mut node = submitted_node(call)?;
    let cn = Box::new(Node::clone(&call.federation().cn));
    if node.id != call.id()? {
        return Err(
            ErrorKind::InvalidRequest.because(format_args!("the document is that of {}", node.id))
        );
    }
    let registry = call.store().cached().registry;
    let known = registry.member(&node.id)?;
    if call.version == ApiVersion::V1 && node.properties.is_empty() {
        // A v1 document cannot express properties, so their absence does not mean "remove them".
        node.properties.clone_from(&known.node.properties);
    }
    let node = Box::new(with_cn_properties_kept(node, Some(known), call.credential_holder()));
    if let Err(flaw) = check_schedule(&node) {
        // Any other reason to refuse the node takes precedence, so the rule is run for its error.
        registration::update(*node, call.credential_holder(), &cn, &registry)?;
        return Err(flaw);
    }
    let update = Op::UpdateNode { node, caller: call.credential_holder().clone(), cn };
    call.api.cluster.commit(Command::once(update)).await?;
    done()
}

/// A node asks us to fetch an object's record without waiting for the next harvest.
pub async fn synchronize(call: &ApiCall) -> Answer {
    let caller = call.caller();
    let registry = call.store().cached().registry;
    caller.require_node(&registry)?;
    let pid: Pid = call.params.required("pid")?;
    let known = call.store().read({
        let pid = pid.clone();
        move |view| view.record(&pid)
    });
    let node = caller.node_to_synchronize(known.await?.as_ref(), &registry)?;
    let pids = vec![(pid, FetchReason::Synchronize)];
    call.api.cluster.commit(Command::new(Op::QueueFetches { node, pids })).await?;
    done()
}

/// A holder asks for the object to be audited and planned now.
pub async fn request_replicas(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    let record = call.find(call.params.required("pid")?, ApiVersion::V2).await?;
    call.caller().require_holder(&record, &call.store().cached().registry)?;
    for change in [Change::Check { node: None, reason: CheckReason::Asked }, Change::Review] {
        call.api.pids.change(ChangeRequest::new(record.meta.pid.clone(), change)).await?;
    }
    done()
}
