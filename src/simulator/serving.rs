//! This is a modelled node's side of a call from the host. It reads the request, works out the
//! honest reply, applies any misbehaviour, and records what the host was shown.

use std::time::Duration;

use axum::body::Body;
use futures_util::{StreamExt, stream};
use hyper::header;
use tokio::time::sleep;

use super::misbehaviour::WrongReply;
use super::names::seconds;
use super::node::{Habits, Method, ReceivedCall};
use super::replies::{IncomingCall, ModelledReply};
use super::simulation::Simulation;
use super::world::{Harm, World};
use crate::http::params::{Params, read_body};
use crate::http::respond::{set_header, with_status};
use crate::http::{Request, Response};
use crate::types::xml::FromXml;
use crate::types::{Checksum, ErrorDocument, ErrorKind, NodeId, SystemMetadata, Timestamp, url};

/// Absent if the request's body cannot be read.
async fn read_call(node: NodeId, request: Request) -> Option<IncomingCall> {
    let (head, mut body) = request.into_parts();
    let mut params = Params::from_query(head.uri.query());
    let body = read_body(&mut body, 1 << 20, seconds(10), |_, _| Ok(())).await.ok()?;
    params.add_body(&head.headers, body).await.unwrap();
    let mut segments = head.uri.path().splitn(5, '/').skip(3);
    let resource = segments.next().unwrap();
    let in_path = segments.next().map(|tail| url::decode(tail).unwrap().parse().unwrap());
    let (method, pid) = match (head.method.as_str(), resource) {
        ("GET", "monitor") => (Method::Ping, None),
        ("GET", "object") if in_path.is_none() => (Method::ListObjects, None),
        ("GET", "object") => (Method::Get, in_path),
        ("GET", "meta") => (Method::GetSystemMetadata, in_path),
        ("GET", "checksum") => (Method::GetChecksum, in_path),
        ("DELETE", "object") => (Method::Delete, in_path),
        ("POST", "replicate") => {
            (Method::Replicate, Some(params.document::<SystemMetadata>("sysmeta").unwrap().pid))
        }
        ("POST", "dirtySystemMetadata") => {
            (Method::SystemMetadataChanged, Some(params.required("pid").unwrap()))
        }
        ("POST", "error") => (
            Method::SynchronizationFailed,
            params.document::<ErrorDocument>("message").unwrap().pid,
        ),
        unknown => panic!("the model has no method for {unknown:?}"),
    };
    Some(IncomingCall { node, method, pid, params })
}

fn is_checksum_of(checksum: &Checksum, bytes: &[u8]) -> bool {
    checksum.algorithm.hasher().is_some_and(|hasher| hasher.of(bytes) == *checksum)
}

fn into_response(reply: ModelledReply) -> Response {
    let promised_length = reply.body.len() + usize::from(reply.is_broken_off);
    let body = if reply.is_broken_off {
        // Without the pause the server would drop the connection before it has sent anything.
        let end = async {
            sleep(Duration::from_millis(1)).await;
            Err("the connection ends")
        };
        Body::from_stream(stream::iter([Ok(reply.body)]).chain(stream::once(end)))
    } else {
        Body::from(reply.body)
    };
    let mut response = with_status(Response::new(body), reply.status);
    set_header(&mut response, header::CONTENT_LENGTH, promised_length);
    set_header(&mut response, header::CONTENT_TYPE, reply.content_type);
    set_header(&mut response, header::DATE, Timestamp::now().http_date());
    if reply.status == 429 {
        set_header(&mut response, header::RETRY_AFTER, 2);
    }
    response
}

/// Counts as one of a node's connections in use, until the reply is sent or the host hangs up.
struct OpenCall {
    simulation: Simulation,
    node: NodeId,
}

impl OpenCall {
    fn begin(simulation: &Simulation, node: &NodeId) -> Self {
        let mut world = simulation.world();
        world.node_mut(node).open_calls += 1;
        world.check_limits(node);
        Self { simulation: simulation.clone(), node: node.clone() }
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.simulation.world().node_mut(&self.node).open_calls -= 1;
    }
}

impl Simulation {
    pub async fn serve_as_node(self, node: NodeId, request: Request) -> Response {
        self.world().node_mut(&node).recent_calls.push_back(Timestamp::now());
        let Some(call) = read_call(node, request).await else {
            return into_response(ModelledReply::web_page(400));
        };
        // The pause lets the node notice any connection that the host closed to make this call.
        sleep(Duration::from_millis(1)).await;
        let _open = OpenCall::begin(&self, &call.node);
        let latency = Duration::from_millis(self.world().rng.u64(1..30));
        sleep(latency).await;
        match self.answer(&call) {
            Some(reply) => into_response(reply),
            None => std::future::pending().await,
        }
    }

    /// Answers a call, rightly or wrongly. Absent if the node stays silent.
    pub fn answer(&self, call: &IncomingCall) -> Option<ModelledReply> {
        let mut world = self.world();
        if world.nodes[&call.node].is_dead {
            return None;
        }
        let (mut honest, pids) = world.nodes[&call.node].read(call);
        let wrong = world.misbehaviour_of(&call.node, call.method, &pids).cloned();
        world.check_call(call);
        if wrong.as_ref().is_none_or(|it| it.reply.lets_the_call_through()) {
            let begin_at = match &wrong {
                Some(wrong) if wrong.reply == WrongReply::LateCallback => wrong.until,
                _ => Timestamp::now(),
            };
            honest = self.carry_out(&mut world, call, begin_at).unwrap_or(honest);
        }
        let reply = match &wrong {
            Some(wrong) => world.distort(call, honest.clone(), wrong),
            None => Some(honest.clone()),
        };
        world.note_reply(call, reply.as_ref(), &honest);
        reply
    }

    /// Carries out a call that writes, and gives its reply. Any background work begins at
    /// `begin_at`. Absent for a call that only reads.
    fn carry_out(
        &self,
        world: &mut World,
        call: &IncomingCall,
        begin_at: Timestamp,
    ) -> Option<ModelledReply> {
        let pid = call.pid.clone()?;
        let node = world.node_mut(&call.node);
        let is_stored = node.objects.contains_key(&pid);
        Some(match call.method {
            Method::Ping | Method::ListObjects | Method::GetSystemMetadata => return None,
            Method::Get | Method::GetChecksum | Method::GetReplica => return None,
            _ if node.habits == Habits::Mnlite => ModelledReply::web_page(405),
            Method::SynchronizationFailed => ModelledReply::ok(),
            Method::Replicate => {
                let has_failed = node.habits == Habits::Gmn && node.failed_copies.contains(&pid);
                let is_known = is_stored || has_failed || node.pending_copies.contains(&pid);
                if is_known && node.habits != Habits::Metacat {
                    return Some(ModelledReply::exception(ErrorKind::IdentifierNotUnique));
                }
                node.pending_copies.insert(pid);
                let meta = call.params.document("sysmeta").unwrap();
                let source = call.params.required("sourceNode").unwrap();
                tokio::spawn(self.clone().make_copy(call.node.clone(), source, meta, begin_at));
                ModelledReply::ok()
            }
            Method::SystemMetadataChanged if is_stored || node.habits == Habits::Metacat => {
                let serial = call.params.required("serialVersion").unwrap();
                tokio::spawn(self.clone().follow_notice(call.node.clone(), pid, serial, begin_at));
                ModelledReply::ok()
            }
            Method::Delete if is_stored => {
                world.check_deletion(&call.node, &pid);
                world.remove_from_node(&call.node, &pid);
                ModelledReply::ok()
            }
            Method::SystemMetadataChanged | Method::Delete => {
                ModelledReply::exception(ErrorKind::NotFound)
            }
        })
    }
}

impl World {
    fn check_limits(&mut self, id: &NodeId) {
        let node = self.node_mut(id);
        let latest = node.recent_calls.back().copied().unwrap_or_default();
        node.recent_calls.retain(|at| latest < *at + seconds(1));
        let open = node.open_calls;
        let rate = node.recent_calls.len();
        if open > node.max_connections || rate > node.max_rate {
            let detail = format!("{id} has {open} calls open, and got {rate} within a second");
            self.violate(Harm::LimitExceeded, None, detail);
        }
    }

    /// Records a call and its reply in the node's calls and in the trace.
    fn note_reply(
        &mut self,
        call: &IncomingCall,
        reply: Option<&ModelledReply>,
        honest: &ModelledReply,
    ) {
        let now = Timestamp::now();
        let status = reply.map(|reply| reply.status);
        if call.method != Method::GetReplica {
            let received =
                ReceivedCall { at: now, method: call.method, pid: call.pid.clone(), status };
            self.node_mut(&call.node).calls.push(received);
        }
        let Some(pid) = &call.pid else { return };
        let is_honest = reply == Some(honest);
        let outcome = status.map_or("no answer".to_owned(), |status| status.to_string());
        let remark = if is_honest { "" } else { " (wrongly)" };
        self.note(Some(pid), format!("{} {}: {outcome}{remark}", call.node.short(), call.method));
        self.note_evidence(call, reply, is_honest);
    }

    /// Records what a reply tells the host about an object. The oracle holds the host only to what
    /// it has been told.
    fn note_evidence(
        &mut self,
        call: &IncomingCall,
        reply: Option<&ModelledReply>,
        is_honest: bool,
    ) {
        let now = Timestamp::now();
        let Some(pid) = &call.pid else { return };
        let Some(object) = self.objects.get_mut(pid) else { return };
        let node = self.nodes.get_mut(&call.node).unwrap();
        let whole = reply.filter(|reply| reply.status == 200 && !reply.is_broken_off);
        let body = whole.map(|reply| reply.body.as_slice()).unwrap_or_default();
        let is_proof = match call.method {
            Method::Get => body == object.bytes,
            Method::GetChecksum => match Checksum::from_xml(body) {
                Ok(found) if found == object.wanted.checksum => true,
                // The right checksum in another algorithm does not speak against the copy. It is no
                // proof either, since the host has nothing to compare it with.
                Ok(found) if is_checksum_of(&found, &object.bytes) => return,
                _ => false,
            },
            Method::GetSystemMetadata if object.home == call.node && node.habits != Habits::V1 => {
                if is_honest && whole.is_some() {
                    object.told_at.get_or_insert(now);
                }
                return;
            }
            Method::Delete if !is_honest && node.objects.contains_key(pid) => {
                node.refused_deletions.insert(pid.clone());
                return;
            }
            _ => return,
        };
        let evidence = node.evidence.entry(pid.clone()).or_default();
        let is_gone = call.method == Method::Get && reply.is_some_and(|reply| reply.status == 404);
        if is_proof {
            evidence.proved_at = Some(now);
            evidence.refuted_at = None;
        } else if is_honest && (whole.is_some() || is_gone) {
            evidence.refuted_at.get_or_insert(now);
        }
    }
}
