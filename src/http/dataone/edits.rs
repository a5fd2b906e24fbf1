//! These handlers change a record. The pid actor checks the caller's rights, against the record as it is
//! when the change is applied.

use super::call::{Answer, ApiCall, done};
use super::submissions::submitted;
use crate::model::change::{Change, Edit};
use crate::model::command::{Command, Op};
use crate::model::fetch::FetchReason;
use crate::model::rpc::ChangeRequest;
use crate::types::{
    ApiError, ApiVersion, ErrorDocument, ErrorKind, Permission, Pid, Replica, SystemMetadata,
};

/// Has the pid actor make an edit. `serial` is the `serialVersion` that the caller saw, if it gave any.
async fn apply(call: &ApiCall, pid: &Pid, edit: Edit, serial: Option<u64>) -> Result<(), ApiError> {
    let change = Change::Edit { edit, caller: call.caller().clone(), serial };
    Ok(call.api.pids.change(ChangeRequest::new(pid.clone(), change)).await?)
}

/// Edits the object or series head in the path, at the `serialVersion` that the caller saw.
async fn versioned(call: &ApiCall, edit: Edit) -> Result<Pid, ApiError> {
    let serial = call.params.required("serialVersion")?;
    let pid = call.object().await?.meta.pid;
    apply(call, &pid, edit, Some(serial)).await?;
    Ok(pid)
}

/// Like `versioned`, for methods that take no series identifier.
async fn versioned_by_pid(call: &ApiCall, edit: Edit) -> Answer {
    let pid = call.id()?;
    let serial = call.params.required("serialVersion")?;
    apply(call, &pid, edit, Some(serial)).await?;
    done()
}

pub async fn access_policy(call: &ApiCall) -> Answer {
    versioned(call, Edit::AccessPolicy(call.params.document("accessPolicy")?)).await?;
    done()
}

pub async fn replication_policy(call: &ApiCall) -> Answer {
    versioned(call, Edit::ReplicationPolicy(call.params.document("policy")?)).await?;
    done()
}

pub async fn rights_holder(call: &ApiCall) -> Answer {
    let pid = versioned(call, Edit::RightsHolder(call.params.required("userId")?)).await?;
    call.xml(&pid)
}

/// Fails if `successor` cannot be the version that obsoletes `pid`.
async fn check_succession(call: &ApiCall, pid: &Pid, successor: &Pid) -> Result<(), ApiError> {
    let pid = pid.clone();
    let next = successor.clone();
    match call.store().read(move |view| view.why_cannot_obsolete(&pid, &next)).await? {
        Some(flaw) => {
            Err(ErrorKind::InvalidRequest.because(format_args!("obsoletedBy: {successor} {flaw}")))
        }
        None => Ok(()),
    }
}

/// The objects that a record links to, and that were never registered or have been deleted.
async fn gone_links(call: &ApiCall, meta: &SystemMetadata) -> Result<Vec<Pid>, ApiError> {
    let mut gone = Vec::new();
    for link in meta.obsoletes.iter().chain(&meta.obsoleted_by) {
        if call.store().find(link, ApiVersion::V1).await?.is_none() {
            gone.push(link.clone());
        }
    }
    Ok(gone)
}

/// Fetches the pid again from each node that has a problem with it. An admin's change may have removed
/// the reason why a node's record was refused, and the refusal must then leave the list of problems.
async fn reopen_refusals(call: &ApiCall, pid: &Pid) -> Result<(), ApiError> {
    for node in call.store().cached().registry.members.keys() {
        let fetch_state = call.store().look_up(|view| view.fetch_state(node, pid)).await?;
        if fetch_state.causes().next().is_some() {
            let pids = vec![(pid.clone(), FetchReason::Recheck)];
            let fetch = Op::QueueFetches { node: node.clone(), pids };
            // The caller is not told of a failure: the change itself has been made, and the next full
            // harvest would queue the fetch too.
            if let Err(cause) = call.api.cluster.commit(Command::new(fetch)).await {
                let pid = pid.as_str();
                tracing::warn!(pid, %node, %cause, "a refused record waits for the next full harvest");
            }
        }
    }
    Ok(())
}

pub async fn obsoleted_by(call: &ApiCall) -> Answer {
    let successor: Pid = call.params.required("obsoletedByPid")?;
    let record = call.object_by_pid().await?;
    // The caller's rights are checked first, because the next check's error reveals other records.
    call.caller().require(Permission::Write, &record, &call.store().cached().registry)?;
    check_succession(call, &record.meta.pid, &successor).await?;
    let gone = gone_links(call, &record.meta).await?;
    versioned_by_pid(call, Edit::ObsoletedBy { successor, gone }).await
}

/// Edits the object or series head in the path, whatever its `serialVersion` is.
async fn unversioned(call: &ApiCall, edit: Edit) -> Result<Pid, ApiError> {
    let pid = call.object().await?.meta.pid;
    apply(call, &pid, edit, None).await?;
    Ok(pid)
}

pub async fn archive(call: &ApiCall) -> Answer {
    call.xml(&unversioned(call, Edit::Archive).await?)
}

pub async fn delete(call: &ApiCall) -> Answer {
    call.caller().require_admin()?;
    let pid = unversioned(call, Edit::Delete).await?;
    reopen_refusals(call, &pid).await?;
    call.xml(&pid)
}

pub async fn replace(call: &ApiCall) -> Answer {
    let meta = submitted(call)?;
    match replace_record(call, meta).await {
        Ok(()) => done(),
        // The specification declares neither of these exceptions for this method.
        Err(error)
            if matches!(error.kind, ErrorKind::NotFound | ErrorKind::IdentifierNotUnique) =>
        {
            Err(ErrorKind::InvalidRequest.because(error.description))
        }
        Err(error) => Err(error),
    }
}

async fn replace_record(call: &ApiCall, meta: SystemMetadata) -> Result<(), ApiError> {
    let known = call.find(meta.pid.clone(), ApiVersion::V1).await?.meta;
    let gone = gone_links(call, &known).await?;
    let has_no_later_version = known.obsoleted_by.as_ref().is_none_or(|link| gone.contains(link));
    if let Some(successor) = &meta.obsoleted_by
        && has_no_later_version
        && meta.obsoleted_by != known.obsoleted_by
    {
        check_succession(call, &known.pid, successor).await?;
    }
    apply(call, &known.pid, Edit::Replace { meta: Box::new(meta), gone }, None).await?;
    reopen_refusals(call, &known.pid).await
}

pub async fn replication_status(call: &ApiCall) -> Answer {
    // The report counts even if its description of the failure is missing or unreadable.
    let failure = match call.params.document::<ErrorDocument>("failure") {
        Ok(document) => document.error.to_string(),
        Err(_) => "no cause given".into(),
    };
    let report = Edit::Report {
        node: call.params.required("nodeRef")?,
        status: call.params.required("status")?,
        failure,
    };
    apply(call, &call.id()?, report, None).await?;
    done()
}

pub async fn put_replica(call: &ApiCall) -> Answer {
    call.caller().require_admin()?;
    let Replica { node, status, .. } = call.params.document("replicaMetadata")?;
    versioned_by_pid(call, Edit::PutReplica { node, status }).await
}

pub async fn remove_replica(call: &ApiCall) -> Answer {
    call.caller().require_admin()?;
    versioned_by_pid(call, Edit::RemoveReplica(call.params.required("nodeId")?)).await
}
