//! Reading objects and their records.

use axum::body::Body;
use futures_util::{StreamExt, stream};
use hyper::header;

use super::call::{Answer, Call, done};
use crate::http::respond::{self, describing, set_header, with_status};
use crate::model::record::{CopyState, ObjectCopy, Record, Stage};
use crate::rules::harvest::ingest::has_handed_over;
use crate::rules::object::access::may_fetch_replica;
use crate::rules::object::locate::locations;
use crate::store::ObjectQuery;
use crate::types::{ApiError, ApiVersion, ErrorKind, LocationList, NodeId, Permission};

pub const MAX_PAGE_SIZE: usize = 5000;

fn visible(call: &Call, record: Record) -> Result<Record, ApiError> {
    let registry = call.store().cached().registry;
    match call.caller().require(Permission::Read, &record, &registry) {
        Err(refusal) if !call.caller().needs_record(&record, &call.federation()) => Err(refusal),
        _ => Ok(record),
    }
}

pub async fn system_metadata(call: &Call) -> Answer {
    let mut record = visible(call, call.object().await?)?;
    if let Some(authority) = notified_authority(call, &record) {
        // GMN overwrites its record with our answer, which would undo a change not yet harvested.
        call.api.members.reread(&authority, &record.meta.pid).await?;
        record = call.find(record.meta.pid, ApiVersion::V1).await?;
    }
    call.xml(&record.into_system_metadata())
}

/// The node that calls, if the object's owner changes the record there and the node may be acting on
/// a notice of ours.
fn notified_authority(call: &Call, record: &Record) -> Option<NodeId> {
    call.caller().subject.as_ref()?;
    let is_briefing = |copy: &ObjectCopy| {
        matches!(copy.state, CopyState::Requested { stage: Stage::Briefing, .. })
    };
    let was_told = |it: &&ObjectCopy| {
        it.ever_notified || it.notice.is_some() || record.copies.iter().any(is_briefing)
    };
    let registry = call.store().cached().registry;
    let is_caller =
        |node| registry.approved(node).is_some_and(|member| call.caller().is_node(member));
    let is_owners =
        |node| record.is_authority(node) || has_handed_over(node, record, &call.federation());
    let mut told = record.copies.iter().filter(was_told).map(|copy| &copy.node);
    told.find(|node| is_caller(*node) && is_owners(*node)).cloned()
}

pub async fn describe(call: &Call) -> Answer {
    Ok(describing(&visible(call, call.object().await?)?.meta, Body::empty()))
}

pub async fn checksum(call: &Call) -> Answer {
    call.xml(&visible(call, call.object_by_pid().await?)?.meta.checksum)
}

pub async fn resolve(call: &Call) -> Answer {
    let record = visible(call, call.object().await?)?;
    let list =
        LocationList { locations: locations(&record, &call.federation()), pid: record.meta.pid };
    let first = list
        .locations
        .first()
        .ok_or_else(|| ErrorKind::NotFound.because("no good copy of the object is known"))?;
    let mut response = with_status(call.xml(&list)?, 303);
    set_header(&mut response, header::LOCATION, &first.url);
    Ok(response)
}

pub async fn get(call: &Call) -> Answer {
    let record = call.object().await?;
    call.caller().require(Permission::Read, &record, &call.store().cached().registry)?;
    document(call, &record).await
}

/// Our documents are a source of last resort, for a node that we have asked.
pub async fn replica(call: &Call) -> Answer {
    let record = call.object_by_pid().await?;
    let caller = call.caller();
    if !caller.is_admin && !may_fetch_replica(&caller.name(), &record, &call.federation()) {
        return Err(caller.refusal("was not asked to copy this object"));
    }
    document(call, &record).await
}

/// A transaction for each chunk, so that a slow reader holds none open.
async fn document(call: &Call, record: &Record) -> Answer {
    let elsewhere =
        || ErrorKind::NotFound.because("the object's bytes are not kept here: use resolve");
    let (document, store) = (record.kept_document().ok_or_else(elsewhere)?, call.store().clone());
    let read_chunk = move |index| {
        let store = store.clone();
        async move { store.read(move |view| view.chunk(document, index)).await }
    };
    // Once the status is sent, damage can only cut the reply short. Most documents are one chunk.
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
    // A stranger wrote it, so a browser must not run it as ours.
    set_header(&mut response, header::CONTENT_SECURITY_POLICY, "sandbox");
    set_header(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    Ok(response)
}

pub async fn list(call: &Call) -> Answer {
    let (params, (start, count)) = (&call.params, call.params.slice(MAX_PAGE_SIZE)?);
    let query = ObjectQuery {
        window: params.window()?,
        format: params.optional("formatId")?,
        identifier: params.optional("identifier")?,
        authority: params.optional("nodeId")?,
        start,
        count,
    };
    let (caller, federation, version) = (call.caller().clone(), call.federation(), call.version);
    let place = query.needs_scan(&caller).then(|| call.api.limits.scans.take(1)).transpose()?;
    let list = call.store().read(move |view| {
        let _place = place;
        Ok(respond::xml(&view.list_objects(&query, &caller, &federation)?, version))
    });
    Ok(list.await?)
}

pub async fn is_authorized(call: &Call) -> Answer {
    let action = call.params.required("action")?;
    call.caller().require(action, &call.object().await?, &call.store().cached().registry)?;
    done()
}

pub async fn is_node_authorized(call: &Call) -> Answer {
    let subjects = call.params.subject_readings("targetNodeSubject")?;
    let missing = || ErrorKind::InvalidRequest.because("targetNodeSubject: is missing");
    let (target, record) = (subjects.first().ok_or_else(missing)?, call.object_by_pid().await?);
    let federation = call.federation();
    if subjects.iter().any(|subject| may_fetch_replica(subject, &record, &federation)) {
        return done();
    }
    Err(ErrorKind::NotAuthorized
        .because(format_args!("{target} is not awaited to copy this object")))
}
