//! One call to the API, and what most methods need from it.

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

pub type Answer = Result<Response, ApiError>;

pub struct Call {
    pub api: Arc<Api>,
    pub version: ApiVersion,
    pub tail: String,
    pub params: Params,
    pub session: Arc<Session>,
    pub headers: HeaderMap,
}

impl Call {
    pub fn store(&self) -> &Store {
        self.api.cluster.store()
    }

    pub fn federation(&self) -> Federation {
        self.api.federation.read()
    }

    pub fn caller(&self) -> &Caller {
        &self.session.caller
    }

    pub fn require_credentials(&self) -> Result<(), ApiError> {
        let refusal =
            || self.caller().refusal("may not do this: it needs a client certificate or a token");
        self.caller().subject.as_ref().map(drop).ok_or_else(refusal)
    }

    /// The name in the path. What cannot be such a name cannot be found.
    pub fn id<T: FromStr<Err: Display>>(&self) -> Result<T, ApiError> {
        let text =
            url::decode(&self.tail).map_err(|cause| ErrorKind::InvalidRequest.because(cause))?;
        text.parse()
            .map_err(|cause: T::Err| ErrorKind::NotFound.because(excerpt(&cause.to_string(), 200)))
    }

    /// The object in the path: under v2, the head of a series will do.
    pub async fn object(&self) -> Result<Record, ApiError> {
        self.find(self.id()?, self.version).await
    }

    pub async fn object_by_pid(&self) -> Result<Record, ApiError> {
        self.find(self.id()?, ApiVersion::V1).await
    }

    pub async fn find(&self, id: Pid, version: ApiVersion) -> Result<Record, ApiError> {
        let found = self.store().find(&id, version).await?;
        found.ok_or_else(|| ApiError::unknown_object(&id))
    }

    pub fn xml(&self, document: &impl ToXml) -> Answer {
        Ok(respond::xml(document, self.version))
    }
}

pub fn done() -> Answer {
    Ok(respond::empty())
}

pub(super) async fn not_implemented(_: &Call) -> Answer {
    Err(ErrorKind::NotImplemented.because("this Coordinating Node does not offer this method"))
}
