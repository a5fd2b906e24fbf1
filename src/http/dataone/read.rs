//! These handlers read and list objects and their records, and say what a caller may do with them.

use axum::body::Body;
use futures_util::{StreamExt, stream};
use hyper::header;

use super::call::{Answer, ApiCall, done};
use crate::http::respond::{self, describing, set_header, with_status};
use crate::model::record::{CopyState, ObjectCopy, Record, Stage};
use crate::rules::harvest::ingest::has_handed_over;
use crate::rules::object::access::may_fetch_replica;
use crate::rules::object::locate::locations;
use crate::store::ObjectQuery;
use crate::types::{ApiError, ApiVersion, ErrorKind, LocationList, NodeId, Permission};

pub const MAX_PAGE_SIZE: usize = 5000;

/// Returns the record if the caller may read the object, or is a node that needs the record for its copy.
fn require_visible(call: &ApiCall, record: Record) -> Result<Record, ApiError> {
    let registry = call.store().cached().registry;
    if let Err(refusal) = call.caller().require(Permission::Read, &record, &registry)
        && !call.caller().needs_record(&record, &call.federation())
    {
        return Err(refusal);
    }
    Ok(record)
}

pub async fn system_metadata(call: &ApiCall) -> Answer {
    let mut record = require_visible(call, call.object().await?)?;
    if let Some(authority) = notified_authority(call, &record) {
        // GMN overwrites its record with our answer, which would undo a change not yet harvested.
        // So we fetch the node's record first.
        call.api.members.reread(&authority, &record.meta.pid).await?;
        record = call.find(record.meta.pid, ApiVersion::V1).await?;
    }
    call.xml(&record.into_system_metadata())
}

/// The calling node, if it is where the object's owner edits the record and it may be asking because
/// we sent it a notice.
fn notified_authority(call: &ApiCall, record: &Record) -> Option<NodeId> {
    let caller = call.caller();
    // An anonymous caller is no node.
    caller.subject.as_ref()?;
    let is_briefing = |copy: &ObjectCopy| {
        matches!(copy.state, CopyState::Requested { stage: Stage::Briefing, .. })
    };
    let registry = call.store().cached().registry;
    for copy in &record.copies {
        let node = &copy.node;
        let may_have_notice =
            copy.ever_notified || copy.notice.is_some() || record.copies.iter().any(is_briefing);
        if may_have_notice
            && registry.approved(node).is_some_and(|member| caller.is_node(member))
            && (record.is_authority(node) || has_handed_over(node, record, &call.federation()))
        {
            return Some(node.clone());
        }
    }
    None
}

pub async fn describe(call: &ApiCall) -> Answer {
    let record = require_visible(call, call.object().await?)?;
    Ok(describing(&record.meta, Body::empty()))
}

pub async fn checksum(call: &ApiCall) -> Answer {
    let record = require_visible(call, call.object_by_pid().await?)?;
    call.xml(&record.meta.checksum)
}

pub async fn resolve(call: &ApiCall) -> Answer {
    let record = require_visible(call, call.object().await?)?;
    let federation = call.federation();
    let mut locations = locations(&record, &federation);
    if call.headers.contains_key(header::ORIGIN) {
        // A browser drops the token on its way to another host, and that host may not answer pages.
        locations.sort_by_key(|location| !federation.is_cn(&location.node));
    }
    let list = LocationList { locations, pid: record.meta.pid };
    let first = list
        .locations
        .first()
        .ok_or_else(|| ErrorKind::NotFound.because("no good copy of the object is known"))?;
    let mut response = with_status(call.xml(&list)?, 303);
    set_header(&mut response, header::LOCATION, &first.url);
    Ok(response)
}

pub async fn get(call: &ApiCall) -> Answer {
    let record = call.object().await?;
    call.caller().require(Permission::Read, &record, &call.store().cached().registry)?;
    document(call, &record).await
}

/// Serves a document to a node that we have asked to copy it. We are the source of last resort.
pub async fn replica(call: &ApiCall) -> Answer {
    let record = call.object_by_pid().await?;
    let caller = call.caller();
    if !caller.is_admin && !may_fetch_replica(&caller.name(), &record, &call.federation()) {
        return Err(caller.refusal("was not asked to copy this object"));
    }
    document(call, &record).await
}

/// Streams a document that we keep. Each chunk is read in a transaction of its own, so that a slow
/// reader holds no transaction open.
async fn document(call: &ApiCall, record: &Record) -> Answer {
    let Some(document) = record.kept_document() else {
        return Err(
            ErrorKind::NotFound.because("the object's bytes are not kept here: use resolve")
        );
    };
    let store = call.store().clone();
    let read_chunk = move |index| {
        let store = store.clone();
        async move { store.read(move |view| view.chunk(document, index)).await }
    };
    // Once the status is sent, damage can only cut the response short. So the first chunk, which is
    // the whole of most documents, is read beforehand, while damage can still be reported as an error.
    let first = if document.chunks > 0 { Some(read_chunk(0).await?) } else { None };
    let rest = stream::iter(1..document.chunks).then(read_chunk);
    let chunks = stream::iter(first.map(Ok)).chain(rest);
    let mut response = describing(&record.meta, Body::from_stream(chunks));
    let registry = call.store().cached().registry;
    if let Some(media_type) =
        registry.formats.get(&record.meta.format).and_then(|it| it.media_type.as_ref())
    {
        set_header(&mut response, header::CONTENT_TYPE, &media_type.name);
    }
    // A stranger wrote the document, so a browser must not run its scripts under our origin.
    set_header(&mut response, header::CONTENT_SECURITY_POLICY, "sandbox");
    set_header(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    Ok(response)
}

pub async fn list(call: &ApiCall) -> Answer {
    let params = &call.params;
    let (start, count) = params.slice(MAX_PAGE_SIZE)?;
    let query = ObjectQuery {
        window: params.window()?,
        format: params.optional("formatId")?,
        identifier: params.optional("identifier")?,
        authority: params.optional("nodeId")?,
        start,
        count,
    };
    let caller = call.caller().clone();
    let federation = call.federation();
    let version = call.version;
    let permit =
        if query.needs_scan(&caller) { Some(call.api.limits.scans.take(1)?) } else { None };
    let list = call.store().read(move |view| {
        // The scan holds the permit, because the scan goes on even if the caller hangs up.
        let _permit = permit;
        Ok(respond::xml(&view.list_objects(&query, &caller, &federation)?, version))
    });
    Ok(list.await?)
}

pub async fn is_authorized(call: &ApiCall) -> Answer {
    let action = call.params.required("action")?;
    call.caller().require(action, &call.object().await?, &call.store().cached().registry)?;
    done()
}

/// A source asks whether it may serve the object to the node that wants to copy it.
pub async fn is_node_authorized(call: &ApiCall) -> Answer {
    let subjects = call.params.subject_readings("targetNodeSubject")?;
    let Some(target) = subjects.first() else {
        return Err(ErrorKind::InvalidRequest.because("targetNodeSubject: is missing"));
    };
    let record = call.object_by_pid().await?;
    let federation = call.federation();
    if subjects.iter().any(|subject| may_fetch_replica(subject, &record, &federation)) {
        return done();
    }
    Err(ErrorKind::NotAuthorized
        .because(format_args!("{target} is not awaited to copy this object")))
}
