//! `explain` and `problems` say what is so.

use Habits::{Gmn, Metacat};

use super::*;
use crate::simulator::owners::{Blemish, DOCUMENT_FORMAT};

#[test]
fn a_preferred_node_that_was_down_gets_its_copy_on_its_return_and_explain_says_so() {
    for is_known_to_be_down in [true, false] {
        scenario(&[Gmn; 3], async |sim| {
            sim.end_routines().await;
            sim.set("members.ping_period", "2m").await;
            sleep(seconds(30)).await;
            sim.misbehave("B", WrongReply::ConnectionRefused, Reach::default(), minutes(10));
            if is_known_to_be_down {
                sim.until(async || sim.health("B").await, "down").await;
            }
            sim.publish("A", file("p").with(wants(1, "B")));
            sim.synchronize(&node_id("A"), &pid("p")).await;
            sleep(minutes(1)).await;
            let report = sim.explain(&pid("p")).await;
            assert_eq!((sim.holders("p").await, &report["safety"]), ("A C".into(), &"safe".into()));
            let note = "The preferred node urn:node:B has no copy: it is down. It gets one when it can take it.";
            assert_eq!(report["notes"][0], note);
            sim.until_held_by("p", "A B C").await;
            assert!(
                sim.explain(&pid("p")).await["notes"][0].is_null() && sim.causes().await.is_empty()
            );
        });
    }
}

#[test]
fn a_node_that_becomes_preferred_after_the_policy_is_met_gets_no_copy_and_explain_says_so() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.set_policy(&pid("p"), policy(1, &nodes("C"), &[])).await;
        sleep(minutes(3)).await;
        let note = sim.explain(&pid("p")).await["notes"][0].to_string();
        assert!(sim.holders("p").await == "A B" && note.contains("other nodes meet the policy"));
    });
}

#[test]
fn copies_that_are_simply_under_way_are_no_problem_and_a_node_that_is_down_comes_first() {
    scenario(&[Gmn; 3], async |sim| {
        sim.set("replication.request_timeout", "1h").await;
        sim.misbehave("B", WrongReply::LateCallback, Reach::default(), FOR_EVER);
        sim.switch_off_for_good(&node_id("C"));
        sim.until_problems_are(&["node_down"]).await;
        sim.publish("A", file("p").with(wants(1, "")));
        sim.publish("A", file("q").with(wants(2, "")));
        sim.until(async || sim.calls("B", Method::Replicate), 2).await;
        let problems = sim.problems().await;
        assert_eq!(sim.causes().await, ["node_down", "one_copy"]);
        assert!(problems[1]["pid"] == "q" && sim.explain(&pid("p")).await["safety"] == "one_copy");
    });
}

#[test]
fn a_refusal_goes_when_an_admin_deletes_the_object() {
    with_one_replica([Metacat; 3], async |sim| {
        sim.world().close_with_blemish(&pid("p"), Blemish::Garbled);
        sim.until_problems_are(&["invalid_record"]).await;
        sim.delete(&pid("p")).await;
        sim.until_problems_are(&[]).await;
    });
}

#[test]
fn a_refusal_goes_when_its_node_no_longer_has_the_object() {
    scenario(&[Gmn, Gmn], async |sim| {
        sim.publish("A", file("p").with(wants(0, "")));
        sim.until_registered("p").await;
        sim.world().publish_namesake(&node_id("B"), &pid("p"));
        sim.until_problems_are(&["conflict"]).await;
        sim.world().remove_from_node(&node_id("B"), &pid("p"));
        sim.until_problems_are(&[]).await;
    });
}

#[test]
fn copies_that_wait_for_replication_to_be_resumed_are_a_problem() {
    scenario(&[Gmn; 2], async |sim| {
        sim.set("replication.paused", true).await;
        sim.publish("A", file("p").with(wants(1, "")));
        sim.until_problems_are(&["one_copy"]).await;
    });
}

#[test]
fn a_copy_that_was_planned_before_replication_was_paused_becomes_a_problem_when_it_is_overdue() {
    scenario(&[Gmn; 2], async |sim| {
        sim.end_routines().await;
        sim.misbehave("B", WrongReply::LateCallback, Reach::default(), FOR_EVER);
        sim.publish("A", file("p").with(wants(1, "")));
        sim.until(async || sim.calls("B", Method::Replicate), 1).await;
        sim.set("replication.paused", true).await;
        assert!(sim.causes().await.is_empty());
        sim.until_problems_are(&["one_copy"]).await;
    });
}

#[test]
fn a_failing_fetch_of_a_deleted_object_ends_although_the_listing_cannot_be_read() {
    scenario(&[Gmn], async |sim| {
        for name in ["p", "q"] {
            sim.publish("A", file(name).with(wants(0, "")));
        }
        sim.until_registered("p").await;
        sim.misbehave("A", WrongReply::Cut, only_for(Method::GetSystemMetadata, "p"), minutes(10));
        for name in ["p", "q"] {
            sim.world().update(&pid(name), |meta| meta.file_name = Some("renamed".into()));
        }
        sim.until_problems_are(&["fetch_failing"]).await;
        sleep(minutes(1)).await;

        sim.misbehave("A", WrongReply::Cut, only_for(Method::ListObjects, "q"), FOR_EVER);
        sim.delete(&pid("p")).await;
        sim.world().remove_from_node(&node_id("A"), &pid("p"));
        sim.until(async || sim.causes().await.contains(&"fetch_failing".into()), false).await;
    });
}

#[test]
fn a_record_is_no_longer_called_invalid_once_it_is_readable_and_only_its_document_fails() {
    scenario(&[Gmn], async |sim| {
        sim.publish("A", file("other").with(wants(0, "")));
        sim.misbehave("A", WrongReply::Foreign, only_for(Method::GetSystemMetadata, "p"), FOR_EVER);
        sim.publish("A", file("p").with(|meta| meta.format = DOCUMENT_FORMAT.parse().unwrap()));
        sim.world().lose_file(&node_id("A"), &pid("p"));
        sim.until_problems_are(&["invalid_record"]).await;
        sim.end_misbehaviour();
        sim.until_problems_are(&["fetch_failing"]).await;
    });
}
