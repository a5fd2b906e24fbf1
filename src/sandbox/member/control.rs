//! Tests observe and steer the node through this module. It logs each call, answers `getLogRecords`
//! and `synchronizationFailed`, and serves the routes under `/sandbox/`.

use std::sync::Arc;

use axum::Json;
use axum::response::IntoResponse;

use super::SandboxNode;
use super::call_log::{CallInProgress, LoggedCall};
use super::method::MnMethod;
use super::service::{MnAnswer, MnRequest, failure, on_disk, params_of};
use crate::http::{Request, respond};
use crate::types::{
    ComplaintDocument, ErrorDocument, ErrorKind, Log, LogEntry, Pid, PidAttribute, SystemMetadata,
    Timestamp,
};

const MAX_LOG_PAGE: usize = 5000;

/// The object that a call is about, as its path or its parameters name it.
fn pid_of(call: &MnRequest) -> Option<Pid> {
    call.id
        .clone()
        .or_else(|| call.params.required("pid").ok())
        .or_else(|| Some(call.params.document::<SystemMetadata>("sysmeta").ok()?.pid))
}

impl SandboxNode {
    /// Logs a call, which counts as in progress until the guard is dropped.
    pub(super) fn log_call(&self, method: MnMethod, call: &MnRequest) -> CallInProgress<'_> {
        let from_cn = call.caller.is_admin;
        let complaint = call.params.document::<ErrorDocument>("message").ok();
        let pid = pid_of(call).or_else(|| complaint.as_ref()?.pid.clone());
        let detail = match complaint {
            Some(complaint) => Some(complaint.error.description),
            None => call.params.required("sourceNode").ok(),
        };
        let mut log = self.call_log.lock();
        log.cn_calls_in_progress += usize::from(from_cn);
        let logged = LoggedCall {
            number: log.next_number(),
            at: Timestamp::now().millis(),
            method,
            pid,
            subject: call.caller.name(),
            from_cn,
            at_once: log.cn_calls_in_progress,
            detail,
        };
        log.push(logged);
        CallInProgress { log: &self.call_log, from_cn }
    }

    /// `synchronizationFailed`. Metacat fails it for an object that it does not hold, and looks for
    /// the object only in the attribute `pid`. GMN refuses a message with that attribute.
    pub(super) fn receive_complaint(&self, call: &MnRequest) -> MnAnswer {
        call.caller.require_admin()?;
        let ComplaintDocument { document, pid_attribute } = call.params.document("message")?;
        match (self.is_metacat(), pid_attribute) {
            (true, PidAttribute::Identifier) => return Err(failure("the message has no pid")),
            (false, PidAttribute::Pid) => {
                return Err(ErrorKind::InvalidRequest.because("the schema has no attribute pid"));
            }
            _ => {}
        }
        let ErrorDocument { pid, error, .. } = document;
        tracing::warn!(
            pid = pid.as_ref().map(Pid::as_str),
            cause = error.description,
            "the Coordinating Node complains"
        );
        if self.is_metacat() && pid.is_none_or(|pid| self.objects.get(&pid).is_none()) {
            return Err(failure("the identifier is unknown"));
        }
        Ok(respond::empty())
    }

    /// A call as an event of DataONE's log, which has only some methods, and only with a pid.
    fn log_entry(&self, call: &LoggedCall) -> Option<LogEntry> {
        let event = match call.method {
            MnMethod::Get => "read",
            MnMethod::GetReplica => "replicate",
            MnMethod::SynchronizationFailed => "synchronization_failed",
            MnMethod::Create | MnMethod::Update | MnMethod::Delete => call.method.as_str(),
            _ => return None,
        };
        Some(LogEntry {
            id: call.number,
            pid: call.pid.clone()?,
            subject: call.subject.clone(),
            event,
            logged: Timestamp::from_millis(call.at),
            node: self.node.id.clone(),
        })
    }

    /// `getLogRecords`.
    pub(super) fn log(&self, call: &MnRequest) -> MnAnswer {
        call.caller.require_admin()?;
        let window = call.params.window()?;
        let (start, count) = call.params.slice(MAX_LOG_PAGE)?;
        let all: Vec<LogEntry> = self
            .call_log
            .lock()
            .calls
            .iter()
            .filter_map(|logged| self.log_entry(logged))
            .filter(|entry| window.contains(entry.logged))
            .collect();
        let log = Log {
            start,
            total: all.len() as u64,
            entries: all.into_iter().skip(start as usize).take(count).collect(),
        };
        Ok(respond::xml(&log, call.version))
    }

    /// Serves `/sandbox/COMMAND`.
    pub(super) async fn control(self: &Arc<Self>, command: &str, request: Request) -> MnAnswer {
        let params = params_of(request).await?;
        let member = self.clone();
        match command {
            "calls" => return Ok(Json(&self.call_log.lock().calls).into_response()),
            "faults" => {
                let json: String = params.required("faults")?;
                let faults = serde_json::from_str(&json)
                    .map_err(|cause| ErrorKind::InvalidRequest.because(cause))?;
                self.faults.send_replace(faults);
            }
            // Stores exactly what is given, with no check and no word to the Coordinating Node.
            "put" => {
                let meta: SystemMetadata = params.document("sysmeta")?;
                if let Some(bytes) = params.bytes("object")? {
                    self.store(meta, bytes.clone()).await?;
                } else {
                    let pid = meta.pid.clone();
                    on_disk(move || member.objects.change(&pid, |own| *own = meta)).await?;
                }
            }
            "drop" => {
                let pid: Pid = params.required("pid")?;
                on_disk(move || member.objects.remove(&pid)).await?;
            }
            _ => {
                return Err(
                    ErrorKind::NotFound.because("the commands are calls, faults, put and drop")
                );
            }
        }
        Ok(respond::empty())
    }
}
