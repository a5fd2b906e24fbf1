//! A reply that proves nothing neither writes a copy off for good nor gets it deleted.

use Habits::{Gmn, Metacat};

use super::*;
use crate::types::Checksum;

#[test]
fn a_short_maintenance_page_during_a_download_check_deletes_and_invalidates_nothing() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.pause(&node_id("C")).await;
        sim.misbehave("B", WrongReply::WebPage, Reach::default(), seconds(2));
        sim.audit("p").await;
        sleep(minutes(2)).await;
        assert!(sim.calls("B", Method::Get) >= 2 && sim.calls("B", Method::Delete) == 0);
        assert_eq!(
            (sim.holders("p").await, sim.events("p", "replica_invalidated").await),
            ("A B".into(), 0)
        );
    });
}

#[test]
fn a_wrong_reply_that_has_passed_by_the_second_look_writes_nothing_off() {
    for reply in [WrongReply::Cut, WrongReply::Foreign, WrongReply::Exception(ErrorKind::NotFound)]
    {
        with_one_replica([Gmn; 3], async |sim| {
            sim.set("replication.retry_after", "30s").await;
            sim.misbehave("B", reply, only(Method::Get), seconds(20));
            // An audit that comes before `retry_after` has passed does not count as the second
            // check.
            for _ in 0..3 {
                sim.audit("p").await;
                sleep(seconds(5)).await;
                assert_eq!(sim.holders("p").await, "A");
            }
            sim.until_held_by("p", "A B").await;
            assert_eq!(
                (sim.events("p", "replica_invalidated").await, sim.calls("C", Method::Replicate)),
                (0, 0)
            );
        });
    }
}

#[test]
fn a_sole_original_is_looked_for_until_it_is_found_however_long_its_node_lies() {
    for reply in
        [WrongReply::WebPage, WrongReply::Foreign, WrongReply::Exception(ErrorKind::NotFound)]
    {
        scenario(&[Gmn], async |sim| {
            sim.end_routines().await;
            sim.publish("A", file("p").with(wants(0, "")));
            sim.until_held_by("p", "A").await;
            sim.misbehave("A", reply, only(Method::Get), FOR_EVER);
            sim.audit("p").await;
            sleep(minutes(45)).await;
            assert_eq!(sim.explain(&pid("p")).await["safety"], "lost");
            assert!(!sim.causes().await.contains(&"audit_overdue".into()));
            sim.end_misbehaviour();
            sim.until_held_by("p", "A").await;
            sim.until_problems_are(&[]).await;
        });
    }
}

#[test]
fn a_bad_copy_is_hashed_again_just_before_it_would_be_deleted() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.pause(&node_id("C")).await;
        sim.set("replication.paused", true).await;
        let sound = sim.world().stored(&node_id("B"), &pid("p")).cloned().unwrap();
        sim.rot("B", "p");
        sim.audit("p").await;
        sim.until_deletion_is_due("p", "B").await;
        *sim.world().stored_mut(&node_id("B"), &pid("p")).unwrap() = sound;
        sim.set("replication.paused", false).await;
        sim.until_held_by("p", "A B").await;
        assert_eq!(sim.calls("B", Method::Delete), 0);
    });
}

#[test]
fn a_copy_whose_download_keeps_going_wrong_is_not_deleted_while_its_checksum_is_right() {
    let missing = WrongReply::Exception(ErrorKind::NotFound);
    for reply in [
        WrongReply::Cut,
        WrongReply::BrokenOff,
        WrongReply::Foreign,
        WrongReply::Status(500),
        missing,
    ] {
        with_one_replica([Gmn; 3], async |sim| {
            sim.pause(&node_id("C")).await;
            sim.misbehave("B", reply, only(Method::Get), minutes(10));
            sim.audit("p").await;
            sleep(minutes(9)).await;
            assert_eq!(sim.copy("p", "B").await["status"], "invalidated");
            sim.until_held_by("p", "A B").await;
            assert_eq!(sim.calls("B", Method::Delete), 0);
        });
    }
}

#[test]
fn a_copy_that_is_cut_short_on_its_node_is_replaced_in_place() {
    // GMN breaks the download of such a file off, and has no `getChecksum` for SHA-256.
    for algorithm in [Algorithm::Md5, Algorithm::Sha256] {
        scenario(&[Gmn; 2], async |sim| {
            sim.end_routines().await;
            sim.set("audit.unverifiable_after", "1d").await;
            sim.publish("A", Upload::new("p", 100, algorithm).with(wants(1, "B")));
            sim.until_held_by("p", "A B").await;
            sim.world().truncate(&node_id("B"), &pid("p"));
            sim.audit("p").await;
            sim.until(async || sim.has_sound_copy("B", "p"), true).await;
        });
    }
}

#[test]
fn a_wrong_download_and_a_wrong_checksum_that_do_not_agree_do_not_delete_a_sound_copy() {
    use WrongReply::{BrokenOff, Cut, Exception, Foreign, Spoilt, Status, WebPage};
    let missing = Exception(ErrorKind::NotFound);
    for (download, checksum, lasts) in [
        (BrokenOff, Foreign, minutes(20)),
        (Cut, Foreign, minutes(20)),
        (WebPage, Foreign, minutes(20)),
        (missing, Foreign, minutes(20)),
        (Cut, missing, minutes(20)),
        (Spoilt, Foreign, minutes(1)),
        (Spoilt, Status(503), minutes(1)),
        (Spoilt, WebPage, minutes(1)),
    ] {
        with_one_replica([Gmn; 3], async |sim| {
            sim.pause(&node_id("C")).await;
            sim.misbehave("B", download, only(Method::Get), lasts);
            sim.misbehave("B", checksum, only(Method::GetChecksum), lasts);
            sim.audit("p").await;
            sleep(lasts).await;
            sim.audit("p").await;
            sim.until_held_by("p", "A B").await;
            assert_eq!(sim.calls("B", Method::Delete), 0, "{download:?} and {checksum:?}");
        });
    }
}

#[test]
fn two_spellings_of_one_checksum_are_no_change_of_the_record() {
    scenario(&[Habits::Mnlite], async |sim| {
        let spelt = |name: &str, digits| Checksum::new(name.parse().unwrap(), digits).unwrap();
        sim.publish(
            "A",
            file("p").with(|meta| meta.checksum = spelt("SHA3-256", "00ab12")).with(wants(0, "")),
        );
        sim.until_held_by("p", "A").await;
        sim.world().update(&pid("p"), |meta| meta.checksum = spelt("sha3_256", "AB12"));
        sleep(minutes(10)).await;
        assert_eq!((sim.holders("p").await, sim.causes().await), ("A".into(), Vec::new()));
    });
}

#[test]
fn a_notice_that_meets_a_maintenance_page_or_a_false_refusal_is_sent_again() {
    let refusals = [ErrorKind::NotFound, ErrorKind::NotImplemented].map(WrongReply::Exception);
    for reply in [WrongReply::WebPage, refusals[0], refusals[1]] {
        with_one_replica([Metacat, Gmn, Gmn], async |sim| {
            sim.misbehave("B", reply, only(Method::SystemMetadataChanged), minutes(3));
            sim.world().update(&pid("p"), close);
            let is_open_on_b =
                async || sim.world().stored(&node_id("B"), &pid("p")).unwrap().meta.is_public();
            sim.until(is_open_on_b, false).await;
        });
    }
}

#[test]
fn a_web_page_that_really_lies_in_the_file_is_found_out_and_replaced_in_place() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.pause(&node_id("C")).await;
        let page = b"<html><body>Down for maintenance</body></html>".to_vec();
        sim.world().stored_mut(&node_id("B"), &pid("p")).unwrap().bytes = Some(page);
        sim.audit("p").await;
        sleep(minutes(1)).await;
        assert!(sim.has_sound_copy("B", "p"));
    });
}

#[test]
fn wrong_bytes_of_the_right_size_must_last_before_they_outweigh_the_nodes_checksum() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.pause(&node_id("C")).await;
        sim.misbehave("B", WrongReply::Stale, only(Method::GetChecksum), FOR_EVER);
        sim.rot("B", "p");
        sim.audit("p").await;
        sleep(minutes(1)).await;
        assert_eq!(sim.calls("B", Method::Delete), 0);
        sim.until(async || sim.has_sound_copy("B", "p"), true).await;
    });
}

#[test]
fn an_outage_does_not_count_as_time_in_which_a_doubted_copy_went_unanswered() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.set("members.offline_after", "1h").await;
        sim.set("replication.retry_after", "10s").await;
        sim.misbehave("B", WrongReply::Cut, only(Method::Get), seconds(5));
        sim.audit("p").await;
        sleep(seconds(5)).await;
        sim.misbehave("B", WrongReply::WebPage, only(Method::Get), minutes(6));
        sim.misbehave("B", WrongReply::Status(503), Reach::default(), minutes(5));
        sim.until_held_by("p", "A B").await;
        assert_eq!(sim.events("p", "replica_invalidated").await, 0);
    });
}

#[test]
fn a_listed_object_is_not_given_up_when_its_node_denies_it_for_a_moment() {
    scenario(&[Gmn], async |sim| {
        sim.end_routines().await;
        sim.publish("A", file("p").with(wants(0, "")));
        let missing = WrongReply::Exception(ErrorKind::NotFound);
        sim.misbehave("A", missing, only(Method::GetSystemMetadata), FOR_EVER);
        sim.until(async || sim.calls("A", Method::GetSystemMetadata), 1).await;
        assert!(sim.causes().await == ["fetch_failing"]);
        sim.end_misbehaviour();
        sleep(seconds(10)).await;
        assert_eq!(sim.holders("p").await, "A");
    });
}

#[test]
fn on_a_node_that_lacks_the_algorithm_another_checksum_tells_a_cut_file_from_a_cut_reply() {
    scenario(&[Gmn, Gmn], async |sim| {
        sim.publish("A", Upload::new("p", 100, Algorithm::Sha256).with(wants(1, "")));
        sim.until_held_by("p", "A B").await;
        sim.misbehave("B", WrongReply::Cut, only(Method::Get), minutes(3));
        sim.audit("p").await;
        sleep(minutes(1)).await;
        sim.until_held_by("p", "A B").await;
        assert_eq!(sim.calls("B", Method::Delete), 0);

        sim.world().stored_mut(&node_id("B"), &pid("p")).unwrap().bytes = Some(b"p,".to_vec());
        sim.until(async || sim.has_sound_copy("B", "p"), true).await;
    });
}
