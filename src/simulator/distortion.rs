//! This module starts a misbehaviour, and turns an honest reply into the wrong one that it calls
//! for.

use std::time::Duration;

use super::misbehaviour::{Misbehaviour, Reach, WrongReply};
use super::names::seconds;
use super::node::Method;
use super::replies::{IncomingCall, ModelledReply};
use super::world::World;
use crate::types::{Checksum, NodeId, Pid, Timestamp};

impl World {
    pub fn misbehave(&mut self, node: &NodeId, reply: WrongReply, reach: Reach, lasts: Duration) {
        let methods = reach.method.map_or("every method", Method::as_str);
        let pids = reach.pid.as_ref().map_or("every pid", Pid::as_str);
        let name = node.short();
        self.note(None, format!("{name} gives {reply:?} to {methods} for {pids}, for {lasts:?}"));
        let from = Timestamp::now();
        let until = from + lasts;
        self.misbehaviours.push(Misbehaviour { node: node.clone(), reply, reach, from, until });
    }

    /// The newest misbehaviour in force that reaches a call about these pids.
    pub fn misbehaviour_of(
        &self,
        node: &NodeId,
        method: Method,
        pids: &[Pid],
    ) -> Option<&Misbehaviour> {
        let now = Timestamp::now();
        let answered_lately = || {
            let calls = self.nodes[node].calls.iter().rev();
            let recent = calls.take_while(|call| now < call.at + seconds(1));
            recent.filter(|call| call.status != Some(429)).count()
        };
        self.misbehaviours.iter().rfind(|wrong| {
            wrong.node == *node
                && now < wrong.until
                && wrong.reach.method.is_none_or(|hit| hit == method)
                && wrong.reach.pid.as_ref().is_none_or(|hit| pids.contains(hit))
                && !matches!(wrong.reply, WrongReply::RateLimit(rate) if answered_lately() < rate)
        })
    }

    /// Whether a reply that `fits` has been in force on the node at any time since `since`.
    pub fn has_misbehaved(
        &self,
        node: &NodeId,
        since: Timestamp,
        fits: impl Fn(WrongReply) -> bool,
    ) -> bool {
        self.misbehaviours.iter().any(|it| it.node == *node && since < it.until && fits(it.reply))
    }

    /// What the caller gets in place of the honest reply. Absent if it gets nothing.
    pub fn distort(
        &self,
        call: &IncomingCall,
        honest: ModelledReply,
        wrong: &Misbehaviour,
    ) -> Option<ModelledReply> {
        Some(match wrong.reply {
            WrongReply::Status(status) => ModelledReply::web_page(status),
            WrongReply::RateLimit(_) => ModelledReply::web_page(429),
            WrongReply::Exception(kind) => ModelledReply::exception(kind),
            WrongReply::WebPage => ModelledReply::web_page(200),
            WrongReply::Silence | WrongReply::LostReply => return None,
            // `host` refuses new connections. On a connection that is open, a proxy answers.
            WrongReply::ConnectionRefused => ModelledReply::web_page(503),
            WrongReply::LateCallback => honest,
            WrongReply::Stale => self.stale_reply(call, wrong.from).unwrap_or(honest),
            WrongReply::Cut | WrongReply::BrokenOff => {
                let mut cut = honest;
                cut.is_broken_off |= wrong.reply == WrongReply::BrokenOff;
                cut.body.truncate(cut.body.len() / 2);
                cut
            }
            WrongReply::Spoilt => {
                let mut spoilt = honest;
                let is_download = matches!(call.method, Method::Get | Method::GetReplica);
                if is_download && spoilt.status == 200 {
                    spoilt.body[0] ^= 0x40;
                }
                spoilt
            }
            WrongReply::Foreign => self.foreign_reply(call),
        })
    }

    /// The reply as it would have been at `as_of`, if the node has an earlier one to give.
    fn stale_reply(&self, call: &IncomingCall, as_of: Timestamp) -> Option<ModelledReply> {
        let node = &self.nodes[&call.node];
        if call.method == Method::ListObjects {
            let (reply, _pids) = node.list(call, as_of);
            return Some(reply);
        }
        let stored = node.objects.get(call.pid.as_ref()?)?;
        match call.method {
            Method::GetSystemMetadata => {
                let earlier = stored.earlier_meta.as_ref()?;
                let was_garbled = stored.is_garbled && earlier.modified == stored.meta.modified;
                (!was_garbled).then(|| ModelledReply::xml(earlier, node))
            }
            Method::GetChecksum => Some(ModelledReply::xml(&stored.meta.checksum, node)),
            _ => None,
        }
    }

    /// A well-formed reply that is about something other than what was asked.
    fn foreign_reply(&self, call: &IncomingCall) -> ModelledReply {
        const FOREIGN_BYTES: &[u8] = b"another file";
        let node = &self.nodes[&call.node];
        let other = node.objects.values().find(|it| Some(&it.meta.pid) != call.pid.as_ref());
        match (call.method, other) {
            (Method::GetSystemMetadata, Some(other)) => ModelledReply::xml(&other.meta, node),
            (Method::GetChecksum, _) => {
                let checksum: Checksum = call.algorithm().hasher().unwrap().of(FOREIGN_BYTES);
                ModelledReply::xml(&checksum, node)
            }
            (Method::Get | Method::GetReplica, _) => ModelledReply::bytes(FOREIGN_BYTES.to_vec()),
            _ => ModelledReply::xml(&node.document, node),
        }
    }
}
