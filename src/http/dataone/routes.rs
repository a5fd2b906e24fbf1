//! Lists every method of DataONE's API, with its handler and its detail codes.

use futures_util::future::BoxFuture;
use hyper::Method;

use super::call::{Answer, ApiCall};
use super::{
    edits, events, formats, identity, nodes, read, reservations, search, subjects, submissions,
    views,
};
use crate::types::{ApiVersion, DetailCode, ErrorKind};

/// Which limits apply to a method, and whether a host without a majority serves it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RouteClass {
    /// Served from memory and to anyone, under any load and without a majority.
    Always,
    /// Replication depends on the method, so it has its own concurrency limit and no rate limit.
    Callback,
    /// May be served stale. A Member Node's call is limited like a callback.
    Read,
    /// May carry an object's bytes, so an admin may send a larger body.
    Upload,
    /// Metacat calls it on behalf of each signed-in user, who loses rights if the call fails. So a Member
    /// Node's call is limited like a callback. It is never served stale.
    NodeQuestion,
    /// Has the ordinary limits, and needs a majority.
    Other,
}

pub struct Route {
    /// DataONE's name for the method.
    pub name: &'static str,
    pub verb: Method,
    /// The first name in braces stands for all the rest of the path, slashes included.
    pub path: &'static str,
    /// The first version of the API that has the method.
    pub since: ApiVersion,
    pub(super) class: RouteClass,
    pub(super) handler: for<'a> fn(&'a ApiCall) -> BoxFuture<'a, Answer>,
    /// The code that DataONE's specification gives each exception of this method.
    detail_codes: &'static [(ErrorKind, DetailCode)],
}

macro_rules! routes {
    ($($name:ident: $verb:ident $path:literal, $since:ident, $class:ident, $handler:path,
        [$($exception:ident $code:literal),*];)+) => {
        pub static ROUTES: &[Route] = &[$(Route {
            name: stringify!($name),
            verb: Method::$verb,
            path: $path,
            since: ApiVersion::$since,
            class: RouteClass::$class,
            handler: |call| Box::pin($handler(call)),
            detail_codes: &[$((ErrorKind::$exception, DetailCode($code))),*],
        }),+];
    };
}

routes! {
    ping: GET "monitor/ping", V1, Always, nodes::ping,
        [NotImplemented 2041, ServiceFailure 2042, InsufficientResources 2045];
    getCapabilities: GET "", V1, Always, nodes::capabilities,
        [NotImplemented 4802, ServiceFailure 4803];
    listNodes: GET "node", V1, Always, nodes::list,
        [NotImplemented 4800, ServiceFailure 4801];
    getNodeCapabilities: GET "node/{nodeId}", V1, Callback, nodes::get,
        [NotImplemented 4826, ServiceFailure 4827, InvalidRequest 4828, NotFound 4829];
    register: POST "node", V1, Other, nodes::register,
        [NotImplemented 4840, NotAuthorized 4841, ServiceFailure 4842, InvalidRequest 4843,
         IdentifierNotUnique 4844, InvalidToken 4845];
    updateNodeCapabilities: PUT "node/{nodeId}", V1, Other, nodes::update,
        [NotImplemented 4820, NotAuthorized 4821, ServiceFailure 4822, InvalidRequest 4823,
         NotFound 4824, InvalidToken 4825];
    listFormats: GET "formats", V1, Always, formats::list,
        [NotImplemented 4840, ServiceFailure 4841];
    getFormat: GET "formats/{formatId}", V1, Always, formats::get,
        [NotImplemented 4845, ServiceFailure 4846, NotFound 4848];
    addFormat: POST "formats/{formatId}", V2, Other, formats::add, [];
    addFormat: PUT "formats/{formatId}", V2, Other, formats::add, [];
    listChecksumAlgorithms: GET "checksum", V1, Always, formats::algorithms,
        [NotImplemented 4880, ServiceFailure 4881];
    getLogRecords: GET "log", V1, Other, events::log,
        [NotAuthorized 1460, NotImplemented 1461, InvalidToken 1470, InvalidRequest 1480,
         InsufficientResources 1481, ServiceFailure 1490];
    reserveIdentifier: POST "reserve", V1, Other, reservations::reserve,
        [NotAuthorized 4180, InvalidToken 4190, NotImplemented 4191, InvalidRequest 4200,
         IdentifierNotUnique 4210, ServiceFailure 4210];
    reserveIdentifier: POST "reserve/{id}", V1, Other, reservations::reserve,
        [NotAuthorized 4180, InvalidToken 4190, NotImplemented 4191, InvalidRequest 4200,
         IdentifierNotUnique 4210, ServiceFailure 4210];
    hasReservation: GET "reserve/{id}", V1, Other, reservations::has_reservation,
        [NotImplemented 4920, ServiceFailure 4921, InvalidToken 4922, NotFound 4923,
         NotAuthorized 4924, InvalidRequest 4925];
    generateIdentifier: POST "generate", V1, Other, reservations::generate,
        [NotAuthorized 4180, InvalidToken 4190, NotImplemented 4191, InvalidRequest 4200,
         ServiceFailure 4210];
    create: POST "object", V1, Upload, submissions::create,
        [NotAuthorized 1100, IdentifierNotUnique 1120, NotImplemented 4890, InvalidRequest 4891,
         ServiceFailure 4893, InvalidToken 4894, UnsupportedType 4895, InvalidSystemMetadata 4896,
         InsufficientResources 4897];
    registerSystemMetadata: POST "meta", V1, Other, submissions::register,
        [NotImplemented 4860, NotAuthorized 4861, ServiceFailure 4862, InvalidRequest 4863,
         InvalidSystemMetadata 4864, InvalidToken 4865];
    updateSystemMetadata: PUT "meta", V2, Other, edits::replace,
        [NotImplemented 4866, NotAuthorized 4867, ServiceFailure 4868, InvalidRequest 4869,
         InvalidSystemMetadata 4956, InvalidToken 4957];
    setObsoletedBy: PUT "obsoletedBy/{id}", V1, Other, edits::obsoleted_by,
        [NotImplemented 4940, ServiceFailure 4941, InvalidRequest 4942, InvalidToken 4943,
         NotFound 4944, NotAuthorized 4945, VersionMismatch 4946];
    archive: PUT "archive/{id}", V1, Other, edits::archive,
        [NotAuthorized 4970, NotFound 4971, ServiceFailure 4972, InvalidToken 4973,
         NotImplemented 4974];
    delete: DELETE "object/{id}", V1, Other, edits::delete,
        [NotAuthorized 4960, NotFound 4961, ServiceFailure 4962, InvalidToken 4963,
         NotImplemented 4964];
    get: GET "object/{id}", V1, Read, read::get,
        [NotAuthorized 1000, NotImplemented 1001, InvalidToken 1010, NotFound 1020,
         ServiceFailure 1030];
    describe: HEAD "object/{id}", V1, Read, read::describe,
        [NotImplemented 4930, ServiceFailure 4931, InvalidToken 4932, NotFound 4933,
         NotAuthorized 4934];
    getSystemMetadata: GET "meta/{id}", V1, Read, read::system_metadata,
        [NotAuthorized 1040, NotImplemented 1041, InvalidToken 1050, NotFound 1060,
         ServiceFailure 1090];
    resolve: GET "resolve/{id}", V1, Read, read::resolve,
        [NotAuthorized 4120, InvalidToken 4130, NotImplemented 4131, NotFound 4140,
         ServiceFailure 4150];
    getChecksum: GET "checksum/{id}", V1, Read, read::checksum,
        [NotAuthorized 1400, NotImplemented 1402, ServiceFailure 1410, NotFound 1420,
         InvalidToken 1430];
    listObjects: GET "object", V1, Read, read::list,
        [NotAuthorized 1520, InvalidToken 1530, InvalidRequest 1540, NotImplemented 1560,
         ServiceFailure 1580];
    synchronize: POST "synchronize", V2, Other, nodes::synchronize,
        [NotImplemented 4960, ServiceFailure 4961, NotAuthorized 4962, InvalidToken 4963];
    isAuthorized: GET "isAuthorized/{id}", V1, Other, read::is_authorized,
        [ServiceFailure 1760, InvalidRequest 1761, NotImplemented 1780, NotFound 1800,
         NotAuthorized 1820, InvalidToken 1840];
    setRightsHolder: PUT "owner/{id}", V1, Other, edits::rights_holder,
        [NotAuthorized 4440, NotImplemented 4441, InvalidRequest 4442, VersionMismatch 4443,
         NotFound 4460, InvalidToken 4480, ServiceFailure 4490];
    setAccessPolicy: PUT "accessRules/{id}", V1, Other, edits::access_policy,
        [NotFound 4400, NotImplemented 4401, InvalidRequest 4402, VersionMismatch 4403,
         InvalidToken 4410, NotAuthorized 4420, ServiceFailure 4430];
    setReplicationStatus: PUT "replicaNotifications/{id}", V1, Callback, edits::replication_status,
        [ServiceFailure 4700, NotImplemented 4701, InvalidToken 4710, NotAuthorized 4720,
         InvalidRequest 4730, NotFound 4740];
    isNodeAuthorized: GET "replicaAuthorizations/{id}", V1, Callback, read::is_node_authorized,
        [NotImplemented 4870, NotAuthorized 4871, ServiceFailure 4872, InvalidRequest 4873,
         NotFound 4874, InvalidToken 4875];
    updateReplicationMetadata: PUT "replicaMetadata/{id}", V1, Other, edits::put_replica,
        [NotImplemented 4850, NotAuthorized 4851, ServiceFailure 4852, InvalidRequest 4853,
         NotFound 4854, VersionMismatch 4855, InvalidToken 4856];
    deleteReplicationMetadata: PUT "removeReplicaMetadata/{id}", V1, Other, edits::remove_replica,
        [NotImplemented 4950, ServiceFailure 4951, InvalidRequest 4952, InvalidToken 4953,
         NotAuthorized 4954, VersionMismatch 4955, NotFound 4956];
    setReplicationPolicy: PUT "replicaPolicies/{id}", V1, Other, edits::replication_policy,
        [NotImplemented 4880, NotAuthorized 4881, ServiceFailure 4882, InvalidRequest 4883,
         NotFound 4884, InvalidToken 4885, VersionMismatch 4886];
    getReplica: GET "replica/{id}", V1, Callback, read::replica,
        [NotImplemented 2180, ServiceFailure 2181, NotAuthorized 2182, InvalidToken 2183,
         InsufficientResources 2184, NotFound 2185];
    requestReplicas: POST "replicaRequests", V2, Other, nodes::request_replicas, [];
    watchEvents: GET "events", V2, Other, events::watch, [];
    echoCredentials: GET "diag/subject", V2, Other, subjects::echo_credentials,
        [NotImplemented 4965, ServiceFailure 4966, InvalidToken 4967];
    echoSystemMetadata: POST "diag/sysmeta", V2, Other, submissions::echo,
        [NotImplemented 4970, ServiceFailure 4971, NotAuthorized 4972, InvalidToken 4973,
         InvalidRequest 4974, IdentifierNotUnique 4975, InvalidSystemMetadata 4976];
    echoIndexedObject: POST "diag/object", V2, Other, search::echo,
        [NotImplemented 4980, ServiceFailure 4981, NotAuthorized 4982, InvalidToken 4983,
         InvalidRequest 4984, InvalidSystemMetadata 4985, UnsupportedType 4986, UnsupportedMetadataType 4987,
         InsufficientResources 4988];
    search: GET "search/{query}", V1, Read, search::search,
        [NotAuthorized 4280, NotImplemented 4281, InvalidToken 4290, InvalidRequest 4300,
         ServiceFailure 4310];
    listQueryEngines: GET "query", V1, Other, search::engines,
        [NotImplemented 4420, ServiceFailure 4421, InvalidToken 4422, NotAuthorized 4423];
    getQueryEngineDescription: GET "query/solr", V1, Read, search::description,
        [NotImplemented 4410, ServiceFailure 4411, InvalidToken 4412, NotAuthorized 4413,
         NotFound 4414, InvalidRequest 4323];
    query: GET "query/{query}", V1, Read, search::query,
        [InvalidToken 4320, ServiceFailure 4321, NotAuthorized 4322, InvalidRequest 4323,
         NotImplemented 4324, NotFound 4325];
    query: POST "query/{query}", V1, Read, search::query,
        [InvalidToken 4320, ServiceFailure 4321, NotAuthorized 4322, InvalidRequest 4323,
         NotImplemented 4324, NotFound 4325];
    listViews: GET "views", V2, Always, views::list,
        [InvalidToken 2860, ServiceFailure 2861, NotAuthorized 2862, InvalidRequest 2863,
         NotImplemented 2864];
    view: GET "views/{theme}/{id}", V2, Read, views::view,
        [InvalidToken 2850, ServiceFailure 2851, NotAuthorized 2852, InvalidRequest 2853,
         NotImplemented 2854, NotFound 2855];
    getPendingMapIdentity: GET "accounts/pendingmap/{subject}", V1, Other, subjects::link_requests,
        [NotFound 2340, NotAuthorized 2360, NotImplemented 2361, ServiceFailure 2390,
         InvalidToken 4961];
    getSubjectInfo: GET "accounts/{subject}", V1, NodeQuestion, subjects::info,
        [NotImplemented 4560, ServiceFailure 4561, NotAuthorized 4563, NotFound 4564,
         InvalidToken 4564];
    listSubjects: GET "accounts", V1, NodeQuestion, subjects::list,
        [NotAuthorized 2260, NotImplemented 2261, InvalidRequest 2262, InvalidToken 2270,
         ServiceFailure 2290];
    registerAccount: POST "accounts", V1, Other, identity::register,
        [ServiceFailure 4520, IdentifierNotUnique 4521, InvalidCredentials 4522, NotImplemented 4523,
         InvalidRequest 4524, NotAuthorized 4525, InvalidToken 4526];
    verifyAccount: PUT "accounts/verification/{subject}", V1, Other, identity::verify,
        [ServiceFailure 4540, NotAuthorized 4541, NotImplemented 4542, InvalidToken 4543,
         InvalidRequest 4544];
    mapIdentity: POST "accounts/map", V1, Other, identity::link,
        [NotFound 2340, NotAuthorized 2360, NotImplemented 2361, InvalidToken 2370,
         ServiceFailure 2390, InvalidRequest 2342, IdentifierNotUnique 2343];
    removeMapIdentity: DELETE "accounts/map/{subject}", V1, Other, identity::unlink,
        [NotFound 2340, NotAuthorized 2360, NotImplemented 2361, InvalidToken 2370,
         ServiceFailure 2390];
    requestMapIdentity: POST "accounts/pendingmap", V1, Other, identity::request_link,
        [NotFound 2340, NotAuthorized 2360, NotImplemented 2361, InvalidToken 2370,
         ServiceFailure 2390, InvalidRequest 2342, IdentifierNotUnique 2343];
    confirmMapIdentity: PUT "accounts/pendingmap/{subject}", V1, Other, identity::confirm_link,
        [NotFound 2340, NotAuthorized 2360, NotImplemented 2361, InvalidToken 2370,
         ServiceFailure 2390];
    denyMapIdentity: DELETE "accounts/pendingmap/{subject}", V1, Other, identity::deny_link,
        [NotFound 2340, NotAuthorized 2360, NotImplemented 2361, InvalidToken 2370,
         ServiceFailure 2390];
    updateAccount: PUT "accounts/{subject}", V1, Other, identity::update_account,
        [ServiceFailure 4530, InvalidCredentials 4531, NotImplemented 4532, InvalidRequest 4533,
         NotAuthorized 4534, NotFound 4535, InvalidToken 4536];
    createGroup: POST "groups", V1, Other, identity::create_group,
        [IdentifierNotUnique 2400, NotAuthorized 2460, NotImplemented 2461, InvalidToken 2470,
         ServiceFailure 2490];
    updateGroup: PUT "groups", V1, Other, identity::update_group,
        [NotFound 2540, InvalidRequest 2542, NotAuthorized 2560, NotImplemented 2561,
         InvalidToken 2570, ServiceFailure 2590];
}

impl Route {
    /// What is left of the path after this route's part, if the route fits it.
    pub(super) fn tail_of<'a>(&self, path: &'a str) -> Option<&'a str> {
        match self.path.split_once('{') {
            Some((prefix, _)) => path.strip_prefix(prefix).filter(|tail| !tail.is_empty()),
            None => (path.strip_suffix('/').unwrap_or(path) == self.path).then_some(""),
        }
    }

    /// The part of `tail` that is an object's identifier, if the route has one.
    pub(super) fn object_in<'a>(&self, tail: &'a str) -> Option<&'a str> {
        if self.path.ends_with("}/{id}") {
            return tail.split_once('/').map(|(_, id)| id);
        }
        self.path.ends_with("{id}").then_some(tail)
    }

    pub(super) fn detail_code(&self, kind: ErrorKind) -> DetailCode {
        let listed = self.detail_codes.iter().find(|(exception, _)| *exception == kind);
        listed.map_or(DetailCode::UNSPECIFIED, |(_, code)| *code)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_listed_detail_code_is_the_one_that_its_exception_gets() {
        for route in ROUTES {
            for (exception, code) in route.detail_codes {
                assert_eq!(route.detail_code(*exception), *code, "{} {exception}", route.name);
            }
        }
        let resolve = ROUTES.iter().find(|route| route.name == "resolve").unwrap();
        assert_eq!(resolve.detail_code(ErrorKind::NotFound).to_string(), "4140");
        assert_eq!(resolve.detail_code(ErrorKind::VersionMismatch).to_string(), "0");
    }
}
