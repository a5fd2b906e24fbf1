//! The methods of DataONE's Member Node API that the sandbox serves, and the route of each.

use hyper::Method;

use crate::types::word_enum;

word_enum!(
    /// A method of the Member Node API. Its word is the name in DataONE's specification.
    MnMethod {
        Ping = "ping",
        GetCapabilities = "getCapabilities",
        GetLogRecords = "getLogRecords",
        ListObjects = "listObjects",
        Get = "get",
        Describe = "describe",
        GetSystemMetadata = "getSystemMetadata",
        GetChecksum = "getChecksum",
        GetReplica = "getReplica",
        IsAuthorized = "isAuthorized",
        SynchronizationFailed = "synchronizationFailed",
        SystemMetadataChanged = "systemMetadataChanged",
        Replicate = "replicate",
        GenerateIdentifier = "generateIdentifier",
        Create = "create",
        Update = "update",
        UpdateSystemMetadata = "updateSystemMetadata",
        Archive = "archive",
        Delete = "delete",
    }
);

impl MnMethod {
    /// The method at `/mn/VERSION/RESOURCE/TAIL`. The tail is usually an identifier.
    pub fn at(verb: &Method, resource: &str, tail: &str) -> Option<Self> {
        let has_tail = !tail.is_empty();
        Some(match (verb.as_str(), resource, has_tail) {
            ("GET", "monitor", true) => Self::Ping,
            ("GET", "" | "node", false) => Self::GetCapabilities,
            ("GET", "log", false) => Self::GetLogRecords,
            ("GET", "object", false) => Self::ListObjects,
            ("GET", "object", true) => Self::Get,
            ("HEAD", "object", true) => Self::Describe,
            ("GET", "meta", true) => Self::GetSystemMetadata,
            ("GET", "checksum", true) => Self::GetChecksum,
            ("GET", "replica", true) => Self::GetReplica,
            ("GET", "isAuthorized", true) => Self::IsAuthorized,
            ("POST", "error", false) => Self::SynchronizationFailed,
            ("POST", "dirtySystemMetadata", false) => Self::SystemMetadataChanged,
            ("POST", "replicate", false) => Self::Replicate,
            ("POST", "generate", false) => Self::GenerateIdentifier,
            ("POST", "object", false) => Self::Create,
            ("PUT", "object", true) => Self::Update,
            ("PUT", "meta", false) => Self::UpdateSystemMetadata,
            ("PUT", "archive", true) => Self::Archive,
            ("DELETE", "object", true) => Self::Delete,
            _ => return None,
        })
    }

    /// The method with exactly this name. Unlike `parse`, it does not ignore case.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|method| method.as_str() == name)
    }
}
