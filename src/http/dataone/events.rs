//! These handlers serve the event log: in pages as DataONE's `getLogRecords`, and as a stream of
//! server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures_util::{StreamExt, stream};
use hyper::header;
use tokio::sync::watch;

use super::api::Api;
use super::call::{Answer, ApiCall};
use super::read::MAX_PAGE_SIZE;
use crate::http::Response;
use crate::http::authenticator::header_text;
use crate::http::listener::holding;
use crate::http::params::Params;
use crate::http::respond::set_header;
use crate::http::session::Session;
use crate::model::event::{Event, EventKind};
use crate::store::{self, EventQuery, Topic};
use crate::types::{ApiError, ApiVersion, ErrorKind, Log, LogEntry, Subject, Timestamp};

const EVENTS_PER_READ: usize = 256;
/// A quiet stream is sent a comment this often, which keeps proxies from closing it.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);
/// A stream that waits for events checks this often whether it has to end or send a comment.
const RECHECK_INTERVAL: Duration = Duration::from_secs(2);

pub async fn log(call: &ApiCall) -> Answer {
    let params = &call.params;
    let version = call.version;
    let federation = call.federation();
    let window = params.window()?;
    let (start, count) = params.slice(MAX_PAGE_SIZE)?;
    let wanted: Option<String> = params.optional("event")?;
    let fits = |kind: &EventKind| {
        kind.exists_in(version) && wanted.as_ref().is_none_or(|it| it == kind.as_str())
    };
    let kinds: Vec<EventKind> = EventKind::ALL.iter().copied().filter(fits).collect();
    if kinds.is_empty() {
        // v2 allows any word, and both versions allow `read`, which we do not log.
        let is_allowed = version == ApiVersion::V2 || wanted.as_deref() == Some("read");
        if !is_allowed {
            return Err(ErrorKind::InvalidRequest.because("event: is not one of v1's events"));
        }
        return call.xml(&Log { start, ..Log::default() });
    }
    let identifier_prefix = params.optional("idFilter")?.or(params.optional("pidFilter")?);
    let query = EventQuery { kinds, identifier_prefix, ..EventQuery::default() };
    let caller = call.caller().clone();
    let permit = call.api.limits.scans.take(1)?;
    let log = call.store().read(move |view| {
        // The scan holds the permit, because the scan goes on even if the caller hangs up.
        let _permit = permit;
        let mut log = Log { start, ..Log::default() };
        view.each_event_in(window, |id, event| {
            if !view.shows_event(&event, &query, &caller, &federation)? {
                return Ok(());
            }
            let Event { at, kind, pid, node, subject, .. } = event;
            // The schema demands an identifier, so an event without an object names its node.
            let node = node.unwrap_or_else(|| federation.cn.id.clone());
            let Some(pid) = pid.or_else(|| node.as_str().parse().ok()) else { return Ok(()) };
            if log.total >= start && log.entries.len() < count {
                let subject = subject
                    .or(federation.cn.subjects.first().cloned())
                    .unwrap_or_else(Subject::public);
                log.entries.push(LogEntry {
                    id,
                    pid,
                    subject,
                    event: kind.as_str(),
                    logged: at,
                    node,
                });
            }
            log.total += 1;
            Ok(())
        })?;
        Ok(log)
    });
    call.xml(&log.await?)
}

/// The filter that a stream's parameters ask for.
fn stream_query(params: &Params) -> Result<EventQuery, ApiError> {
    let names: String = params.optional("event")?.or(params.optional("kind")?).unwrap_or_default();
    let identifier = params.optional("identifier")?;
    let rights_holder = params.subject_readings("rightsHolder")?.into_iter().next();
    let node = params.optional("node")?;
    let kinds = names
        .split(',')
        .filter(|name| !name.is_empty())
        .map(str::parse)
        .collect::<Result<_, _>>()
        .map_err(|cause| ErrorKind::InvalidRequest.because(format_args!("event: {cause}")))?;
    Ok(EventQuery { identifier, identifier_prefix: None, rights_holder, node, kinds })
}

/// The id of the last event that a reconnecting client has seen.
fn last_event_id(call: &ApiCall) -> Result<Option<u64>, ApiError> {
    let Some(text) = header_text(&call.headers, "last-event-id") else { return Ok(None) };
    match text.trim().parse() {
        Ok(id) => Ok(Some(id)),
        Err(_) => Err(ErrorKind::InvalidRequest.because("Last-Event-ID: is not a number")),
    }
}

/// Streams events as they happen. Their ids are the same on every host, so any host can resume a stream.
pub async fn watch(call: &ApiCall) -> Answer {
    let query = stream_query(&call.params)?;
    let last_seen = last_event_id(call)?;
    let permit = call.api.limits.streams.take(1)?;
    let wakeups = call.store().subscribe(Topic::Events);
    let latest = call.store().read(|view| view.last_event()).await?;
    let after = last_seen.or(call.params.optional("after")?);
    let position = after.map_or(latest, |id| id.min(latest));
    let watcher = Watcher {
        api: call.api.clone(),
        session: call.session.clone(),
        query: Arc::new(query),
        position,
        wakeups,
    };
    // A message with only an id is no event, but lets a client that has seen no event resume from here.
    let opening = stream::iter([format!("retry: 1000\nid: {position}\n\n")]);
    let rest =
        stream::unfold(watcher, |mut watcher| async { Some((watcher.next().await?, watcher)) });
    let body = Body::from_stream(opening.chain(rest).map(Ok::<_, Infallible>));
    let mut response = Response::new(holding(body, permit));
    set_header(&mut response, header::CONTENT_TYPE, "text/event-stream");
    set_header(&mut response, header::CACHE_CONTROL, "no-store");
    Ok(response)
}

/// The state of one event stream.
struct Watcher {
    api: Arc<Api>,
    session: Arc<Session>,
    query: Arc<EventQuery>,
    /// The id of the last event that was read, whether or not it was sent.
    position: u64,
    /// Signals that the store has new events.
    wakeups: watch::Receiver<()>,
}

/// The result of one read of the event log.
struct EventPage {
    /// The events that the caller asked for and may see, as server-sent events.
    text: String,
    /// The id of the last event that was read. `None` at the end of the log.
    last_id: Option<u64>,
}

impl Watcher {
    /// Waits for the next text to send. `None` ends the stream.
    async fn next(&mut self) -> Option<String> {
        let keep_alive_at = tokio::time::Instant::now() + KEEP_ALIVE_INTERVAL;
        loop {
            if self.must_end() {
                return None;
            }
            self.wakeups.mark_unchanged();
            let batch = self.read_batch().await.ok()?;
            if let Some(last_id) = batch.last_id {
                self.position = last_id;
            }
            if !batch.text.is_empty() {
                return Some(batch.text);
            }
            if tokio::time::Instant::now() >= keep_alive_at {
                return Some(":\n\n".into());
            }
            if batch.last_id.is_none() {
                let wakeup = self.api.stopping.run_until_cancelled(self.wakeups.changed());
                let _ = tokio::time::timeout(RECHECK_INTERVAL, wakeup).await;
            }
        }
    }

    /// A stream ends when its credential expires, or when this host stops or loses the majority.
    fn must_end(&self) -> bool {
        let credential = self.session.credential.as_ref();
        let has_expired = credential.is_some_and(|it| it.expires < Timestamp::now());
        has_expired || self.api.stopping.is_cancelled() || !self.api.cluster.holds_lease()
    }

    async fn read_batch(&self) -> store::Result<EventPage> {
        let session = self.session.clone();
        let query = self.query.clone();
        let after = self.position;
        let federation = self.api.federation.read();
        let batch = self.api.cluster.store().read(move |view| {
            let events = view.events_to_send(after, EVENTS_PER_READ)?;
            // A stream outlasts changes to the caller's links and groups, so they are read anew.
            let caller = view.with_stored_names(&session.caller, &federation.node_subjects())?;
            let mut text = String::new();
            for (id, event) in &events {
                if view.shows_event(event, &query, &caller, &federation)? {
                    let json = serde_json::to_string(&event.published(*id)).unwrap_or_default();
                    text.push_str(&format!("id: {id}\ndata: {json}\n\n"));
                }
            }
            Ok(EventPage { text, last_id: events.last().map(|(id, _)| *id) })
        });
        batch.await
    }
}
