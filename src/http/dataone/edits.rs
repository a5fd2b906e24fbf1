//! Methods that change a record. The pid actor checks the caller's rights, on the record as it then is.

use super::call::{Answer, Call, done};
use super::catalogue::submitted;
use crate::actors::Order;
use crate::rules::change::Change;
use crate::rules::edit::Edit;
use crate::types::{ApiError, ErrorDocument, ErrorKind, Pid, Replica};

async fn apply(call: &Call, pid: &Pid, edit: Edit, serial: Option<u64>) -> Result<(), ApiError> {
    let change = Change::Edit { edit, caller: call.caller().clone(), serial };
    Ok(call.hub().change(Order::new(pid.clone(), change)).await?)
}

/// An edit of the object or series head in the path, at the `serialVersion` that the caller saw.
async fn versioned(call: &Call, edit: Edit) -> Result<Pid, ApiError> {
    let (serial, pid) = (call.params.required("serialVersion")?, call.object().await?.meta.pid);
    apply(call, &pid, edit, Some(serial)).await.map(|()| pid)
}

async fn versioned_by_pid(call: &Call, edit: Edit) -> Answer {
    apply(call, &call.id()?, edit, Some(call.params.required("serialVersion")?)).await?;
    done()
}

pub async fn access_policy(call: &Call) -> Answer {
    versioned(call, Edit::AccessPolicy(call.params.document("accessPolicy")?)).await?;
    done()
}

pub async fn replication_policy(call: &Call) -> Answer {
    versioned(call, Edit::ReplicationPolicy(call.params.document("policy")?)).await?;
    done()
}

pub async fn rights_holder(call: &Call) -> Answer {
    call.xml(&versioned(call, Edit::RightsHolder(call.params.required("userId")?)).await?)
}

pub async fn obsoleted_by(call: &Call) -> Answer {
    let (pid, successor): (Pid, Pid) = (call.id()?, call.params.required("obsoletedByPid")?);
    let flaw = call.hub().store.read({
        let successor = successor.clone();
        move |view| view.flaw_in_succession(&pid, &successor)
    });
    match flaw.await? {
        Some(flaw) => {
            Err(ErrorKind::InvalidRequest.because(format_args!("obsoletedByPid: {flaw}")))
        }
        None => versioned_by_pid(call, Edit::ObsoletedBy(successor)).await,
    }
}

async fn unversioned(call: &Call, edit: Edit) -> Answer {
    let pid = call.object().await?.meta.pid;
    apply(call, &pid, edit, None).await?;
    call.xml(&pid)
}

pub async fn archive(call: &Call) -> Answer {
    unversioned(call, Edit::Archive).await
}

pub async fn delete(call: &Call) -> Answer {
    call.caller().require_admin()?;
    unversioned(call, Edit::Delete).await
}

pub async fn replace(call: &Call) -> Answer {
    let meta = submitted(call)?;
    apply(call, &meta.pid.clone(), Edit::Replace(Box::new(meta)), None).await?;
    done()
}

pub async fn replication_status(call: &Call) -> Answer {
    // An account of the failure that we cannot read must not cost us the report.
    let account = call.params.document::<ErrorDocument>("failure");
    let failure =
        account.map_or_else(|_| "no cause given".into(), |document| document.error.to_string());
    let report = Edit::Report {
        node: call.params.required("nodeRef")?,
        status: call.params.required("status")?,
        failure,
    };
    apply(call, &call.id()?, report, None).await?;
    done()
}

pub async fn put_replica(call: &Call) -> Answer {
    call.caller().require_admin()?;
    let Replica { node, status, .. } = call.params.document("replicaMetadata")?;
    versioned_by_pid(call, Edit::PutReplica { node, status }).await
}

pub async fn remove_replica(call: &Call) -> Answer {
    call.caller().require_admin()?;
    versioned_by_pid(call, Edit::RemoveReplica(call.params.required("nodeId")?)).await
}
