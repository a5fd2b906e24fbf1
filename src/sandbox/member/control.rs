//! What the node remembers of its calls, and the routes through which a test steers it.

use std::sync::Arc;

use axum::Json;
use axum::response::IntoResponse;

use super::SandboxNode;
use super::call_log::LoggedCall;
use super::method::MnMethod;
use super::service::{Answer, MnRequest, failure, on_disk, params_of};
use crate::http::{Request, respond};
use crate::types::{ErrorDocument, ErrorKind, Log, LogEntry, Pid, SystemMetadata, Timestamp};

const MAX_LOGGED_CALLS: usize = 200_000;

pub struct InProgress<'a>(&'a SandboxNode, bool);

impl Drop for InProgress<'_> {
    fn drop(&mut self) {
        self.0.call_log.lock().cn_calls_in_progress -= usize::from(self.1);
    }
}

impl SandboxNode {
    pub(super) fn log_call(&self, method: MnMethod, call: &MnRequest) -> InProgress<'_> {
        let (params, from_cn) = (&call.params, call.caller.is_admin);
        let complaint = params.document::<ErrorDocument>("message").ok();
        let in_body = || {
            params
                .required("pid")
                .or_else(|_| params.document::<SystemMetadata>("sysmeta").map(|it| it.pid))
                .ok()
        };
        let pid = call.id.clone().or_else(in_body).or_else(|| complaint.as_ref()?.pid.clone());
        let detail =
            complaint.map(|it| it.error.description).or_else(|| params.required("sourceNode").ok());
        let mut call_log = self.call_log.lock();
        call_log.cn_calls_in_progress += usize::from(from_cn);
        let (number, at_once) = (
            call_log.calls.back().map_or(0, |last| last.number + 1),
            call_log.cn_calls_in_progress,
        );
        let (at, subject) = (Timestamp::now().millis(), call.caller.name());
        call_log.calls.push_back(LoggedCall {
            number,
            at,
            method,
            pid,
            subject,
            from_cn,
            at_once,
            detail,
        });
        if call_log.calls.len() > MAX_LOGGED_CALLS {
            call_log.calls.pop_front();
        }
        InProgress(self, from_cn)
    }

    pub(super) fn receive_complaint(&self, call: &MnRequest) -> Answer {
        call.caller.require_admin()?;
        let ErrorDocument { pid, error, .. } = call.params.document("message")?;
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

    pub(super) fn log(&self, call: &MnRequest) -> Answer {
        call.caller.require_admin()?;
        let (window, (start, count)) = (call.params.window()?, call.params.slice(5000)?);
        let entry = |note: &LoggedCall| {
            let event = match note.method {
                MnMethod::Get => "read",
                MnMethod::GetReplica => "replicate",
                MnMethod::SynchronizationFailed => "synchronization_failed",
                MnMethod::Create | MnMethod::Update | MnMethod::Delete => note.method.as_str(),
                _ => return None,
            };
            let (logged, node) = (Timestamp::from_millis(note.at), self.node.id.clone());
            Some(LogEntry {
                id: note.number,
                pid: note.pid.clone()?,
                subject: note.subject.clone(),
                event,
                logged,
                node,
            })
        };
        let all: Vec<LogEntry> = self
            .call_log
            .lock()
            .calls
            .iter()
            .filter_map(entry)
            .filter(|it| window.contains(it.logged))
            .collect();
        let log = Log {
            start,
            total: all.len() as u64,
            entries: all.into_iter().skip(start as usize).take(count).collect(),
        };
        Ok(respond::xml(&log, call.version))
    }

    pub(super) async fn control(self: &Arc<Self>, command: &str, request: Request) -> Answer {
        let (params, member) = (params_of(request).await?, self.clone());
        match command {
            "calls" => return Ok(Json(&self.call_log.lock().calls).into_response()),
            "faults" => {
                let faults = serde_json::from_str(&params.required::<String>("faults")?);
                self.faults.send_replace(
                    faults.map_err(|cause| ErrorKind::InvalidRequest.because(cause))?,
                );
            }
            // Exactly as given, with no check and no word to the Coordinating Node.
            "put" => match (params.document::<SystemMetadata>("sysmeta")?, params.bytes("object")?)
            {
                (meta, Some(bytes)) => self.store(meta, bytes.clone()).await?,
                (meta, None) => {
                    on_disk(move || member.objects.change(&meta.pid.clone(), |own| *own = meta))
                        .await?
                }
            },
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
