//! These handlers change accounts, links and groups. `rules/identity/` decides who may do what.

use super::call::{Answer, ApiCall, done};
use crate::model::command::{Command, Op};
use crate::model::identity::{IdentityChange, IdentityRequest};
use crate::rules::identity::groups::subject_for_new_group;
use crate::types::xml::FromXml;
use crate::types::{ApiError, ErrorKind, Group, Person, Subject};

async fn commit(call: &ApiCall, change: IdentityChange) -> Result<(), ApiError> {
    let request = IdentityRequest {
        change,
        caller: call.credential_holder().clone(),
        cn_subjects: call.federation().cn.subjects.clone(),
    };
    Ok(call.api.cluster.commit(Command::once(Op::Identity(Box::new(request)))).await?)
}

/// For a method whose answer is empty.
async fn change(call: &ApiCall, change: IdentityChange) -> Answer {
    commit(call, change).await?;
    done()
}

/// The subject in a field. libclient sends a `<subject>` document where the others send bare text.
fn subject_field(call: &ApiCall, name: &str) -> Result<Subject, ApiError> {
    let text: String = call.params.required(name)?;
    let invalid =
        |cause: String| ErrorKind::InvalidRequest.because(format_args!("{name}: {cause}"));
    if text.starts_with('<') {
        return Subject::from_xml(text.as_bytes()).map_err(|cause| invalid(cause.to_string()));
    }
    call.params.required(name)
}

pub async fn register(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    // libclient sends `requestMapIdentity` to this path.
    if call.params.bytes("person")?.is_none() && call.params.bytes("subject")?.is_some() {
        return request_link(call).await;
    }
    let person: Person = call.params.document("person")?;
    let subject = person.subject.clone();
    commit(call, IdentityChange::Register(person)).await?;
    call.xml(&subject)
}

/// The document says whose account it is. The subject in the path is not looked at.
pub async fn update_account(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    // libclient sends `verifyAccount` to this path.
    if call.params.is_empty() {
        return verify(call).await;
    }
    let person: Person = call.params.document("person")?;
    let subject = person.subject.clone();
    commit(call, IdentityChange::UpdateAccount(person)).await?;
    call.xml(&subject)
}

pub async fn verify(call: &ApiCall) -> Answer {
    call.caller().require_admin()?;
    change(call, IdentityChange::Verify(call.id()?)).await
}

pub async fn link(call: &ApiCall) -> Answer {
    call.caller().require_admin()?;
    let one = subject_field(call, "primarySubject")?;
    let other = subject_field(call, "secondarySubject")?;
    change(call, IdentityChange::Link { one, other }).await
}

/// Removes the caller's link with the subject in the path. An admin may name another than itself in
/// `primarySubject`, so that a link can be undone whose two ends can no longer sign in.
pub async fn unlink(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    let one = call.params.optional("primarySubject")?.unwrap_or_else(|| call.caller().name());
    change(call, IdentityChange::Unlink { one, other: call.id()? }).await
}

pub async fn request_link(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    change(call, IdentityChange::RequestLink(subject_field(call, "subject")?)).await
}

pub async fn confirm_link(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    change(call, IdentityChange::ConfirmLink(call.id()?)).await
}

pub async fn deny_link(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    change(call, IdentityChange::DenyLink(call.id()?)).await
}

pub async fn create_group(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    let group: Group = call.params.document("group")?;
    let namespace = &call.api.group_namespace;
    let admins = &call.api.authenticator.admins;
    let subject = subject_for_new_group(&group.subject, call.caller(), namespace, admins)?;
    commit(call, IdentityChange::CreateGroup(Group { subject: subject.clone(), ..group })).await?;
    call.xml(&subject)
}

pub async fn update_group(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    change(call, IdentityChange::UpdateGroup(call.params.document("group")?)).await
}
