//! Generators of DataONE values for property tests.

use proptest::collection::vec;
use proptest::option::of as maybe;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::sysmeta::MediaType;
use super::*;

pub fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

/// Free text with markup and line breaks inside. Reading trims the edges, so they are plain.
pub fn text() -> impl Strategy<Value = String> {
    "[a-z]([a-z<>&\"' \t\r\né日\\]]{0,10}[a-z])?"
}

pub fn pid() -> impl Strategy<Value = Pid> {
    prop_oneof!["[!-~é日\u{a0}🦀]{1,24}", "\\.{1,3}", "(%2F|/|\\+|;|\\.\\.|a){1,6}"]
        .prop_map(|text| text.parse().unwrap())
}

pub fn node_id() -> impl Strategy<Value = NodeId> {
    "urn:node:[A-F]".prop_map(|text| text.parse().unwrap())
}

pub fn subject() -> impl Strategy<Value = Subject> {
    prop_oneof!["public", "CN=[a-c],DC=org", text()].prop_map(|text| text.parse().unwrap())
}

pub fn timestamp() -> impl Strategy<Value = Timestamp> {
    (Timestamp::MIN.millis()..Timestamp::MAX.millis()).prop_map(Timestamp::from_millis)
}

pub fn access_policy() -> impl Strategy<Value = AccessPolicy> {
    let rule = (vec(subject(), 1..3), vec(select(Permission::ALL), 1..3))
        .prop_map(|(subjects, permissions)| AccessRule { subjects, permissions });
    vec(rule, 0..3).prop_map(|rules| AccessPolicy(rules.into()))
}

prop_compose! {
    pub fn replication_policy()(
        allowed in maybe(any::<bool>()),
        number_replicas in maybe(-1..5),
        preferred in vec(node_id(), 0..3),
        blocked in vec(node_id(), 0..3),
    ) -> ReplicationPolicy {
        ReplicationPolicy { allowed, number_replicas, preferred, blocked }
    }
}

prop_compose! {
    fn replica()(node in node_id(), status in select(ReplicaStatus::ALL), verified in timestamp()) -> Replica {
        Replica { node, status, verified }
    }
}

prop_compose! {
    fn media_type()(name in text(), properties in vec((text(), text()), 0..2)) -> MediaType {
        MediaType { name, properties }
    }
}

prop_compose! {
    pub fn system_metadata()(
        (serial_version, pid, size, archived) in (0..1000u64, pid(), any::<u64>(), any::<bool>()),
        (format, algorithm) in (select(built_in_formats()), select(Algorithm::COMPUTABLE.to_vec())),
        (submitter, rights_holder, access) in (maybe(subject()), subject(), access_policy()),
        (replication, replicas) in (maybe(replication_policy()), vec(replica(), 0..3)),
        (obsoletes, obsoleted_by, series) in (maybe(pid()), maybe(pid()), maybe(pid())),
        (uploaded, modified) in (maybe(timestamp()), maybe(timestamp())),
        (origin, authority) in (maybe(node_id()), maybe(node_id())),
        (media_type, file_name) in (maybe(media_type()), maybe(text())),
    ) -> SystemMetadata {
        let checksum = algorithm.hasher().unwrap().of(pid.as_str().as_bytes());
        SystemMetadata {
            serial_version, pid, format: format.id, size, checksum, submitter, rights_holder, access,
            replication, obsoletes, obsoleted_by, archived, uploaded, modified, origin, authority,
            replicas, series, media_type, file_name,
        }
    }
}

prop_compose! {
    pub fn node_policy()(
        max_object_size in maybe(0..200u64),
        space_allocated in maybe(0..400u64),
        allowed_nodes in vec(node_id(), 0..3),
        allowed_formats in vec(select(vec!["text/csv", "image/png"]), 0..2),
    ) -> NodePolicy {
        let allowed_formats = allowed_formats.iter().map(|id| id.parse().unwrap()).collect();
        NodePolicy { max_object_size, space_allocated, allowed_nodes, allowed_formats }
    }
}

prop_compose! {
    fn service()(
        (name, version, available) in (text(), text(), any::<bool>()),
        restrictions in vec((text(), vec(subject(), 0..2)), 0..2),
    ) -> Service {
        Service { name, version, available, restrictions }
    }
}

prop_compose! {
    pub fn node()(
        (id, name, description) in (node_id(), text(), text()),
        (kind, state) in (select(NodeType::ALL), select(NodeState::ALL)),
        (replicate, synchronize, services) in (any::<bool>(), any::<bool>(), vec(service(), 0..3)),
        harvests in maybe((maybe(timestamp()), maybe(timestamp()))),
        (policy, ping) in (node_policy(), maybe((maybe(any::<bool>()), maybe(timestamp())))),
        (subjects, contacts) in (vec(subject(), 0..2), vec(subject(), 1..3)),
        properties in vec((text(), maybe(text()), text()), 0..3),
    ) -> Node {
        Node {
            id, name, description, kind, state, replicate, synchronize, services, policy, subjects,
            contacts,
            base_url: "https://example.org/a&b".parse().unwrap(),
            synchronization: harvests.map(|(last_harvested, last_complete_harvest)| Synchronization {
                schedule: "10 0/3 * * * ? *".parse().unwrap(),
                last_harvested,
                last_complete_harvest,
            }),
            ping: ping.map(|(success, last_success)| Ping { success, last_success }),
            properties: properties.into_iter().map(|(key, kind, value)| Property { key, kind, value }).collect(),
        }
    }
}
