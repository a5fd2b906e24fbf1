//! Takes note of how Member Nodes are recognised, so that an operator hears of a certificate that is about
//! to expire, that we refuse, or that a node never sends.

use super::api::Api;
use super::call::ApiCall;
use super::routes::Route;
use crate::http::listener::ConnectionInfo;
use crate::http::session::Session;
use crate::http::unrecognised::NO_CERTIFICATE;
use crate::model::command::{Command, Op};
use crate::model::registry::{Member, NodeChange};
use crate::trust::Credential;
use crate::types::{ApiError, ErrorKind, NodeId};

/// Takes note of a certificate that was accepted. If it is a node's, the date on which it runs out is
/// recorded, so that we can warn of it.
pub fn note_certificate(api: &Api, session: &Session) {
    if !session.has_certificate {
        return;
    }
    let Some(credential) = &session.credential else { return };
    let registry = api.cluster.store().cached().registry;
    api.traffic.unrecognised.forget(|node| {
        registry.member(node).is_ok_and(|member| member.has_subject(&credential.subject))
    });
    let has_later_expiry = |member: &&Member| {
        member.client_certificate < Some(credential.expires)
            && member.has_subject(&credential.subject)
    };
    if let Some(member) = registry.all_approved().find(has_later_expiry)
        && let Ok(guard) = api.noting_certificate.clone().try_lock_owned()
    {
        let change = NodeChange::ClientCertificate(credential.expires);
        let cluster = api.cluster.clone();
        let command = Command::new(Op::ChangeNode { id: member.node.id.clone(), change });
        tokio::spawn(async move {
            if let Err(cause) = cluster.commit(command).await {
                // The node's next call tries again.
                tracing::debug!(%cause, "a node's certificate could not be recorded");
            }
            drop(guard);
        });
    }
}

/// Takes note of a certificate that was refused, if it has a registered node's subject.
pub fn note_refused_certificate(
    api: &Api,
    route: &Route,
    peer: &ConnectionInfo,
    refusal: &ApiError,
) {
    let Some(Ok(claimed)) = peer.chain.first().map(|own| Credential::from_certificate(own)) else {
        return;
    };
    let registry = api.cluster.store().cached().registry;
    if refusal.kind == ErrorKind::InvalidToken
        && let Some(member) = registry.members.values().find(|it| it.has_subject(&claimed.subject))
    {
        api.traffic.unrecognised.note(Some(&member.node.id), route.name, &refusal.description);
    }
}

/// If an anonymous caller is refused a method that is for nodes, adds the likely cause to the refusal.
pub fn explained(mut error: ApiError, route: &Route, call: &ApiCall) -> ApiError {
    if error.kind != ErrorKind::NotAuthorized || call.session.credential.is_some() {
        return error;
    }
    let named: Option<NodeId> = match route.name {
        "updateNodeCapabilities" => call.id().ok(),
        "setReplicationStatus" => call.params.required("nodeRef").ok(),
        "register" | "synchronize" | "requestReplicas" => None,
        _ => return error,
    };
    let registry = call.store().cached().registry;
    let node = named.filter(|id| registry.members.contains_key(id));
    call.api.traffic.unrecognised.note(node.as_ref(), route.name, NO_CERTIFICATE);
    error.description += &format!("; {NO_CERTIFICATE}");
    error
}
