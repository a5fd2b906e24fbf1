//! Accounts, links, groups and sign-in sessions, applied to real redb files.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use proptest::prelude::*;
use tempfile::TempDir;

use super::key::key;
use super::tests::{command, first, open, put, run};
use super::*;
use crate::model::caller::Caller;
use crate::model::change::Denial;
use crate::model::command::{Command, Op};
use crate::model::identity::IdentityChange::{
    self, ConfirmLink, CreateGroup, DenyLink, Import, Link, Register, RequestLink, Unlink,
    UpdateGroup,
};
use crate::model::identity::{IdentityRequest, ImportedSubject};
use crate::model::sign_in::{OneTimeState, SecretDigest, SignIn, SignInSession};
use crate::model::tables::Table;
use crate::rules::fixtures::{id, start};
use crate::rules::identity::node_subjects::NodeSubjects;
use crate::types::{ErrorKind, Group, Person, Subject, SubjectInfo, arbitrary};

const ADMIN: &str = "admin";

fn subject(name: &str) -> Subject {
    format!("CN={name}").parse().unwrap()
}

fn caller(name: &str) -> Caller {
    Caller::authenticated(subject(name), &SubjectInfo::default(), &[subject(ADMIN)])
}

fn person(name: &str) -> Person {
    let given_names = vec![name.into()];
    Person { given_names, family_name: Some("Roe".into()), ..Person::known_only_as(subject(name)) }
}

fn group(name: &str, members: &[impl AsRef<str>]) -> Group {
    let members = members.iter().map(|it| subject(it.as_ref())).collect();
    Group { subject: subject(name), name: Some(name.into()), members, rights_holders: Vec::new() }
}

fn by(name: &str, change: IdentityChange) -> Command {
    let request =
        IdentityRequest { change, caller: caller(name), cn_subjects: vec![subject("cn")] };
    command(Op::Identity(Box::new(request)))
}

fn link(one: &str, other: &str) -> Command {
    by(ADMIN, Link { one: subject(one), other: subject(other) })
}

fn raise() -> Command {
    command(Op::RaiseVersion(ClusterVersion::ACCOUNTS))
}

fn open_with_accounts() -> (TempDir, Store) {
    let (dir, store) = open();
    run(&store, vec![raise()]);
    (dir, store)
}

/// The kind of each command's refusal, or `None` where it succeeded.
fn refusals(store: &Store, commands: impl IntoIterator<Item = Command>) -> Vec<Option<ErrorKind>> {
    let kind = |receipt: Receipt| match receipt {
        Ok(()) => None,
        Err(Denial::Api(error)) => Some(error.kind),
        Err(Denial::Objection(_)) => Some(ErrorKind::IdentifierNotUnique),
        Err(other) => panic!("{other:?}"),
    };
    run(store, commands.into_iter().collect()).into_iter().map(kind).collect()
}

/// How many of the commands succeed before the first that is refused, and why that is.
fn accepted(
    store: &Store,
    commands: impl IntoIterator<Item = Command>,
) -> (usize, Option<ErrorKind>) {
    let refusals = refusals(store, commands);
    (refusals.iter().take_while(|it| it.is_none()).count(), refusals.into_iter().flatten().next())
}

/// The common names that the caller has, its own among them.
fn names_of(store: &Store, name: &str) -> BTreeSet<String> {
    let registry = store.cached().registry;
    let nodes = NodeSubjects::new(&registry, &[]);
    let whole = store.snapshot().view().with_stored_names(&caller(name), &nodes).unwrap();
    whole.particular_names().map(|it| it.as_str()["CN=".len()..].to_owned()).collect()
}

#[test]
fn every_count_stops_at_its_stated_limit() {
    let (_dir, store) = open_with_accounts();
    let full = Some(ErrorKind::InsufficientResources);
    let numbered =
        |prefix: &'static str, count: usize| (0..count).map(move |n| format!("{prefix}{n}"));
    accepted(&store, numbered("p", 30).map(|name| by(ADMIN, Register(person(&name)))));

    assert_eq!(accepted(&store, numbered("old", 30).map(|old| link("p0", &old))), (19, full));
    let asks = numbered("p", 30).map(|asked| by("asker", RequestLink(subject(&asked))));
    assert_eq!(accepted(&store, asks), (20, full));
    let askers = numbered("a", 110).map(|asker| by(&asker, RequestLink(subject("p29"))));
    assert_eq!(accepted(&store, askers), (100, full));
    let made = numbered("own", 110).map(|name| by("maker", CreateGroup(group(&name, &["m"]))));
    assert_eq!(accepted(&store, made), (100, full));
    let joined = numbered("g", 410).map(|name| by(ADMIN, CreateGroup(group(&name, &["m"]))));
    assert_eq!(accepted(&store, joined), (400, full));

    let for_others =
        |name: String| Group { rights_holders: vec![subject("boss")], ..group(&name, &[""; 0]) };
    let more = numbered("more", 110).map(|name| by(ADMIN, CreateGroup(for_others(name))));
    assert_eq!(accepted(&store, more), (110, None));

    let invalid = Some(ErrorKind::InvalidRequest);
    let with_members = |name, members: Vec<String>| by("owner", CreateGroup(group(name, &members)));
    let outcomes = refusals(
        &store,
        [
            with_members("largest", numbered("x", 1999).collect()),
            with_members("too many", numbered("x", 2000).collect()),
            with_members("too long", vec!["x".repeat(510)]),
            with_members("too large", (0..600).map(|n| format!("{n:0500}")).collect()),
            by(ADMIN, Register(Person { emails: vec!["a@b".into(); 11], ..person("mails") })),
            by(ADMIN, Register(Person { family_name: Some("x".repeat(257)), ..person("long") })),
            by(ADMIN, Register(Person { family_name: Some("a\u{1b}".into()), ..person("odd") })),
        ],
    );
    assert_eq!(outcomes, [None, invalid, invalid, invalid, invalid, invalid, invalid]);
}

#[test]
fn large_groups_do_not_make_a_members_document_grow_without_bound() {
    let (_dir, store) = open_with_accounts();
    let mut members: Vec<String> = (0..500).map(|n| format!("{n:0500}")).collect();
    members.push("victim".into());
    let groups = (0..12).map(|n| by("spammer", CreateGroup(group(&format!("g{n}"), &members))));
    assert_eq!(accepted(&store, groups.chain([by(ADMIN, Register(person("victim")))])), (13, None));
    let registry = store.cached().registry;
    let nodes = NodeSubjects::new(&registry, &[]);
    let info = store
        .snapshot()
        .view()
        .subject_info(&subject("victim"), MembersShown::All, &nodes)
        .unwrap()
        .unwrap();
    assert_eq!((info.people[0].member_of.len(), info.groups.len()), (12, 9));
}

#[test]
fn subjects_in_records_from_before_an_upgrade_are_found_before_anyone_can_take_them() {
    let (_dir, store) = open();
    let record = |n: usize| {
        put(&first(&format!("p{n}"), |meta| meta.rights_holder = subject(&format!("owner{n}")))
            .record)
    };
    let reserve = command(Op::Reserve { id: "held".parse().unwrap(), caller: caller("holder") });
    assert_eq!(accepted(&store, (0..2010).map(record).chain([reserve, raise()])), (2012, None));

    let create = |name: &str| by("anyone", CreateGroup(group(name, &["m"])));
    let taken = Some(ErrorKind::IdentifierNotUnique);
    let not_yet = Some(ErrorKind::ServiceFailure);
    let wanted = ["holder", "owner0", "owner2009", "free"];
    assert_eq!(refusals(&store, wanted.map(create)), [taken, taken, not_yet, not_yet]);
    run(&store, vec![command(Op::ScanForUsedSubjects)]);
    assert_eq!(store.snapshot().view().used_subjects_scan().unwrap(), None);
    assert_eq!(refusals(&store, wanted.map(create)), [taken, taken, taken, None]);
}

#[test]
fn a_member_of_the_group_that_owns_a_series_may_continue_it_on_another_node() {
    let (_dir, store) = open_with_accounts();
    let version = |pid: &str, owner: &str, node: &str| {
        let mut record = first(pid, |meta| {
            meta.series = Some("series".parse().unwrap());
            meta.rights_holder = subject(owner);
        })
        .record;
        record.meta.authority = Some(id(node));
        put(&record)
    };
    let commands = [
        by("boss", CreateGroup(group("team", &["member"]))),
        version("v1", "team", "A"),
        version("v2", "stranger", "B"),
        version("v2", "member", "B"),
    ];
    assert_eq!(
        refusals(&store, commands),
        [None, None, Some(ErrorKind::IdentifierNotUnique), None]
    );
}

#[test]
fn a_repeated_import_brings_the_sources_changes_and_keeps_those_made_here() {
    let (_dir, store) = open_with_accounts();
    let team = |members: &[&str]| {
        by(ADMIN, Import(ImportedSubject::of_group(group("team", members), &subject("boss"))))
    };
    let linked = |others: &[&str]| {
        let equivalents = others.iter().map(|it| subject(it)).collect();
        by(ADMIN, Import(ImportedSubject::of_person(Person { equivalents, ..person("p") })))
    };
    let commands = [
        by("squatter", CreateGroup(group("team", &["friend"]))),
        team(&["stays", "goes here", "goes there"]),
        linked(&["kept", "cut here", "cut there"]),
        by("boss", UpdateGroup(group("team", &["stays", "goes there", "comes here"]))),
        by("p", Unlink { one: subject("p"), other: subject("cut here") }),
        team(&["stays", "goes here", "comes there"]),
        linked(&["kept", "cut here", "added"]),
    ];
    assert_eq!(accepted(&store, commands), (7, None));
    let members = store.snapshot().view().group(&subject("team")).unwrap().unwrap().members;
    assert_eq!(members, ["stays", "comes here", "boss", "comes there"].map(subject));
    assert_eq!(Vec::from_iter(names_of(&store, "p")), ["added", "kept", "p"]);
    assert_eq!(Vec::from_iter(names_of(&store, "squatter")), ["squatter"]);
}

#[test]
fn a_link_that_was_removed_here_does_not_come_back_with_its_other_end() {
    let (_dir, store) = open_with_accounts();
    let linked = |name: &str, other: &str| {
        let person = Person { equivalents: vec![subject(other)], ..person(name) };
        by(ADMIN, Import(ImportedSubject::of_person(person)))
    };
    let unlink = by("a", Unlink { one: subject("a"), other: subject("b") });
    assert_eq!(accepted(&store, [linked("a", "b"), unlink, linked("b", "a")]), (3, None));
    assert_eq!(Vec::from_iter(names_of(&store, "b")), ["b"]);
}

#[test]
fn an_import_is_not_stopped_by_an_odd_name_or_by_a_member_of_very_many_groups() {
    let (_dir, store) = open_with_accounts();
    let odd_name = Some(format!("two\nlines {}", "x".repeat(300)));
    let groups = (0..501).map(|n| {
        let group = Group { name: odd_name.clone(), ..group(&format!("g{n}"), &["steward"]) };
        ImportedSubject::of_group(group, &subject("steward"))
    });
    let odd = Person {
        given_names: vec!["a\tb".into(); 11],
        family_name: odd_name.clone(),
        ..person("p")
    };
    let all = groups.chain([ImportedSubject::of_person(odd)]);
    assert_eq!(accepted(&store, all.map(|it| by(ADMIN, Import(it)))), (502, None));
    assert_eq!(names_of(&store, "steward").len(), 502);
}

fn sign_in(name: &str, number: u64) -> Command {
    let digest = SecretDigest::of(&number.to_string());
    let at = start() + Duration::from_secs(600 * number);
    let state = OneTimeState { digest: digest.clone(), expires: at };
    let session = SignInSession { secret: digest, began: at };
    Command { at, ..command(Op::SignIn(Box::new(SignIn { person: person(name), state, session }))) }
}

#[test]
fn sign_ins_leave_a_bounded_number_of_rows_and_a_restore_ends_every_session() {
    let (_dir, store) = open_with_accounts();
    assert_eq!(accepted(&store, (0..30).map(|number| sign_in("p", number))), (30, None));
    let again =
        [sign_in("other", 29), by("p", CreateGroup(group("team", &["m"]))), sign_in("team", 31)];
    assert_eq!(
        refusals(&store, again),
        [Some(ErrorKind::InvalidRequest), None, Some(ErrorKind::IdentifierNotUnique)]
    );
    let sessions = |store: &Store| store.snapshot().view().sign_in_sessions(&subject("p")).unwrap();
    let states =
        store.snapshot().view().collect_all(Table::UsedStates, &key(), |_, _| Ok(())).unwrap();
    assert_eq!((sessions(&store).len(), states.len()), (20, 7));

    let mut backup = Vec::new();
    dump::write(&store.snapshot().view(), &mut backup).unwrap();
    let dir = TempDir::new().unwrap();
    let folder = Arc::new(DataFolder::open(dir.path()).unwrap());
    dump::restore(&backup[..], &folder, start()).unwrap();
    let restored = Store::open(folder, 1 << 20).unwrap();
    assert_eq!(
        (sessions(&restored), names_of(&restored, "p")),
        (Vec::new(), names_of(&store, "p"))
    );
}

/// Who has agreed to what, kept in the plainest way.
#[derive(Default)]
struct Consents {
    requests: BTreeSet<(String, String)>,
    links: BTreeSet<(String, String)>,
    groups: BTreeMap<String, Vec<String>>,
}

impl Consents {
    fn names_of(&self, name: &str) -> BTreeSet<String> {
        let mut names = BTreeSet::from([name.to_owned()]);
        for _ in 0..self.links.len() {
            let reached = self.links.iter().filter(|(from, _)| names.contains(from));
            names.extend(reached.map(|(_, to)| to.clone()).collect::<Vec<_>>());
        }
        let has_one = |members: &[String]| members.iter().any(|it| names.contains(it));
        let groups = self.groups.iter().filter(|(_, members)| has_one(members));
        groups.map(|(name, _)| name.clone()).chain(names.clone()).collect()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, ..arbitrary::seeded() })]

    #[test]
    fn callers_have_exactly_the_names_that_were_agreed_to(
        steps in proptest::collection::vec((0..8, "[a-d]", "[a-dx]", "[x-y]", "[a-d]{0,3}"), 60),
    ) {
        let (_dir, store) = open_with_accounts();
        run(&store, ["a", "b", "c"].map(|name| by(name, Register(person(name)))).into());
        let mut consents = Consents::default();
        for (kind, me, other, name, letters) in steps {
            let mut members: Vec<String> = letters.chars().map(String::from).collect();
            let change = match kind {
                0 | 1 => RequestLink(subject(&other)),
                2 | 3 => ConfirmLink(subject(&other)),
                4 => DenyLink(subject(&other)),
                5 => Unlink { one: subject(&me), other: subject(&other) },
                6 => CreateGroup(group(&name, &members)),
                _ => UpdateGroup(group(&name, &members)),
            };
            let is_accepted = run(&store, vec![by(&me, change)])[0].is_ok();
            let both_ways = [(me.clone(), other.clone()), (other.clone(), me.clone())];
            let [mine, theirs] = &both_ways;
            match kind {
                0 | 1 if is_accepted => prop_assert!(consents.requests.insert(mine.clone())),
                2..=4 => {
                    prop_assert_eq!(consents.requests.remove(theirs), is_accepted);
                    if is_accepted && kind != 4 {
                        consents.links.extend(both_ways);
                    }
                }
                5 => prop_assert_eq!(both_ways.map(|it| consents.links.remove(&it)), [is_accepted; 2]),
                6 | 7 if is_accepted => {
                    members.push(me);
                    prop_assert_eq!(consents.groups.insert(name, members).is_some(), kind == 7);
                }
                _ => {}
            }
            for name in ["a", "b", "c", "d"] {
                prop_assert_eq!(names_of(&store, name), consents.names_of(name));
            }
        }
    }
}
