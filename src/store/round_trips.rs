//! Whatever is built from accepted input can be read back: as a command, as rows, and from a
//! backup.

use std::time::Duration;

use proptest::collection::vec;
use proptest::option::of as maybe;
use proptest::prelude::*;

use super::tests::{command, open, run};
use super::*;
use crate::model::caller::Caller;
use crate::model::change::{Change, Harvested};
use crate::model::command::{Caps, FetchResult, Op, Put};
use crate::model::encoding::encode;
use crate::model::event::{Event, EventKind};
use crate::model::fetch::{FetchOutcome, FetchReason, Objection};
use crate::model::harvest::HarvestChange;
use crate::model::problem::Cause;
use crate::model::registry::{Assignment, NodeAssignment, NodeChange};
use crate::model::retry::Retry;
use crate::model::tables::Table;
use crate::rules::fixtures::{federation_of, id, node};
use crate::rules::object::change::decide;
use crate::types::xml::{FromXml, ToXml};
use crate::types::{
    BaseUrl, DocumentId, Format, FormatType, HostName, Node, NodeId, NodeType, StoredText,
    SystemMetadata, arbitrary,
};

/// Text that passes the validation of input. It is often near its length limit, and often changed
/// by normalising.
fn accepted<T: std::str::FromStr + std::fmt::Debug>(
    pattern: &'static str,
) -> impl Strategy<Value = T> {
    pattern.prop_filter_map("refused at the edge", |text| text.parse().ok())
}

fn base_url() -> impl Strategy<Value = BaseUrl> {
    accepted("https?://(é|日本|[a-zA-Z]{1,9}|0x7f\\.1)(:443)?/[é🦀 |%\\\\./a]{0,420}")
}

fn pid() -> impl Strategy<Value = Pid> {
    prop_oneof![arbitrary::pid(), accepted("[🦀é]{795,800}")]
}

fn any_text() -> impl Strategy<Value = String> {
    prop_oneof![any::<String>(), "[\\x00-\\x1f🦀]{0,700}"]
}

/// The value as it would arrive from a node: written as XML and read again.
fn through_xml<T: FromXml + ToXml>(value: T) -> Option<T> {
    T::from_xml(&value.to_xml(ApiVersion::V2)).ok()
}

fn node_document() -> impl Strategy<Value = Node> {
    (arbitrary::node(), base_url()).prop_filter_map("refused at the edge", |(node, base_url)| {
        through_xml(Node { base_url, kind: NodeType::Member, ..node })
    })
}

fn caller() -> impl Strategy<Value = Caller> {
    accepted("CN=\\PC{0,900}").prop_map(|it| Caller::authenticated(it, &Default::default(), &[]))
}

fn put() -> impl Strategy<Value = Op> {
    let harvested = |(meta, pid): (SystemMetadata, Pid)| {
        let meta = through_xml(SystemMetadata { pid: pid.clone(), ..meta })?;
        let harvested =
            Harvested { node: id("A"), meta, listed: None, document: None, gone: Vec::new() };
        let change = Change::Harvested(Box::new(harvested));
        let decision = decide(&pid, None, change, &federation_of("ABCDEF")).ok()?;
        Some(Op::Put(Box::new(Put {
            record: decision.record?,
            events: decision.events,
            last_chunk: None,
            fetch_result: None,
            bad_original: None,
            caps: Caps { per_target: 1, per_source: 1 },
        })))
    };
    (arbitrary::system_metadata(), pid()).prop_filter_map("refused at the edge", harvested)
}

/// One of each operation that carries a caller's or a node's input, all about one node and one pid.
fn operations() -> impl Strategy<Value = Vec<Op>> {
    let names = (pid(), accepted::<NodeId>("\\PC{1,800}"), accepted::<HostName>("[a-z]{1,63}"));
    let values =
        (any_text(), arbitrary::timestamp(), any::<Duration>(), maybe(vec(any::<u8>(), 0..9)));
    (node_document(), node_document(), caller(), names, values, vec(put(), 1..4)).prop_map(
        |(document, update, caller, (pid, odd_node, host), (text, at, wait, cursor), puts)| {
            let own = document.id.clone();
            let cn = Box::new(node("CN"));
            let finish_fetch = |outcome| {
                Op::FinishFetch(FetchResult {
                    node: own.clone(),
                    pid: pid.clone(),
                    generation: None,
                    outcome,
                })
            };
            let format = Format {
                id: pid.as_str().parse().unwrap_or_else(|_| "blank".parse().unwrap()),
                name: text.clone(),
                kind: FormatType::Data,
                media_type: None,
                extension: Some(text.clone()),
            };
            let assignment = NodeAssignment { host, since_epoch: 1, taken_over: false };
            let failure =
                HarvestChange::Failed { cause: text.clone(), retry: Retry::at(at + wait) };
            let update = Box::new(Node { id: own.clone(), ..update });
            let others = [
                Op::Register {
                    node: Box::new(document.clone()),
                    caller: caller.clone(),
                    cn: cn.clone(),
                },
                Op::ImportNode(Box::new(document.clone())),
                Op::ImportNode(Box::new(Node { id: odd_node.clone(), ..document })),
                Op::UpdateNode { node: update, caller: Caller::operator(), cn },
                Op::ChangeNode {
                    id: own.clone(),
                    change: NodeChange::Down { cause: text.clone() },
                },
                Op::QueueFetches {
                    node: odd_node.clone(),
                    pids: vec![(pid.clone(), FetchReason::Listed(at))],
                },
                finish_fetch(FetchOutcome::BadDocument { detail: text.clone(), wait }),
                finish_fetch(FetchOutcome::Refused(Objection::new(Cause::InvalidRecord, &text))),
                Op::Harvest { node: own.clone(), change: failure },
                Op::Formats(vec![format]),
                Op::Assign(Assignment { epoch: 1, nodes: [(odd_node.clone(), assignment)].into() }),
                Op::Set { key: text.clone(), value: Some(text.clone()) },
                Op::Reserve { id: pid.clone(), caller },
                Op::StartSweep(SweepScope::HeldBy(odd_node.clone())),
                Op::Swept { scope: SweepScope::HeldBy(odd_node), cursor },
                Op::Chunk {
                    document: DocumentId { issued: at, nonce: 1 },
                    index: 0,
                    bytes: text.clone().into(),
                },
                Op::mark(pid.as_str(), &text),
                Op::Note(Event::new(EventKind::Operator, at, &text).about(&pid)),
                Op::RemoveNode(id("F")),
            ];
            others.into_iter().chain(puts).collect()
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, ..arbitrary::seeded() })]

    #[test]
    fn commands_rows_and_backups_from_accepted_input_read_back_the_same(operations in operations()) {
        let (_dir, store) = open();
        let (_other_dir, restored) = open();
        for command in operations.into_iter().map(command) {
            let encoded = command.encode(ClusterVersion::NEWEST).unwrap();
            prop_assert_eq!(&encoded.decode().unwrap(), &command);
            run(&store, vec![command]);
        }
        let mut backup = Vec::new();
        dump::write(&store.snapshot().view(), &mut backup).unwrap();
        dump::verify(&backup[..]).unwrap();
        let file = restored.folder().scratch().join("restored");
        dump::load(&backup[..], &file).unwrap();
        restored.install(&file).unwrap();
        let before = store.check().unwrap();
        let after = restored.check().unwrap();
        prop_assert_eq!((after.digest, after.faults), (before.digest, Vec::<String>::new()));
        prop_assert_eq!(restored.cached().registry, store.cached().registry);
        prop_assert_eq!(restored.cached().harvests, store.cached().harvests);
    }

    #[test]
    fn stored_text_reads_back_even_if_no_edge_would_accept_it(text in any_text()) {
        fn reads_back<T>(text: &str) -> bool
        where
            T: StoredText + PartialEq + serde::Serialize + serde::de::DeserializeOwned,
        {
            let value = T::from_stored(text);
            rows::decode::<T>(&encode(&value)).is_ok_and(|read| read == value)
        }
        prop_assert!(reads_back::<BaseUrl>(&text) && reads_back::<Pid>(&text));
        prop_assert!(reads_back::<NodeId>(&text) && reads_back::<HostName>(&text));
    }

    #[test]
    fn an_accepted_url_is_accepted_again_as_we_write_it(url in base_url()) {
        prop_assert!(url.to_string().parse::<BaseUrl>().is_ok());
    }
}

#[test]
fn a_command_that_is_too_new_or_too_large_for_a_host_stays_out_of_the_log() {
    let refusal = |op, version| command(op).encode(version).unwrap_err().description;
    assert!(refusal(Op::CorrectDates, ClusterVersion::FIRST).contains("needs cluster version 2"));
    let huge = Op::Mark { name: String::new(), value: vec![0; 7 << 20] };
    assert!(refusal(huge, ClusterVersion::NEWEST).contains("larger than"));
}

#[test]
fn a_backup_with_a_row_that_cannot_be_read_is_refused_before_anyone_relies_on_it() {
    let (_dir, store) = open();
    let spoil = |rows: &mut Snapshot| {
        rows.put(Table::Members, &key::key().name("A"), &"no member");
        Ok(())
    };
    store.0.state.write(spoil).unwrap();
    let mut backup = Vec::new();
    dump::write(&store.snapshot().view(), &mut backup).unwrap();
    assert!(dump::verify(&backup[..]).unwrap_err().to_string().contains("unreadable"));
}
