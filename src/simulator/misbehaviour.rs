//! A misbehaviour has three parts, which a seed combines freely: a wrong reply, the calls that it
//! reaches, and how long it lasts.

use super::node::Method;
use crate::types::{ErrorKind, NodeId, Pid, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum WrongReply {
    /// This HTTP status, with a proxy's page as its body.
    Status(u16),
    /// DataONE's own error document.
    Exception(ErrorKind),
    /// A maintenance page with status 200.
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
    /// The node does nothing, and never answers.
    Silence,
    /// The node does what was asked, and its answer never arrives.
    LostReply,
    ConnectionRefused,
    /// The node answers at once, and starts on a copy or a notice only when this is over.
    LateCallback,
    /// 429 with `Retry-After` above this many calls in a second.
    RateLimit(usize),
}

/// The calls that a misbehaviour hits. An absent method or pid stands for all.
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
    /// Draws a wrong reply. A kind that is in the list several times is that much more likely.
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
