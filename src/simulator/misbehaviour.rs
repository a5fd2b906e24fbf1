//! Misbehaviour is composed: a wrong reply, the calls that it reaches, and how long it lasts.

use std::time::Duration;

use super::node::Method;
use super::replies::{Call, Reply};
use super::world::{World, seconds};
use crate::types::{Checksum, ErrorKind, NodeId, Pid, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum WrongReply {
    /// With a proxy's page as its body.
    Status(u16),
    /// DataONE's own error document.
    Exception(ErrorKind),
    /// A maintenance page under 200.
    WebPage,
    /// What was true before the last change.
    Stale,
    /// Half of the body, as if that were all.
    Cut,
    /// Half of the body, and then the connection ends.
    BrokenOff,
    /// A download in which one byte is wrong.
    Spoilt,
    /// The reply for another object.
    Foreign,
    Silence,
    /// The node does what was asked, and its answer never arrives.
    LostReply,
    ConnectionRefused,
    /// The node answers at once, and starts on a copy or a notice only when this is over.
    LateCallback,
    /// 429 with `Retry-After` above this many calls in a second.
    RateLimit(usize),
}

/// The calls that are hit. What is absent stands for all.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Reach {
    pub method: Option<Method>,
    /// A listing is hit if its page would hold this pid.
    pub pid: Option<Pid>,
}

#[derive(Debug, Clone)]
pub struct Misbehaviour {
    pub node: NodeId,
    pub reply: WrongReply,
    pub reach: Reach,
    pub from: Timestamp,
    pub until: Timestamp,
}

const STATUSES: [u16; 12] = [400, 401, 403, 404, 405, 409, 429, 500, 501, 502, 503, 504];
const EXCEPTIONS: [ErrorKind; 7] = [
    ErrorKind::InvalidRequest,
    ErrorKind::NotAuthorized,
    ErrorKind::InvalidToken,
    ErrorKind::NotFound,
    ErrorKind::IdentifierNotUnique,
    ErrorKind::ServiceFailure,
    ErrorKind::NotImplemented,
];

impl WrongReply {
    pub fn draw(rng: &mut fastrand::Rng) -> Self {
        let mut status = || Self::Status(rng.choice(STATUSES).unwrap());
        let mut replies = vec![status(), status(), status()];
        replies.extend((0..3).map(|_| Self::Exception(rng.choice(EXCEPTIONS).unwrap())));
        replies.extend([
            Self::WebPage,
            // Twice, since it has an effect only if something changes meanwhile.
            Self::Stale,
            Self::Stale,
            Self::Cut,
            Self::BrokenOff,
            Self::Spoilt,
            Self::Foreign,
            Self::Silence,
            Self::LostReply,
            Self::ConnectionRefused,
            Self::LateCallback,
            Self::RateLimit(rng.usize(2..8)),
        ]);
        rng.choice(replies).unwrap()
    }

    /// Whether the node carries out the call all the same.
    pub fn lets_the_call_through(self) -> bool {
        use WrongReply::{BrokenOff, Cut, Foreign, LateCallback, LostReply, Spoilt, Stale};
        matches!(self, Stale | Cut | BrokenOff | Spoilt | Foreign | LostReply | LateCallback)
    }
}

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
        self.misbehaviours.iter().rfind(|it| {
            it.node == *node
                && now < it.until
                && it.reach.method.is_none_or(|hit| hit == method)
                && it.reach.pid.as_ref().is_none_or(|hit| pids.contains(hit))
                && !matches!(it.reply, WrongReply::RateLimit(rate) if answered_lately() < rate)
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
    pub fn distort(&self, call: &Call, honest: Reply, wrong: &Misbehaviour) -> Option<Reply> {
        Some(match wrong.reply {
            WrongReply::Status(status) => Reply::web_page(status),
            WrongReply::RateLimit(_) => Reply::web_page(429),
            WrongReply::Exception(kind) => Reply::exception(kind),
            WrongReply::WebPage => Reply::web_page(200),
            WrongReply::Silence | WrongReply::LostReply => return None,
            // New connections are refused in `host`. On one that is open, a proxy answers.
            WrongReply::ConnectionRefused => Reply::web_page(503),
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

    fn stale_reply(&self, call: &Call, as_of: Timestamp) -> Option<Reply> {
        let node = &self.nodes[&call.node];
        if call.method == Method::ListObjects {
            return Some(node.list(call, as_of).0);
        }
        let stored = node.objects.get(call.pid.as_ref()?)?;
        match call.method {
            Method::GetSystemMetadata => {
                let earlier = stored.earlier_meta.as_ref()?;
                let was_garbled = stored.is_garbled && earlier.modified == stored.meta.modified;
                (!was_garbled).then(|| Reply::xml(earlier, node))
            }
            Method::GetChecksum => Some(Reply::xml(&stored.meta.checksum, node)),
            _ => None,
        }
    }

    fn foreign_reply(&self, call: &Call) -> Reply {
        const FOREIGN_BYTES: &[u8] = b"another file";
        let node = &self.nodes[&call.node];
        let other = node.objects.values().find(|it| Some(&it.meta.pid) != call.pid.as_ref());
        match (call.method, other) {
            (Method::GetSystemMetadata, Some(other)) => Reply::xml(&other.meta, node),
            (Method::GetChecksum, _) => {
                let checksum: Checksum = call.algorithm().hasher().unwrap().of(FOREIGN_BYTES);
                Reply::xml(&checksum, node)
            }
            (Method::Get | Method::GetReplica, _) => Reply::bytes(FOREIGN_BYTES.to_vec()),
            _ => Reply::xml(&node.document, node),
        }
    }
}
