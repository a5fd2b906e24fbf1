//! DataONE's types as newtypes and enums, and their XML. No I/O.

mod checksum;
mod error;
mod format;
mod ids;
mod listing;
mod log;
mod node;
mod policy;
mod schedule;
mod stored;
mod subject;
mod subject_info;
mod sysmeta;
mod text;
mod time;
pub mod url;
mod version;
pub mod xml;

#[cfg(test)]
pub mod arbitrary;

pub use checksum::{Algorithm, AlgorithmList, Checksum, Hasher};
pub use error::{ApiError, ComplaintDocument, DetailCode, ErrorDocument, ErrorKind, PidAttribute};
pub use format::{Format, FormatList, FormatType, built_in_formats};
pub use ids::{DocumentId, FormatId, HostName, NodeId, Pid, RequestId};
pub use listing::{Location, LocationList, ObjectInfo, ObjectList, UnreadableEntry};
pub use log::{Log, LogEntry};
pub use node::{
    BaseUrl, Node, NodeList, NodePolicy, NodeState, NodeType, Ping, Property, Service, ServiceName,
    Synchronization,
};
pub use policy::{AccessPolicy, AccessRule, Permission, ReplicationPolicy};
pub use schedule::Schedule;
pub use stored::{StoredText, deserialize_text};
pub use subject::{Subject, attribute_text, escape_attribute};
pub use subject_info::{Group, NO_NAME, Person, SubjectInfo};
#[cfg(test)]
pub use sysmeta::MediaType;
pub use sysmeta::{AccessPart, Replica, ReplicaStatus, SystemMetadata};
pub(crate) use text::word_enum;
pub use text::{Invalid, counted, excerpt, one_line};
#[cfg(test)]
pub use time::VIRTUAL_CLOCK;
pub use time::{Timestamp, Window};
pub use version::ApiVersion;
