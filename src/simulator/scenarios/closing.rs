//! What an owner closes is closed here by the next harvest, whatever else is wrong with the record.

use Habits::{Gmn, Metacat, V1};

use super::*;
use crate::simulator::owners::{Blemish, DOCUMENT_FORMAT};

#[test]
fn a_closing_applies_beside_a_moved_upload_date_which_is_refused_by_name() {
    with_one_replica([Metacat; 3], async |sim| {
        let before = sim.record("p").await;
        sim.world().update(&pid("p"), |meta| meta.file_name = Some("renamed".into()));
        sim.world().close_with_blemish(&pid("p"), Blemish::UploadDateMoved);
        sleep(seconds(70)).await;
        let after = sim.record("p").await;
        assert!(!sim.is_open("p").await && after.uploaded == before.uploaded);
        assert_eq!(after.file_name.as_deref(), Some("renamed"));
        assert_eq!(sim.problems().await[0]["detail"], "dateUploaded may not change");
        assert!(!sim.world().stored(&node_id("B"), &pid("p")).unwrap().meta.is_public());

        sim.world().update(&pid("p"), |meta| meta.uploaded = before.uploaded);
        sim.until_problems_are(&[]).await;
    });
}

#[test]
fn a_closing_applies_whatever_else_is_wrong_with_the_record() {
    for (blemish, cause) in [
        (Blemish::SizeChanged, "forbidden_change"),
        (Blemish::Backdated, "older_record"),
        (Blemish::ObsoletesItself, "invalid_record"),
        (Blemish::Garbled, "invalid_record"),
    ] {
        scenario(&[Metacat], async |sim| {
            sim.publish(
                "A",
                file("p")
                    .with(wants(0, ""))
                    .with(|meta| meta.format = DOCUMENT_FORMAT.parse().unwrap()),
            );
            sim.until_registered("p").await;
            sim.world().close_with_blemish(&pid("p"), blemish);
            sim.harvest_in_full("A").await;
            assert_eq!(sim.get(PUBLIC, "v2/object/p").await.status, 401, "{blemish:?}");
            assert_eq!(sim.causes().await, [cause]);
        });
    }
}

#[test]
fn a_closing_applies_beside_a_series_that_belongs_to_someone_else() {
    scenario(&[Metacat, Metacat], async |sim| {
        sim.publish(
            "B",
            file("theirs").with(wants(0, "")).with(|meta| {
                meta.series = Some(pid("taken"));
                meta.rights_holder = "CN=stranger".parse().unwrap();
                meta.submitter = None;
            }),
        );
        sim.publish("A", file("p").with(wants(0, "")));
        sleep(seconds(70)).await;
        sim.world().update(&pid("p"), |meta| {
            close(meta);
            meta.series = Some(pid("taken"));
        });
        sim.until_problems_are(&["conflict"]).await;
        assert!(!sim.is_open("p").await && sim.record("p").await.series.is_none());
    });
}

#[test]
fn an_older_record_or_one_for_other_bytes_opens_nothing_and_changes_nothing_else() {
    let blemishes: [fn(&mut SystemMetadata); 2] =
        [|meta| meta.size += 1, |meta| meta.modified = Some(Timestamp::default())];
    for blemish in blemishes {
        scenario(&[Metacat], async |sim| {
            sim.publish("A", file("p").with(wants(0, "")).with(close));
            sim.until_registered("p").await;
            let before = sim.record("p").await;
            sim.world().update(&pid("p"), |meta| {
                meta.access = AccessPolicy::public_read();
                meta.rights_holder = "CN=another".parse().unwrap();
                meta.archived = true;
            });
            sim.world().update_quietly(&pid("p"), blemish);
            sim.harvest_in_full("A").await;
            let after = sim.record("p").await;
            assert_eq!(crate::rules::harvest::merge::differences(&before, &after), []);
            assert_eq!(sim.causes().await.len(), 1);
        });
    }
}

#[test]
fn a_v1_node_still_cannot_change_access_even_beside_other_bytes() {
    scenario(&[V1], async |sim| {
        sim.publish("A", file("p").with(wants(0, "")));
        sim.until_registered("p").await;
        sim.world().close_with_blemish(&pid("p"), Blemish::SizeChanged);
        sim.until_problems_are(&["forbidden_change"]).await;
        assert!(sim.is_open("p").await);
    });
}

#[test]
fn a_record_that_is_older_than_its_listing_entry_is_fetched_again_until_it_is_as_new() {
    with_one_replica([Metacat; 3], async |sim| {
        sim.misbehave("A", WrongReply::Stale, only(Method::GetSystemMetadata), minutes(5));
        sim.world().update(&pid("p"), close);
        sleep(minutes(4)).await;
        assert!(sim.is_open("p").await && sim.causes().await == ["fetch_failing"]);
        sim.until(async || sim.is_open("p").await, false).await;
        sim.until_problems_are(&[]).await;
    });
}

#[test]
fn a_record_that_arrives_cut_short_or_is_anothers_is_fetched_again() {
    for reply in [WrongReply::Cut, WrongReply::Foreign] {
        with_one_replica([Metacat; 3], async |sim| {
            sim.misbehave("A", reply, only(Method::GetSystemMetadata), minutes(5));
            sim.world().update(&pid("p"), close);
            sim.until(async || sim.is_open("p").await, false).await;
            assert_eq!(sim.calls("A", Method::SynchronizationFailed), 0);
        });
    }
}

#[test]
fn a_gmn_is_not_given_our_record_while_its_own_cannot_be_read() {
    for reply in [WrongReply::Cut, WrongReply::Exception(ErrorKind::NotFound)] {
        with_one_replica([Gmn; 3], async |sim| {
            sim.misbehave("A", reply, only(Method::GetSystemMetadata), minutes(3));
            sim.world().update(&pid("p"), close);
            // A new replica list makes the host send its notice.
            sim.rot("B", "p");
            sim.audit("p").await;
            sim.until(async || sim.is_open("p").await, false).await;
        });
    }
}

#[test]
fn a_closing_that_a_drain_overtakes_still_applies() {
    for habits in [Gmn, Metacat] {
        with_one_replica([habits, Gmn, Gmn], async |sim| {
            sim.set("harvest.paused", true).await;
            sim.world().update(&pid("p"), close);
            sim.drain(&node_id("A"), Some(&node_id("B"))).await;
            sim.until(async || sim.record("p").await.authority, Some(node_id("B"))).await;
            sleep(minutes(1)).await;
            sim.set("harvest.paused", false).await;
            sleep(minutes(3)).await;
            let is_open_on_b =
                sim.world().stored(&node_id("B"), &pid("p")).unwrap().meta.is_public();
            assert!(!sim.is_open("p").await && !is_open_on_b, "{habits:?}");
        });
    }
}

#[test]
fn a_cache_that_serves_the_record_from_before_does_not_undo_what_was_narrowed() {
    for blemish in [Blemish::SizeChanged, Blemish::Backdated, Blemish::Garbled] {
        with_one_replica([Metacat; 3], async |sim| {
            sim.world().close_with_blemish(&pid("p"), blemish);
            sim.harvest_in_full("A").await;
            sim.misbehave("A", WrongReply::Stale, only(Method::GetSystemMetadata), FOR_EVER);
            sim.synchronize(&node_id("A"), &pid("p")).await;
            sim.harvest_in_full("A").await;
            assert!(!sim.is_open("p").await, "{blemish:?}");
        });
    }
}

#[test]
fn what_a_cached_older_record_has_closed_is_open_again_after_the_next_listing() {
    scenario(&[Metacat], async |sim| {
        sim.publish("A", file("p").with(wants(0, "")).with(close));
        sleep(seconds(5)).await;
        sim.world().update(&pid("p"), |meta| meta.access = AccessPolicy::public_read());
        sim.until(async || sim.is_open("p").await, true).await;
        sim.misbehave("A", WrongReply::Stale, only(Method::GetSystemMetadata), seconds(2));
        sim.synchronize(&node_id("A"), &pid("p")).await;
        sim.until(async || sim.is_open("p").await, false).await;
        sim.until(async || sim.is_open("p").await, true).await;
        sim.until_problems_are(&[]).await;
    });
}

#[test]
fn a_closing_applies_while_a_link_that_was_dropped_with_it_cannot_be_checked() {
    scenario(&[Metacat], async |sim| {
        sim.publish(
            "A",
            file("p").with(wants(0, "")).with(|it| it.obsoleted_by = Some(pid("ghost"))),
        );
        sim.until_registered("p").await;
        sim.misbehave(
            "A",
            WrongReply::Status(500),
            only_for(Method::GetSystemMetadata, "ghost"),
            FOR_EVER,
        );
        sim.world().update(&pid("p"), |meta| {
            close(meta);
            meta.obsoleted_by = None;
        });
        sim.until(async || sim.is_open("p").await, false).await;
        sim.end_misbehaviour();
        sim.until(async || sim.record("p").await.obsoleted_by, None).await;
    });
}

#[test]
fn a_closing_that_is_dated_before_an_admins_change_applies_while_the_notice_of_that_waits() {
    scenario(&[Gmn], async |sim| {
        sim.publish("A", file("p").with(wants(0, "")));
        sim.until_registered("p").await;
        sim.misbehave("A", WrongReply::Status(500), only(Method::SystemMetadataChanged), FOR_EVER);
        sleep(seconds(5)).await;
        sim.world().update(&pid("p"), close);
        sleep(seconds(5)).await;
        let renamed = SystemMetadata { file_name: Some("renamed".into()), ..sim.record("p").await };
        assert_eq!(sim.replace_record(&renamed).await, 200);
        sim.until(async || sim.is_open("p").await, false).await;
    });
}

#[test]
fn a_closing_that_shows_while_we_follow_up_a_notice_does_not_wait_for_the_back_off_of_its_fetch() {
    with_one_replica([Metacat, Gmn, Gmn], async |sim| {
        sim.misbehave("A", WrongReply::Status(500), only(Method::GetSystemMetadata), FOR_EVER);
        sim.world().update(&pid("p"), close);
        sleep(minutes(20)).await;
        sim.end_misbehaviour();
        sim.misbehave("A", WrongReply::LateCallback, only(Method::SystemMetadataChanged), FOR_EVER);
        // The new replica is news for A, whose record is then read to see that it has followed.
        sim.rot("B", "p");
        sim.audit("p").await;
        sleep(seconds(20)).await;
        assert!(!sim.is_open("p").await);
    });
}

#[test]
fn a_holder_that_accepts_a_closing_and_does_not_follow_it_is_told_again_and_listed() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.misbehave("B", WrongReply::LateCallback, only(Method::SystemMetadataChanged), FOR_EVER);
        sim.world().update(&pid("p"), close);
        sim.until_problems_are(&["notice_failing"]).await;
        assert!(sim.world().stored(&node_id("B"), &pid("p")).unwrap().meta.is_public());
        sim.end_misbehaviour();
        sim.until_problems_are(&[]).await;
        assert!(!sim.world().stored(&node_id("B"), &pid("p")).unwrap().meta.is_public());
    });
}

#[test]
fn a_closing_that_is_seen_when_a_notice_is_read_back_applies_without_a_harvest() {
    with_one_replica([Metacat; 3], async |sim| {
        sim.set("harvest.paused", true).await;
        sim.misbehave("A", WrongReply::Status(503), only(Method::SystemMetadataChanged), FOR_EVER);
        // The replica list changes, so A is owed a notice, and each repeat reads its record first.
        sim.rot("B", "p");
        sim.audit("p").await;
        sim.until_held_by("p", "A C").await;
        sim.world().update(&pid("p"), close);
        sim.until(async || sim.is_open("p").await, false).await;
    });
}
