//! This module lets one HTTP request be followed through the logs, across actors and hosts.
//!
//! A tracing span ends where its task does, and cannot be sent to another process. So a request also
//! has an id, which is kept with the task that works on it. Whatever sends a message puts the id into
//! that message, and whatever handles the message opens a span with the same id.

use tracing::{Instrument, Span};

use crate::model::rpc::TraceId;

tokio::task_local! {
    static CURRENT: Option<TraceId>;
}

/// The request that the calling task works on, if any.
pub fn current() -> Option<TraceId> {
    CURRENT.try_with(|id| *id).ok().flatten()
}

/// Runs the handling of a new HTTP request under an id of its own.
pub fn begin<F: Future>(
    method: &hyper::Method,
    work: F,
) -> impl Future<Output = F::Output> + use<F> {
    let id = TraceId(fastrand::u64(..));
    // Reads are most of the traffic and log nothing, so they pay for a span only when debugging.
    // Any other request's span has the highest level, so that no log level leaves a line without it.
    let span = if method.is_safe() {
        tracing::debug_span!("request", %id)
    } else {
        tracing::error_span!("request", %id)
    };
    CURRENT.scope(Some(id), work.instrument(span))
}

/// Runs the handling of a message as part of the request that caused it, if one did.
pub fn resume<F: Future>(id: Option<TraceId>, work: F) -> impl Future<Output = F::Output> {
    let span = match id {
        Some(id) => tracing::error_span!("request", %id),
        None => Span::none(),
    };
    CURRENT.scope(id, work.instrument(span))
}
