//! DataONE's log of events.

use super::ids::{NodeId, Pid};
use super::subject::Subject;
use super::time::Timestamp;
use super::version::ApiVersion;
use super::xml::{Namespace, Tag, ToXml};

#[derive(Debug, Clone)]
pub struct LogEntry {
    pub id: u64,
    pub pid: Pid,
    pub subject: Subject,
    pub event: &'static str,
    pub logged: Timestamp,
    pub node: NodeId,
}

#[derive(Debug, Clone, Default)]
pub struct Log {
    pub start: u64,
    pub total: u64,
    pub entries: Vec<LogEntry>,
}

impl ToXml for Log {
    const ROOT: &str = "log";
    const NAMESPACE: Namespace = Namespace::OfVersion;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.slice(self.entries.len(), self.start, self.total).children(|xml| {
            for entry in &self.entries {
                xml.tag("logEntry").children(|xml| {
                    xml.value("entryId", entry.id);
                    xml.value("identifier", &entry.pid);
                    // Required by the schema, but we keep neither.
                    xml.value("ipAddress", "");
                    xml.value("userAgent", "");
                    xml.value("subject", &entry.subject);
                    xml.value("event", entry.event);
                    xml.value("dateLogged", entry.logged);
                    xml.value("nodeIdentifier", &entry.node);
                });
            }
        });
    }
}
