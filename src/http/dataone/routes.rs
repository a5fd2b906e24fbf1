//! Every method of the API, with its detail codes.

use futures_util::future::BoxFuture;
use hyper::Method;

use super::call::{Answer, Call, not_implemented};
use super::{edits, events, formats, identity, nodes, read, reservations, search, submissions};
use crate::types::{ApiVersion, ErrorKind};

/// How a method fares under load, and without a majority.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// Served from memory, to anyone, whatever happens.
    Always,
    /// Replication depends on it, so it has room of its own.
    Callback,
    /// May be served stale. From a Member Node it counts as a callback.
    Read,
    /// May carry an object's bytes.
    Upload,
    /// Answers NotImplemented.
    Absent,
    Other,
}

pub struct Route {
    pub name: &'static str,
    pub verb: Method,
    /// A name in braces stands for all the rest of the path, slashes included.
    pub path: &'static str,
    pub since: ApiVersion,
    pub(super) class: Class,
    pub(super) handler: for<'a> fn(&'a Call) -> BoxFuture<'a, Answer>,
    detail_codes: &'static str,
}

macro_rules! routes {
    ($($name:ident: $verb:ident $path:literal, $since:ident, $class:ident, $handler:path, $codes:literal;)+) => {
        pub static ROUTES: &[Route] = &[$(Route {
            name: stringify!($name),
            verb: Method::$verb,
            path: $path,
            since: ApiVersion::$since,
            class: Class::$class,
            handler: |call| Box::pin($handler(call)),
            detail_codes: $codes,
        }),+];
    };
}

routes! {
    ping: GET "monitor/ping", V1, Always, nodes::ping, "NI2041 SF2042 RES2045";
    getCapabilities: GET "", V1, Always, nodes::capabilities, "NI4802 SF4803";
    listNodes: GET "node", V1, Always, nodes::list, "NI4800 SF4801";
    getNodeCapabilities: GET "node/{nodeId}", V1, Callback, nodes::get, "NI4826 SF4827 IR4828 NF4829";
    register: POST "node", V1, Other, nodes::register, "NI4840 NA4841 SF4842 IR4843 INU4844 IT4845";
    updateNodeCapabilities: PUT "node/{nodeId}", V1, Other, nodes::update, "NI4820 NA4821 SF4822 IR4823 NF4824 IT4825";
    listFormats: GET "formats", V1, Always, formats::list, "NI4840 SF4841";
    getFormat: GET "formats/{formatId}", V1, Always, formats::get, "NI4845 SF4846 NF4848";
    listChecksumAlgorithms: GET "checksum", V1, Always, formats::algorithms, "NI4880 SF4881";
    getLogRecords: GET "log", V1, Other, events::log, "NA1460 NI1461 IT1470 IR1480 RES1481 SF1490";
    reserveIdentifier: POST "reserve", V1, Other, reservations::reserve, "NA4180 IT4190 NI4191 IR4200 INU4210 SF4210";
    reserveIdentifier: POST "reserve/{id}", V1, Other, reservations::reserve, "NA4180 IT4190 NI4191 IR4200 INU4210 SF4210";
    hasReservation: GET "reserve/{id}", V1, Other, reservations::has_reservation, "NI4920 SF4921 IT4922 NF4923 NA4924 IR4925";
    generateIdentifier: POST "generate", V1, Other, reservations::generate, "NA4180 IT4190 NI4191 IR4200 SF4210";
    create: POST "object", V1, Upload, submissions::create, "NA1100 INU1120 NI4890 IR4891 SF4893 IT4894 UT4895 ISM4896 RES4897";
    registerSystemMetadata: POST "meta", V1, Other, submissions::register, "NI4860 NA4861 SF4862 IR4863 ISM4864 IT4865";
    updateSystemMetadata: PUT "meta", V2, Other, edits::replace, "NI4866 NA4867 SF4868 IR4869 ISM4956 IT4957";
    setObsoletedBy: PUT "obsoletedBy/{id}", V1, Other, edits::obsoleted_by, "NI4940 SF4941 IR4942 IT4943 NF4944 NA4945 VM4946";
    archive: PUT "archive/{id}", V1, Other, edits::archive, "NA4970 NF4971 SF4972 IT4973 NI4974";
    delete: DELETE "object/{id}", V1, Other, edits::delete, "NA4960 NF4961 SF4962 IT4963 NI4964";
    get: GET "object/{id}", V1, Read, read::get, "NA1000 NI1001 IT1010 NF1020 SF1030";
    describe: HEAD "object/{id}", V1, Read, read::describe, "NI4930 SF4931 IT4932 NF4933 NA4934";
    getSystemMetadata: GET "meta/{id}", V1, Read, read::system_metadata, "NA1040 NI1041 IT1050 NF1060 SF1090";
    resolve: GET "resolve/{id}", V1, Read, read::resolve, "NA4120 IT4130 NI4131 NF4140 SF4150";
    getChecksum: GET "checksum/{id}", V1, Read, read::checksum, "NA1400 NI1402 SF1410 NF1420 IT1430";
    listObjects: GET "object", V1, Read, read::list, "NA1520 IT1530 IR1540 NI1560 SF1580";
    synchronize: POST "synchronize", V2, Other, nodes::synchronize, "NI4960 SF4961 NA4962 IT4963";
    isAuthorized: GET "isAuthorized/{id}", V1, Other, read::is_authorized, "SF1760 IR1761 NI1780 NF1800 NA1820 IT1840";
    setRightsHolder: PUT "owner/{id}", V1, Other, edits::rights_holder, "NA4440 NI4441 IR4442 VM4443 NF4460 IT4480 SF4490";
    setAccessPolicy: PUT "accessRules/{id}", V1, Other, edits::access_policy, "NF4400 NI4401 IR4402 VM4403 IT4410 NA4420 SF4430";
    setReplicationStatus: PUT "replicaNotifications/{id}", V1, Callback, edits::replication_status, "SF4700 NI4701 IT4710 NA4720 IR4730 NF4740";
    isNodeAuthorized: GET "replicaAuthorizations/{id}", V1, Callback, read::is_node_authorized, "NI4870 NA4871 SF4872 IR4873 NF4874 IT4875";
    updateReplicationMetadata: PUT "replicaMetadata/{id}", V1, Other, edits::put_replica, "NI4850 NA4851 SF4852 IR4853 NF4854 VM4855 IT4856";
    deleteReplicationMetadata: PUT "removeReplicaMetadata/{id}", V1, Other, edits::remove_replica, "NI4950 SF4951 IR4952 IT4953 NA4954 VM4955 NF4956";
    setReplicationPolicy: PUT "replicaPolicies/{id}", V1, Other, edits::replication_policy, "NI4880 NA4881 SF4882 IR4883 NF4884 IT4885 VM4886";
    getReplica: GET "replica/{id}", V1, Callback, read::replica, "NI2180 SF2181 NA2182 IT2183 RES2184 NF2185";
    requestReplicas: POST "replicaRequests", V2, Other, nodes::request_replicas, "";
    watchEvents: GET "events", V2, Other, events::watch, "";
    echoCredentials: GET "diag/subject", V2, Other, identity::echo_credentials, "NI4965 SF4966 IT4967";
    echoSystemMetadata: POST "diag/sysmeta", V2, Other, submissions::echo, "NI4970 SF4971 NA4972 IT4973 IR4974 INU4975 ISM4976";
    echoIndexedObject: POST "diag/object", V2, Other, search::echo, "NI4980 SF4981 NA4982 IT4983 IR4984 ISM4985 UT4986 UMT4987 RES4988";
    search: GET "search/{query}", V1, Read, search::search, "NA4280 NI4281 IT4290 IR4300 SF4310";
    listQueryEngines: GET "query", V1, Other, search::engines, "NI4420 SF4421 IT4422 NA4423";
    getQueryEngineDescription: GET "query/solr", V1, Read, search::description, "NI4410 SF4411 IT4412 NA4413 NF4414 IR4323";
    query: GET "query/{query}", V1, Read, search::query, "IT4320 SF4321 NA4322 IR4323 NI4324 NF4325";
    query: POST "query/{query}", V1, Read, search::query, "IT4320 SF4321 NA4322 IR4323 NI4324 NF4325";
    listViews: GET "views", V2, Absent, not_implemented, "NI2864";
    view: GET "views/{theme}", V2, Absent, not_implemented, "NI2854";
    getPendingMapIdentity: GET "accounts/pendingmap/{subject}", V1, Absent, not_implemented, "";
    getSubjectInfo: GET "accounts/{subject}", V1, Other, identity::subject_info, "";
    listSubjects: GET "accounts", V1, Other, identity::list_subjects, "";
    registerAccount: POST "accounts", V1, Absent, not_implemented, "";
    mapIdentity: POST "accounts/{operation}", V1, Absent, not_implemented, "";
    updateAccount: PUT "accounts/{subject}", V1, Absent, not_implemented, "";
    removeMapIdentity: DELETE "accounts/{operation}", V1, Absent, not_implemented, "";
    createGroup: POST "groups", V1, Absent, not_implemented, "";
    updateGroup: PUT "groups", V1, Absent, not_implemented, "";
}

impl Route {
    /// What is left of the path after this route's part, if the route fits it.
    pub(super) fn tail_of<'a>(&self, path: &'a str) -> Option<&'a str> {
        match self.path.split_once('{') {
            Some((prefix, _)) => path.strip_prefix(prefix).filter(|tail| !tail.is_empty()),
            None => (path.strip_suffix('/').unwrap_or(path) == self.path).then_some(""),
        }
    }

    pub fn is_served(&self) -> bool {
        self.class != Class::Absent
    }

    pub(super) fn names_an_object(&self) -> bool {
        self.path.ends_with("{id}")
    }

    /// "0" where the specification gives none.
    pub(super) fn detail_code(&self, kind: ErrorKind) -> &'static str {
        let initials = match kind {
            ErrorKind::InsufficientResources => "RES".into(),
            other => other.as_str().replace(char::is_lowercase, ""),
        };
        let code = |entry: &'static str| {
            entry.strip_prefix(&initials).filter(|code| code.starts_with(char::is_numeric))
        };
        self.detail_codes.split(' ').find_map(code).unwrap_or("0")
    }
}
