//! The host finds bad copies, and replaces them.

use Habits::{Gmn, Metacat, Mnlite};

use super::*;

#[test]
fn a_deleted_file_is_confirmed_missing_and_replaced() {
    with_one_replica([Gmn, Metacat, Gmn], async |sim| {
        sim.world().lose_file(&node_id("B"), &pid("p"));
        sim.set("audit.period", "4m").await;
        sim.until_held_by("p", "A C").await;
        assert!(sim.calls("B", Method::Get) >= 2 && sim.has_sound_copy("C", "p"));
    });
}

#[test]
fn a_node_that_repeats_a_stored_checksum_is_caught_by_the_deep_audit() {
    with_one_replica([Mnlite, Gmn, Gmn], async |sim| {
        sim.rot("A", "p");
        sim.set("audit.period", "1m").await;
        sleep(minutes(5)).await;
        assert!(sim.calls("A", Method::GetChecksum) >= 4 && sim.holders("p").await == "A B");
        sim.set("audit.deep_period", "2m").await;
        sim.until_held_by("p", "B C").await;
    });
}

#[test]
fn a_corrupt_original_is_reported_is_no_source_and_is_restored_only_by_its_bytes() {
    with_one_replica([Mnlite, Gmn, Gmn], async |sim| {
        let sound = sim.world().stored(&node_id("A"), &pid("p")).cloned().unwrap();
        sim.rot("A", "p");
        sim.audit("p").await;
        sim.until_held_by("p", "B C").await;
        assert_eq!((sim.calls("C", Method::Replicate), sim.has_sound_copy("C", "p")), (1, true));
        sim.set("audit.period", "1m").await;
        sleep(minutes(5)).await;
        assert!(
            sim.causes().await == ["bad_original"]
                && sim.calls("A", Method::SynchronizationFailed) == 1
        );

        *sim.world().stored_mut(&node_id("A"), &pid("p")).unwrap() = sound;
        sim.until_held_by("p", "A B C").await;
        assert!(sim.causes().await.is_empty());
    });
}

#[test]
fn a_copy_that_a_running_node_cannot_answer_for_is_on_show_and_replaced_in_the_end() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.set("audit.suspect_after", 1).await;
        sim.world().lose_file(&node_id("B"), &pid("p"));
        sim.audit("p").await;
        sleep(minutes(2)).await;
        // Its retries count as one failure, so they put the node under no suspicion.
        assert!(sim.calls("B", Method::Get) > 3 && sim.causes().await == ["check_failing"]);
        assert_eq!(sim.holders("p").await, "A B");
        sim.until_held_by("p", "A C").await;
        assert!(sim.copy("p", "B").await["detail"].to_string().contains("cannot be checked"));
    });
}

#[test]
fn originals_are_checked_soon_oldest_first_and_within_the_byte_budget() {
    scenario(&[Gmn], async |sim| {
        sim.end_routines().await;
        sim.set("audit.paused", true).await;
        sim.set("audit.bytes_per_second", 10).await;
        let names = ["f", "e", "d", "c", "b", "a"];
        for name in names {
            sim.publish("A", file(name).with(wants(0, "")));
            sim.until_registered(name).await;
        }
        sim.set("audit.paused", false).await;
        sim.until(async || sim.calls("A", Method::GetChecksum), 6).await;
        let mut checks = sim.world().nodes[&node_id("A")].calls.clone();
        checks.retain(|call| call.method == Method::GetChecksum);
        assert_eq!(Vec::from_iter(checks.iter().map(|it| it.pid.clone().unwrap())), names.map(pid));
        assert!(checks[5].at.since(checks[0].at) >= seconds(48));
    });
}

#[test]
fn when_a_mount_comes_back_originals_return_by_themselves_and_replicas_on_node_audit() {
    with_one_replica([Metacat; 3], async |sim| {
        let unmount =
            |node: &str| sim.world().stored_mut(&node_id(node), &pid("p")).unwrap().bytes.take();
        let mount = |node: &str, bytes| {
            sim.world().stored_mut(&node_id(node), &pid("p")).unwrap().bytes = bytes
        };
        let bytes = unmount("B");
        sim.act_on_node("audit", &node_id("B"), "").await;
        sim.until_held_by("p", "A C").await;
        mount("B", bytes);
        sim.act_on_node("audit", &node_id("B"), "").await;
        sim.until_held_by("p", "A B C").await;

        let bytes = unmount("A");
        sim.audit("p").await;
        sim.until_problems_are(&["bad_original"]).await;
        mount("A", bytes);
        sim.until_held_by("p", "A B C").await;
    });
}

#[test]
fn reconciliation_comes_by_itself_and_finds_what_was_backdated_or_dropped() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.publish("A", file("backdated").with(wants(0, "")));
        sim.world()
            .update_quietly(&pid("backdated"), |meta| meta.modified = Some(Timestamp::default()));
        sim.world().remove_from_node(&node_id("B"), &pid("p"));
        sleep(minutes(5)).await;
        assert!(
            sim.registered(&pid("backdated")).await.is_none() && sim.holders("p").await == "A B"
        );
        sim.set("harvest.reconcile_period", "6m").await;
        sim.until_registered("backdated").await;
        sim.until_held_by("p", "A C").await;
    });
}

#[test]
fn absence_from_a_listing_proves_nothing() {
    scenario(&[Gmn], async |sim| {
        sim.end_routines().await;
        sim.misbehave("A", WrongReply::Stale, only(Method::ListObjects), FOR_EVER);
        sleep(seconds(1)).await;
        sim.publish("A", file("p").with(wants(0, "")));
        sim.synchronize(&node_id("A"), &pid("p")).await;
        sleep(seconds(10)).await;
        let checks = sim.calls("A", Method::GetChecksum);
        sim.harvest_in_full("A").await;
        assert!(sim.calls("A", Method::GetChecksum) > checks && sim.holders("p").await == "A");
    });
}

#[test]
fn a_source_whose_bytes_a_node_refuses_is_checked_without_waiting_for_its_audit() {
    scenario(&[Habits::Gmn, Habits::Metacat], async |sim| {
        sim.end_routines().await;
        sim.publish("A", file("p").with(wants(0, "")));
        sim.until_held_by("p", "A").await;
        sleep(minutes(1)).await;
        sim.rot("A", "p");
        sim.set_policy(&pid("p"), policy(1, &[], &[])).await;
        sim.until_held_by("p", "").await;
    });
}

#[test]
fn a_sound_replica_stays_safe_while_its_downloads_break_off_and_its_node_offers_only_md5() {
    scenario(&[Habits::Metacat, Habits::Gmn], async |sim| {
        sim.publish("A", Upload::new("p", 100, Algorithm::Sha256).with(wants(1, "B")));
        sim.until_held_by("p", "A B").await;
        sim.misbehave("B", WrongReply::BrokenOff, only(Method::Get), minutes(2));
        sim.audit("p").await;
        sleep(minutes(1)).await;
        assert_eq!(sim.events("p", "audit_failed").await, 1);
        assert_eq!(sim.explain(&pid("p")).await["safety"], "safe");
        sim.probe(&pid("p")).await;
    });
}
