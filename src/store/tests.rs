//! Commands applied to real redb files.

use std::time::Duration;

use proptest::prelude::*;
use tempfile::TempDir;

use super::key::key;
use super::*;
use crate::model::caller::Caller;
use crate::model::change::Denial;
use crate::model::command::{Caps, Command, Op, Put};
use crate::model::counters::Counter;
use crate::model::encoding::{encode, serialize};
use crate::model::event::{Event, EventKind};
use crate::model::fetch::FetchReason;
use crate::model::record::Record;
use crate::model::registry::NodeChange;
use crate::model::tables::Table;
use crate::model::work::Lane;
use crate::rules::fixtures::{Story, id, node, node_caller, start, wants};
use crate::types::{AccessPolicy, DocumentId, SystemMetadata, Timestamp, Window, arbitrary};

fn open_in(dir: &TempDir) -> Store {
    Store::open(Arc::new(DataFolder::open(dir.path()).unwrap()), 1 << 20).unwrap()
}

pub(super) fn open() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = open_in(&dir);
    (dir, store)
}

pub(super) fn command(op: Op) -> Command {
    Command { at: start(), ..Command::new(op) }
}

pub(super) fn run(store: &Store, commands: Vec<Command>) -> Vec<Receipt> {
    let index = store.applied_index() + 1;
    let commands = commands.iter().map(|it| it.encode(store.version()).unwrap()).collect();
    let entry = EntryToApply { index, leader: (1, 1), commands };
    store.apply(&[entry], &Applied { index, position: Vec::new() }).unwrap().remove(0)
}

pub(super) fn put(record: &Record) -> Command {
    let caps = Caps { per_target: 1, per_source: 10 };
    command(Op::Put(Box::new(Put {
        record: record.clone(),
        events: Vec::new(),
        last_chunk: None,
        fetch_result: None,
        bad_original: None,
        caps,
    })))
}

/// The story of a new object with this pid, at its first revision.
pub(super) fn first(name: &str, edit: impl FnOnce(&mut SystemMetadata)) -> Story {
    Story::new("AB", |meta| {
        meta.pid = name.parse().unwrap();
        edit(meta);
    })
}

#[test]
fn a_write_on_a_stale_revision_or_with_other_bytes_fails_alone() {
    let (_dir, store) = open();
    let record = first("p", |_| {}).record;
    let mut resized = Record { revision: 2, ..record.clone() };
    resized.meta.size += 1;
    let receipts = run(
        &store,
        vec![put(&record), put(&record), put(&resized), put(&first("q", |_| {}).record)],
    );
    assert_eq!(receipts, [Ok(()), Err(Denial::Outdated), Err(Denial::Outdated), Ok(())]);
}

#[test]
fn a_command_with_a_request_id_takes_effect_once() {
    let (_dir, store) = open();
    let op = Op::Register {
        node: Box::new(node("A")),
        caller: node_caller("A"),
        cn: Box::new(node("CN")),
    };
    let once = Command::once(op.clone());
    let receipts = run(&store, vec![once.clone(), once, Command::once(op)]);
    assert_eq!(
        receipts.iter().map(std::result::Result::is_ok).collect::<Vec<_>>(),
        [true, true, false]
    );
}

#[test]
fn space_and_caps_hold_against_plans_made_at_the_same_moment() {
    let (_dir, store) = open();
    let mut target = node("B");
    target.policy.space_allocated = Some(250);
    let register =
        Op::Register { node: Box::new(target), caller: node_caller("B"), cn: Box::new(node("CN")) };
    run(
        &store,
        vec![
            command(register),
            command(Op::ChangeNode { id: id("B"), change: NodeChange::Approve }),
        ],
    );
    let mut stories = ["p", "q", "r"].map(|name| first(name, wants(1, "")));
    let mut all = |step: fn(&mut Story)| {
        stories.iter_mut().for_each(step);
        let receipts = run(&store, stories.iter().map(|story| put(&story.record)).collect());
        receipts.iter().filter(|receipt| receipt.is_ok()).count()
    };
    assert_eq!(all(|_| {}), 3);
    assert_eq!(all(|story| drop(story.plan())), 2, "250 bytes hold two objects");
    let request = |story: &mut Story| {
        story.change(crate::model::change::Change::Request { target: id("B") }).unwrap()
    };
    assert_eq!(all(request), 1, "one request at a time");
    assert_eq!(store.snapshot().view().check().unwrap().faults, Vec::<String>::new());
}

#[test]
fn sources_take_turns_within_their_quotas_and_each_gives_its_oldest_first() {
    let (_dir, store) = open();
    let hour = Duration::from_secs(3600);
    let queue = |rows: &mut Snapshot| {
        for (source, age) in
            ["A", "B", "C"].into_iter().flat_map(|it| [0, 1, 2].map(|age| (it, age)))
        {
            let task = index_entries::lane_key(&id("T"), Lane::Request).name(id(source).as_str());
            rows.put(
                Table::Tasks,
                &task.time(start() + hour * age).name(&format!("{source}{age}")),
                &(),
            );
        }
        Ok(())
    };
    store.0.state.write(queue).unwrap();
    let due = |most, last_source: Option<&str>| {
        let quota = |source: &_| if *source == id("B") { 1 } else { 9 };
        let rows = store.snapshot();
        let last_source = last_source.map(id);
        let now = start() + hour;
        let query = TaskQuery { node: &id("T"), lane: Lane::Request, now, limit: most };
        let due =
            rows.view().due_tasks_in_turn(query, last_source.as_ref(), quota, |pid| pid != "C0");
        let due = due.unwrap();
        (Vec::from_iter(due.items.iter().map(|it| it.pid.as_str())).join(" "), due.next)
    };
    assert_eq!(due(9, None), ("A0 A1 B0 C1".into(), Some(start() + 2 * hour)));
    assert_eq!(due(9, Some("A")).0, "B0 C1 A0 A1");
    assert_eq!(due(2, Some("B")).0, "C1 A0");
    assert_eq!(due(1, Some("C")).0, "A0");
}

#[test]
fn check_finds_a_missing_row_a_stray_row_and_a_wrong_counter() {
    let (_dir, store) = open();
    run(&store, vec![put(&first("p", |_| {}).record)]);
    let sound = store.snapshot().view().check().unwrap();
    let damage = |rows: &mut Snapshot| {
        rows.remove(Table::Pids, &key().name("p"));
        rows.put(Table::Waiting, &key().number(9), &());
        let stranded = serialize(&crate::model::counters::Counter::Stranded);
        rows.put_bytes(Table::Counters, &key::Key(stranded), &encode(&2i64));
        Ok(())
    };
    store.0.state.write(damage).unwrap();
    let damaged = store.snapshot().view().check().unwrap();
    assert!(sound.faults.is_empty() && sound.digest != damaged.digest);
    for expected in ["p: its row in the table pids", "waiting has 1 rows", "Stranded is 2"] {
        assert!(
            damaged.faults.iter().any(|fault| fault.contains(expected)),
            "{:?}",
            damaged.faults
        );
    }
}

#[test]
fn what_waits_in_memory_stays_bounded_even_if_nobody_asks_for_a_checkpoint() {
    let (dir, store) = open();
    let document = DocumentId::new();
    let chunks = 2 + (MAX_UNSAVED_BYTES >> 20) as u32;
    for index in 0..chunks {
        run(&store, vec![command(Op::Chunk { document, index, bytes: vec![7; 1 << 20].into() })]);
    }
    assert_eq!(store.snapshot().unsaved_bytes() >> 20, 2);
    drop(store);
    let store = open_in(&dir);
    assert_eq!(store.applied_index(), u64::from(chunks - 2), "the log replays the rest");
}

#[test]
fn a_dump_loads_whole_or_not_at_all() {
    let (dir, store) = open();
    let (_other_dir, other) = open();
    run(&store, vec![put(&first("p", |_| {}).record)]);
    let mut bytes = Vec::new();
    dump::write(&store.snapshot().view(), &mut bytes).unwrap();
    for at in (0..bytes.len()).step_by(29).chain([bytes.len() - 1]) {
        let mut flipped = bytes.clone();
        flipped[at] ^= 0x44;
        assert!(
            dump::load(&bytes[..at], &dir.path().join(format!("cut{at}"))).is_err(),
            "cut at {at}"
        );
        assert!(
            dump::load(&flipped[..], &dir.path().join(format!("flip{at}"))).is_err(),
            "flip at {at}"
        );
    }
    let file = other.folder().scratch().join("whole");
    dump::load(&bytes[..], &file).unwrap();
    other.install(&file).unwrap();
    let digest = |store: &Store| store.snapshot().view().check().unwrap().digest;
    assert_eq!((digest(&other), other.cached().counters.objects()), (digest(&store), 1));
}

#[test]
fn a_block_that_went_back_together_with_its_checksum_passes_no_check_and_enters_no_dump() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("state.redb");
    let file_after = |values: std::ops::Range<u8>| {
        for value in values {
            let store = open_in(&dir);
            run(&store, vec![command(Op::Set { key: "k".into(), value: Some(value.to_string()) })]);
            store.checkpoint().unwrap();
        }
        std::fs::read(&path).unwrap()
    };
    // Enough commits for pages to have held earlier rows of the same tables.
    let copies = Vec::from_iter((0..12).map(|value| file_after(value..value + 1)));
    let sound = file_after(0..0);
    let digest = open_in(&dir).check().unwrap().digest;
    let mut noticed_by_sums = 0;
    for (earlier, block) in copies.iter().flat_map(|copy| (1..40).map(move |block| (copy, block))) {
        let at = checksums::offset_of_block(block) as usize;
        let sum_at = 4096 + 4 * block as usize;
        let ranges = [at..at + 4096, sum_at..sum_at + 4];
        if at >= earlier.len().min(sound.len()) || earlier[at..at + 4096] == sound[at..at + 4096] {
            continue;
        }
        let mut stale = sound.clone();
        for range in ranges {
            stale[range.clone()].copy_from_slice(&earlier[range]);
        }
        std::fs::write(&path, stale).unwrap();
        let folder = Arc::new(DataFolder::open(dir.path()).unwrap());
        let Ok(store) = Store::open_file(folder, path.clone(), Access::Read, 1 << 20) else {
            continue;
        };
        match store.check() {
            Ok(report) if report.faults.iter().any(|it| it.contains("does not hold the rows")) => {
                assert!(dump::write(&store.snapshot().view(), Vec::new()).is_err());
                noticed_by_sums += 1;
            }
            Ok(report) => assert!(!report.faults.is_empty() || report.digest == digest),
            Err(_) => {}
        }
    }
    assert!(noticed_by_sums > 0);
}

#[test]
fn tidying_drops_old_events_and_abandoned_uploads() {
    let (_dir, store) = open();
    let day = Duration::from_secs(86_400);
    let pid = "p".parse().unwrap();
    let note = |at| command(Op::Note(Event::new(EventKind::Changed, at, "").about(&pid)));
    let chunk = Op::Chunk {
        document: DocumentId { issued: start(), nonce: 1 },
        index: 0,
        bytes: "x".into(),
    };
    run(
        &store,
        vec![put(&first("p", |_| {}).record), note(start()), note(start() + day), command(chunk)],
    );
    let events_before = start() + day;
    let at = start() + 2 * day;
    assert!(store.snapshot().view().needs_tidying(events_before, at).unwrap());
    run(&store, vec![Command { at, ..Command::new(Op::Tidy { events_before }) }]);
    let snapshot = store.snapshot();
    let view = snapshot.view();
    assert!(
        !view.needs_tidying(events_before, at).unwrap()
            && view.0.last_key(Table::Chunks, None).unwrap().is_none()
    );
    assert_eq!(
        view.history(&pid, 10).unwrap().iter().map(|it| it.at).collect::<Vec<_>>(),
        [start() + day]
    );
}

/// Tidies until nothing is left to drop, and returns how many commands that took.
fn tidy_up(store: &Store, at: Timestamp) -> usize {
    let is_needed = || store.snapshot().view().needs_tidying(start(), at).unwrap();
    let tidy = Command { at, ..Command::new(Op::Tidy { events_before: start() }) };
    (0..10).take_while(|_| is_needed()).flat_map(|_| run(store, vec![tidy.clone()])).count()
}

#[test]
fn a_reservation_lapses_for_others_before_it_is_tidied_away() {
    let (_dir, store) = open();
    let later = start() + Duration::from_secs(400 * 86_400);
    let reserve = |pid: &str, name, at| {
        let op = Op::Reserve { id: pid.parse().unwrap(), caller: node_caller(name) };
        run(&store, vec![Command { at, ..Command::new(op) }])[0].is_ok()
    };
    assert!(reserve("p", "A", start()) && reserve("q", "A", start()));
    assert!(!reserve("p", "B", start()) && reserve("p", "B", later));
    assert_eq!(tidy_up(&store, later), 1);
    let is_stored = |pid| {
        store.snapshot().view().0.get(Table::Reservations, &key().name(pid)).unwrap().is_some()
    };
    assert_eq!(["p", "q"].map(is_stored), [true, false]);
}

#[test]
fn a_new_record_leaves_the_other_reservations_alone_even_when_they_have_lapsed() {
    let (_dir, store) = open();
    let later = start() + Duration::from_secs(400 * 86_400);
    let op = Op::Reserve { id: "other".parse().unwrap(), caller: node_caller("A") };
    assert_eq!(run(&store, vec![Command { at: start(), ..Command::new(op) }]), [Ok(())]);
    assert_eq!(
        run(&store, vec![Command { at: later, ..put(&first("p", |_| ()).record) }]),
        [Ok(())]
    );
    let reservation = store.snapshot().view().0.get(Table::Reservations, &key().name("other"));
    assert!(reservation.unwrap().is_some());
}

#[test]
fn a_caller_holds_so_many_reservations_until_one_is_used_or_they_lapse() {
    let (_dir, store) = open();
    let later = start() + Duration::from_secs(2 * 86_400);
    let story = first("0", |meta| meta.series = "1".parse().ok());
    let owner =
        Caller::authenticated(story.record.meta.rights_holder.clone(), &Default::default(), &[]);
    let reserve = |numbers: std::ops::Range<u32>, caller: &Caller, at| {
        let op =
            |n: u32| Op::Reserve { id: n.to_string().parse().unwrap(), caller: caller.clone() };
        let receipts =
            run(&store, numbers.map(|n| Command { at, ..Command::new(op(n)) }).collect());
        receipts.iter().filter(|receipt| receipt.is_ok()).count()
    };
    assert_eq!(reserve(0..10_005, &owner, start()), 10_000);
    assert_eq!(reserve(20_000..20_001, &node_caller("B"), start()), 1);
    assert_eq!(run(&store, vec![put(&story.record)]), [Ok(())]);
    assert_eq!(reserve(10_000..10_005, &owner, start()), 2);
    tidy_up(&store, later);
    let held = |counter: &Counter| matches!(counter, Counter::Reservations(_));
    assert_eq!(store.snapshot().view().counters().unwrap().sum(held), 0);
    assert_eq!(reserve(2..7, &owner, later), 5);
}

#[test]
fn a_removed_nodes_backlog_is_dropped_in_parts_and_no_other() {
    let (_dir, store) = open();
    for name in ["A", "B"] {
        let pids =
            (0..4500).map(|it| (it.to_string().parse().unwrap(), FetchReason::Listed(start())));
        let queue = Op::QueueFetches { node: id(name), pids: pids.collect() };
        run(&store, vec![command(Op::ImportNode(Box::new(node(name)))), command(queue)]);
    }
    assert_eq!(run(&store, vec![command(Op::RemoveNode(id("A")))]), [Ok(())]);
    assert_eq!(tidy_up(&store, start()), 2);
    let left = |name| store.snapshot().view().fetch_states(&id(name), None, 9999).unwrap().len();
    assert_eq!(["A", "B"].map(left), [0, 4500]);
    assert_eq!(store.snapshot().view().check().unwrap().faults, Vec::<String>::new());
}

#[test]
fn thousands_of_dates_from_a_clock_that_was_ahead_are_corrected_in_parts_and_stay_in_order() {
    let (_dir, store) = open();
    let ahead = start() + Duration::from_secs(365 * 86_400);
    let dated = |at, op| Command { at, ..Command::new(op) };
    let note = |at| dated(at, Op::Note(Event::new(EventKind::Operator, at, "")));
    run(&store, vec![command(Op::RaiseVersion(ClusterVersion::SELF_CHECKING))]);
    run(&store, vec![command(Op::ImportNode(Box::new(node("A"))))]);
    let pids = Vec::from_iter((0..2500).map(|it| it.to_string().parse::<Pid>().unwrap()));
    let fetches = pids.iter().map(|pid| (pid.clone(), FetchReason::Listed(start()))).collect();
    run(&store, vec![dated(ahead, Op::QueueFetches { node: id("A"), pids: fetches })]);
    let reserve =
        |pid: &Pid| dated(ahead, Op::Reserve { id: pid.clone(), caller: node_caller("A") });
    run(&store, pids.iter().flat_map(|pid| [reserve(pid), note(ahead), note(ahead)]).collect());

    let mut now = start();
    let event_dates = || {
        let events = store.snapshot().view().events_after(0, usize::MAX).unwrap();
        Vec::from_iter(events.into_iter().map(|(_, event)| event.at))
    };
    while store.snapshot().view().date_range().unwrap().latest_written == ahead {
        now = now + Duration::from_secs(1);
        run(&store, vec![note(now), dated(now, Op::CorrectDates)]);
        assert!(event_dates().is_sorted());
    }
    assert_eq!(now, start() + Duration::from_secs(3), "5,000 events take three parts");
    assert_eq!(event_dates().last(), Some(&now));
    let snapshot = store.snapshot();
    let view = snapshot.view();
    let due =
        view.due_tasks(TaskQuery { node: &id("A"), lane: Lane::Fetch, now, limit: 9999 }).unwrap();
    assert_eq!(due.items.len(), pids.len());
    let is_held = |pid, hours: u64| {
        view.reservation(pid, now + Duration::from_secs(hours * 3600)).unwrap().is_some()
    };
    assert!(pids.iter().all(|pid| is_held(pid, 23) && !is_held(pid, 25)));
    assert_eq!(view.check().unwrap().faults, Vec::<String>::new());
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, ..arbitrary::seeded() })]

    #[test]
    fn counted_listing_agrees_with_plain_filtering(
        objects in proptest::collection::vec((date(), any::<bool>()), 0..60),
        queries in proptest::collection::vec((proptest::option::of(date()), proptest::option::of(date()), 0..40u64, 0..9usize), 20),
    ) {
        let (_dir, store) = open();
        let record = |(n, &(date, public)): (usize, &(Timestamp, bool))| {
            let access = if public { AccessPolicy::public_read() } else { AccessPolicy::default() };
            put(&first(&n.to_string(), |meta| (meta.modified, meta.access) = (Some(date), access)).record)
        };
        run(&store, objects.iter().enumerate().map(record).collect());
        let snapshot = store.snapshot();
        for (from, to, start, count) in queries {
            for caller in [Caller::anonymous(), node_caller("CN"), node_caller("X")] {
                let query = ObjectQuery { window: Window { from, to }, start, count, ..Default::default() };
                let list = snapshot.view().list_objects(&query, &caller, &crate::rules::fixtures::federation_of("A")).unwrap();
                let visible = |(_, (date, public)): &(usize, &(Timestamp, bool))| query.window.contains(*date) && (*public || caller.is_admin);
                let mut expected: Vec<_> = objects.iter().enumerate().filter(visible).map(|(n, it)| (it.0, n)).collect();
                expected.sort();
                let page: Vec<String> = expected.iter().skip(start as usize).take(count).map(|it| it.1.to_string()).collect();
                prop_assert_eq!(list.total, expected.len() as u64);
                prop_assert_eq!(list.objects.iter().map(|it| it.pid.to_string()).collect::<Vec<_>>(), page);
            }
        }
    }
}

/// Dates that share buckets at every level.
fn date() -> impl Strategy<Value = Timestamp> {
    (-1..2i64, 0..2i64, 0..2i64, 0..3i64)
        .prop_map(|(a, b, c, d)| Timestamp::from_millis((a << 32) + (b << 24) + (c << 16) + d))
}
