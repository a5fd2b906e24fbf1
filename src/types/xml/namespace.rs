//! The namespaces of DataONE's schemas.

pub const V1: &str = "http://ns.dataone.org/service/types/v1";
pub const V1_1: &str = "http://ns.dataone.org/service/types/v1.1";
pub const V2: &str = "http://ns.dataone.org/service/types/v2.0";

/// The namespace of a type's root element.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Namespace {
    V1,
    V1_1,
    /// v1 or v2.0, according to the version of the API that is in use.
    OfVersion,
    None,
}
