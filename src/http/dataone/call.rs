//! Every handler is given an `ApiCall`: one authenticated request, with the helpers that most methods need.

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use hyper::HeaderMap;

use super::api::Api;
use crate::http::params::Params;
use crate::http::session::Session;
use crate::http::{Response, respond};
use crate::model::caller::Caller;
use crate::model::record::Record;
use crate::rules::federation::Federation;
use crate::store::Store;
use crate::types::xml::ToXml;
use crate::types::{ApiError, ApiVersion, ErrorKind, Pid, excerpt, url};

/// What a handler returns. An error is sent as a DataONE exception.
pub type Answer = Result<Response, ApiError>;

pub struct ApiCall {
    pub api: Arc<Api>,
    pub version: ApiVersion,
    /// The part of the path that the braces in the route stand for, still percent-encoded.
    pub tail: String,
    pub params: Params,
    pub session: Arc<Session>,
    /// The session's caller with its stored links and groups, once the host has caught up. Absent for an
    /// anonymous caller.
    pub whole_caller: Option<Caller>,
    pub headers: HeaderMap,
}

impl ApiCall {
    pub fn store(&self) -> &Store {
        self.api.cluster.store()
    }

    pub fn federation(&self) -> Federation {
        self.api.federation.read()
    }

    /// The caller with all its names, for every decision about access.
    pub fn caller(&self) -> &Caller {
        self.whole_caller.as_ref().unwrap_or(&self.session.caller)
    }

    /// The caller without stored links and groups. This is for a question about a node's registration,
    /// and for a command, since `apply` looks those up when it needs them.
    pub fn credential_holder(&self) -> &Caller {
        &self.session.caller
    }

    /// Looks up the caller's stored links and groups as they are now.
    pub async fn add_stored_names(&mut self) -> Result<(), ApiError> {
        if self.session.credential.is_some() {
            let federation = self.federation();
            let whole = self.store().look_up_for_caller(|view| {
                view.with_stored_names(&self.session.caller, &federation.node_subjects())
            });
            self.whole_caller = Some(whole.await?);
        }
        Ok(())
    }

    pub fn require_credentials(&self) -> Result<(), ApiError> {
        let caller = self.caller();
        if caller.subject.is_none() {
            return Err(caller.refusal("may not do this: it needs a client certificate or a token"));
        }
        Ok(())
    }

    /// The identifier in the path. An invalid identifier gives NotFound, since nothing can have it.
    pub fn id<T: FromStr<Err: Display>>(&self) -> Result<T, ApiError> {
        Self::id_in(&self.tail)
    }

    /// As `id`, for a part of the path.
    pub fn id_in<T: FromStr<Err: Display>>(encoded: &str) -> Result<T, ApiError> {
        let text =
            url::decode(encoded).map_err(|cause| ErrorKind::InvalidRequest.because(cause))?;
        text.parse()
            .map_err(|cause: T::Err| ErrorKind::NotFound.because(excerpt(&cause.to_string(), 200)))
    }

    /// The object that the path names. Under v2, a series identifier names the head of its series.
    pub async fn object(&self) -> Result<Record, ApiError> {
        self.find(self.id()?, self.version).await
    }

    /// The object whose pid is in the path. A series identifier finds nothing.
    pub async fn object_by_pid(&self) -> Result<Record, ApiError> {
        self.find(self.id()?, ApiVersion::V1).await
    }

    /// Looks up a pid or, if `version` is v2, a series identifier too.
    pub async fn find(&self, id: Pid, version: ApiVersion) -> Result<Record, ApiError> {
        let found = self.store().find(&id, version).await?;
        found.ok_or_else(|| ApiError::unknown_object(&id))
    }

    pub fn xml(&self, document: &impl ToXml) -> Answer {
        Ok(respond::xml(document, self.version))
    }
}

/// Success, with an empty body.
pub fn done() -> Answer {
    Ok(respond::empty())
}
