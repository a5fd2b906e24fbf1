//! Events, as DataONE's log and as a stream.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures_util::{StreamExt, stream};
use hyper::header;
use tokio::sync::watch;

use super::api::Api;
use super::call::{Answer, Call};
use super::read::MAX_PAGE_SIZE;
use crate::http::Response;
use crate::http::authenticator::header_text;
use crate::http::listener::holding;
use crate::http::respond::set_header;
use crate::http::session::Session;
use crate::model::event::{Event, EventKind};
use crate::store::{EventQuery, Topic};
use crate::types::{ApiVersion, ErrorKind, Log, LogEntry, Subject, Timestamp};

const EVENTS_PER_READ: usize = 256;
/// A comment this often keeps proxies from closing a quiet stream.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);

pub async fn log(call: &Call) -> Answer {
    let (params, version, federation) = (&call.params, call.version, call.federation());
    let (window, (start, count)) = (params.window()?, params.slice(MAX_PAGE_SIZE)?);
    let wanted: Option<String> = params.optional("event")?;
    let fits = |kind: &EventKind| {
        kind.exists_in(version) && wanted.as_ref().is_none_or(|it| it == kind.as_str())
    };
    let kinds: Vec<EventKind> = EventKind::ALL.iter().copied().filter(fits).collect();
    if kinds.is_empty() {
        // v2 allows any word, and both versions allow `read`, which we do not log.
        let is_allowed = version == ApiVersion::V2 || wanted.as_deref() == Some("read");
        let refusal = ErrorKind::InvalidRequest.because("event: is not one of v1's events");
        return if is_allowed { call.xml(&Log { start, ..Log::default() }) } else { Err(refusal) };
    }
    let identifier_prefix = params.optional("idFilter")?.or(params.optional("pidFilter")?);
    let query = EventQuery { kinds, identifier_prefix, ..EventQuery::default() };
    let (caller, place) = (call.caller().clone(), call.api.limits.scans.take(1)?);
    let log = call.store().read(move |view| {
        let (mut log, _place) = (Log { start, ..Log::default() }, place);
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

struct Watcher {
    api: Arc<Api>,
    session: Arc<Session>,
    query: Arc<EventQuery>,
    position: u64,
    news: watch::Receiver<()>,
}

/// Event numbers are the same on every host, so a stream can be resumed on any.
pub async fn watch(call: &Call) -> Answer {
    let (params, store) = (&call.params, call.store());
    let kinds: String = params.optional("event")?.or(params.optional("kind")?).unwrap_or_default();
    let kinds =
        kinds.split(',').filter(|kind| !kind.is_empty()).map(str::parse).collect::<Result<_, _>>();
    let query = EventQuery {
        identifier: params.optional("identifier")?,
        identifier_prefix: None,
        rights_holder: params.subject_readings("rightsHolder")?.into_iter().next(),
        node: params.optional("node")?,
        kinds: kinds
            .map_err(|cause| ErrorKind::InvalidRequest.because(format_args!("event: {cause}")))?,
    };
    let resumed =
        header_text(&call.headers, "last-event-id").map(|id| id.trim().parse::<u64>()).transpose();
    let resumed =
        resumed.map_err(|_| ErrorKind::InvalidRequest.because("Last-Event-ID: is not a number"))?;
    let (place, news) = (call.api.limits.streams.take(1)?, store.subscribe(Topic::Events));
    let latest = store.read(|view| view.last_event()).await?;
    let position = resumed.or(params.optional("after")?).map_or(latest, |id| id.min(latest));
    let watcher = Watcher {
        api: call.api.clone(),
        session: call.session.clone(),
        query: Arc::new(query),
        position,
        news,
    };
    // An id alone is no event, but lets a client that has seen none resume from here.
    let opening = stream::iter([format!("retry: 1000\nid: {position}\n\n")]);
    let rest =
        stream::unfold(watcher, |mut watcher| async { Some((watcher.next().await?, watcher)) });
    let mut response = Response::new(holding(
        Body::from_stream(opening.chain(rest).map(Ok::<_, Infallible>)),
        place,
    ));
    set_header(&mut response, header::CONTENT_TYPE, "text/event-stream");
    set_header(&mut response, header::CACHE_CONTROL, "no-store");
    Ok(response)
}

impl Watcher {
    /// Ends the stream when this host stops or loses the majority, or the credential runs out.
    async fn next(&mut self) -> Option<String> {
        let quiet_until = tokio::time::Instant::now() + KEEP_ALIVE_INTERVAL;
        loop {
            let has_expired =
                self.session.credential.as_ref().is_some_and(|it| it.expires < Timestamp::now());
            if has_expired || self.api.stopping.is_cancelled() || !self.api.cluster.holds_lease() {
                return None;
            }
            self.news.mark_unchanged();
            let (text, is_at_end) = self.read().await.ok()?;
            if !text.is_empty() {
                return Some(text);
            } else if tokio::time::Instant::now() >= quiet_until {
                return Some(":\n\n".into());
            } else if is_at_end {
                let news = self.api.stopping.run_until_cancelled(self.news.changed());
                let _ = tokio::time::timeout(Duration::from_secs(2), news).await;
            }
        }
    }

    async fn read(&mut self) -> crate::store::Result<(String, bool)> {
        let (store, session, query, after) =
            (self.api.cluster.store(), self.session.clone(), self.query.clone(), self.position);
        let federation = self.api.federation.read();
        let (text, last) = store
            .read(move |view| {
                let (mut text, events) =
                    (String::new(), view.events_to_send(after, EVENTS_PER_READ)?);
                for (id, event) in &events {
                    if view.shows_event(event, &query, &session.caller, &federation)? {
                        let json = serde_json::to_string(&event.published(*id)).unwrap_or_default();
                        text.push_str(&format!("id: {id}\ndata: {json}\n\n"));
                    }
                }
                Ok((text, events.last().map(|(id, _)| *id)))
            })
            .await?;
        self.position = last.unwrap_or(after);
        Ok((text, last.is_none()))
    }
}
