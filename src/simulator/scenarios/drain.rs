//! A node is called safe to switch off only on evidence of all that it holds.

use Habits::Gmn;

use super::*;

impl Simulation {
    /// The drain's survey, once it has stopped changing by itself.
    async fn drain_to_the_end(&self, node: &str) -> Value {
        let node = node_id(node);
        self.drain(&node, None).await;
        let is_moving = async || {
            let survey = self.survey(&node).await;
            survey["harvesting"] == true || survey["to_copy"] != 0
        };
        self.until(is_moving, false).await;
        self.probe_drain(&node).await;
        self.survey(&node).await
    }
}

#[test]
fn a_drain_is_not_safe_while_a_fetch_fails_and_the_node_cannot_be_removed() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.misbehave(
            "A",
            WrongReply::Status(500),
            only_for(Method::GetSystemMetadata, "q"),
            FOR_EVER,
        );
        sim.publish("A", file("q"));
        let survey = sim.drain_to_the_end("A").await;
        assert!(survey["safe_to_switch_off"] == false && survey["unharvested"] == 1, "{survey}");
        assert!(
            survey["left_behind"][0]["pid"] == "q" && survey["left_behind"][0]["only_copy"] == true
        );
        assert!(
            sim.remove(&node_id("A")).await.text().contains("1 object that could not be harvested")
        );
        assert!(sim.causes().await.contains(&"fetch_failing".into()));

        sim.end_misbehaviour();
        sim.until_held_by("q", "A B C").await;
    });
}

#[test]
fn a_drain_harvests_and_copies_what_was_published_since_the_last_harvest() {
    with_one_replica([Gmn; 3], async |sim| {
        assert_eq!(sim.survey(&node_id("C")).await["safe_to_switch_off"], false);
        sim.publish("A", file("q").with(wants(0, "")));
        // Only a full harvest finds it.
        sim.world().update_quietly(&pid("q"), |meta| meta.modified = Some(Timestamp::default()));
        assert_eq!(sim.drain_to_the_end("A").await["safe_to_switch_off"], true);
        assert!(sim.has_sound_copy("B", "q") || sim.has_sound_copy("C", "q"));
        assert_eq!(sim.remove(&node_id("A")).await.status, 200);
    });
}

#[test]
fn a_removal_first_harvests_what_was_published_after_the_drain_or_without_one() {
    with_one_replica([Gmn; 3], async |sim| {
        assert_eq!(sim.drain_to_the_end("A").await["safe_to_switch_off"], true);
        for (node, name) in [("A", "q"), ("C", "r")] {
            sim.publish(
                node,
                file(name).with(|meta| meta.replication = Some(super::super::owners::no_copies())),
            );
            assert!(sim.remove(&node_id(node)).await.text().contains("only good copy of 1 object"));
        }
    });
}

#[test]
fn a_drain_is_not_safe_on_a_listing_that_fails_has_gaps_or_came_with_a_refusal() {
    let refusal = WrongReply::Exception(ErrorKind::NotAuthorized);
    for (reply, reach, lasts, doubt) in [
        (WrongReply::Status(500), only(Method::ListObjects), FOR_EVER, "its last harvest failed"),
        (WrongReply::Status(500), only_for(Method::ListObjects, "q"), FOR_EVER, "has a gap"),
        (
            refusal,
            only(Method::ListObjects),
            Duration::from_millis(150),
            "may hide private objects",
        ),
    ] {
        with_one_replica([Gmn; 3], async |sim| {
            sim.publish("A", file("q").with(wants(0, "")));
            sim.misbehave("A", reply, reach, lasts);
            let survey = sim.drain_to_the_end("A").await;
            assert!(
                survey["safe_to_switch_off"] == false
                    && survey["harvest_doubts"].to_string().contains(doubt),
                "{survey}"
            );
            assert_eq!(sim.remove(&node_id("A")).await.status, 400);
        });
    }
}

#[test]
fn a_paused_node_cannot_be_listed_so_its_drain_ends_as_not_safe() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.pause(&node_id("C")).await;
        let survey = sim.drain_to_the_end("C").await;
        assert!(
            survey["safe_to_switch_off"] == false
                && survey["harvest_doubts"].to_string().contains("paused")
        );
        assert!(sim.remove(&node_id("C")).await.text().contains("no longer paused"));
    });
}

#[test]
fn a_full_harvest_with_gaps_is_no_reconciliation() {
    scenario(&[], async |sim| {
        sim.end_routines().await;
        sim.set("harvest.paused", true).await;
        sim.add_unreconciled_node(MemberNode::new("A", Gmn)).await;
        for name in ["p", "q"] {
            sim.publish("A", file(name).with(wants(0, "")));
        }
        sim.misbehave("A", WrongReply::Status(500), only_for(Method::ListObjects, "q"), FOR_EVER);
        sim.set("harvest.paused", false).await;
        sleep(minutes(5)).await;
        assert_eq!(sim.causes().await, ["harvest_gap", "node_unreconciled"]);
        sim.end_misbehaviour();
        sim.until_problems_are(&[]).await;
    });
}

#[test]
fn a_pause_does_not_make_a_node_removable_whose_listing_has_a_gap_or_is_still_due() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.set("harvest.paused", true).await;
        assert!(sim.remove(&node_id("C")).await.text().contains("once harvest.paused is false"));
        sim.set("harvest.paused", false).await;
        sim.publish("C", file("q"));
        sim.misbehave("C", WrongReply::Status(500), only_for(Method::ListObjects, "q"), FOR_EVER);
        sim.until_problems_are(&["harvest_gap"]).await;
        sim.pause(&node_id("C")).await;
        assert!(sim.remove(&node_id("C")).await.text().contains("has a gap"));
    });
}

#[test]
fn a_refusal_holds_up_a_drain_only_until_the_node_is_listed_again_even_if_it_is_never_harvested() {
    scenario(&[], async |sim| {
        let mut node = MemberNode::new("A", Gmn);
        node.document.synchronize = false;
        sim.add_node(node).await;
        let refusal = WrongReply::Exception(ErrorKind::NotAuthorized);
        sim.misbehave("A", refusal, only(Method::ListObjects), Duration::from_millis(150));
        assert_eq!(sim.drain_to_the_end("A").await["safe_to_switch_off"], false);
        sim.until(async || sim.survey(&node_id("A")).await["safe_to_switch_off"].clone(), true)
            .await;
    });
}

#[test]
fn an_old_version_that_its_node_denied_for_a_while_is_found_again_by_the_drain() {
    scenario(&[Gmn], async |sim| {
        sim.end_routines().await;
        sim.publish("A", file("p").with(wants(0, "")));
        sim.world().publish_version(&pid("p"), file("v2").with(wants(0, "")), Obsoletion::Dated);
        sleep(seconds(70)).await;
        let missing = WrongReply::Exception(ErrorKind::NotFound);
        sim.misbehave("A", missing, only_for(Method::Get, "p"), minutes(40));
        sim.audit("p").await;
        sleep(minutes(41)).await;
        assert_eq!(sim.causes().await, ["superseded_version_gone"]);
        assert_eq!(sim.drain_to_the_end("A").await["only_copies"], 2);
    });
}

#[test]
fn a_drain_soon_after_the_approval_warns_of_hidden_objects_until_the_node_is_listed_again() {
    scenario(&[Gmn], async |sim| {
        assert!(sim.drain_to_the_end("A").await["may_hide_objects_until"].is_string());
        sleep(minutes(4)).await;
        assert!(sim.drain_to_the_end("A").await["may_hide_objects_until"].is_null());
        assert!(!sim.remove(&node_id("A")).await.text().contains("private objects"));
    });
    scenario(&[Gmn], async |sim| {
        assert!(sim.remove(&node_id("A")).await.text().contains("may hold private objects"));
    });
}

/// Runs a case in which `p` is on A alone. `fault` has had that copy written off for so long that
/// the host rarely checks it again.
fn with_last_copy_written_off(
    fault: impl FnOnce(&Simulation),
    story: impl AsyncFnOnce(Simulation),
) {
    scenario(&[Gmn, Gmn], async |sim| {
        sim.end_routines().await;
        sim.publish("A", file("p").with(wants(0, "")));
        sim.until_held_by("p", "A").await;
        fault(&sim);
        sim.audit("p").await;
        sleep(minutes(20)).await;
        assert_eq!(sim.copy("p", "A").await["status"], "invalidated");
        story(sim).await;
    });
}

#[test]
fn a_last_copy_that_was_written_off_in_error_holds_up_a_drain_which_finds_and_copies_it() {
    for reply in [WrongReply::Cut, WrongReply::Exception(ErrorKind::NotFound)] {
        let fault = |sim: &Simulation| sim.misbehave("A", reply, only(Method::Get), FOR_EVER);
        with_last_copy_written_off(fault, async |sim| {
            sim.end_misbehaviour();
            assert_eq!(sim.remove(&node_id("A")).await.status, 400);
            assert_eq!(sim.drain_to_the_end("A").await["safe_to_switch_off"], true);
            assert!(sim.has_sound_copy("B", "p"));
        });
        with_last_copy_written_off(fault, async |sim| {
            assert_eq!(sim.drain_to_the_end("A").await["only_copies"], 1);
            assert_eq!(sim.remove(&node_id("A")).await.status, 400);
        });
    }
}

#[test]
fn a_last_copy_that_is_neither_served_nor_listed_does_not_hold_up_a_drain() {
    let fault = |sim: &Simulation| sim.world().remove_from_node(&node_id("A"), &pid("p"));
    with_last_copy_written_off(fault, async |sim| {
        assert_eq!(sim.drain_to_the_end("A").await["only_copies"], 0);
        assert_eq!(sim.remove(&node_id("A")).await.status, 200);
    });
}

#[test]
fn a_last_copy_that_is_denied_only_once_its_drain_has_begun_holds_the_drain_up() {
    scenario(&[Gmn], async |sim| {
        sim.end_routines().await;
        sim.set("audit.paused", true).await;
        sim.publish("A", file("p"));
        sim.drain_to_the_end("A").await;
        let missing = WrongReply::Exception(ErrorKind::NotFound);
        sim.misbehave("A", missing, only(Method::Get), FOR_EVER);
        sim.audit("p").await;
        sim.until(async || sim.copy("p", "A").await["status"].clone(), "invalidated").await;
        assert_eq!(sim.drain_to_the_end("A").await["only_copies"], 1);
    });
}

#[test]
fn a_denied_last_replica_holds_up_a_drain_which_ends_even_if_the_audit_is_paused() {
    for is_drained_first in [true, false] {
        with_one_replica([Gmn; 3], async |sim| {
            sim.pause(&node_id("C")).await;
            sim.set("replication.paused", true).await;
            sim.set("audit.paused", true).await;
            // This moves the date under which B lists its replica.
            sim.set_policy(&pid("p"), policy(1, &nodes("B"), &nodes("C"))).await;
            sleep(minutes(2)).await;
            if is_drained_first {
                sim.drain(&node_id("B"), None).await;
            }
            let missing = WrongReply::Exception(ErrorKind::NotFound);
            sim.misbehave("B", missing, only(Method::Get), FOR_EVER);
            sim.audit("p").await;
            sim.until(async || sim.copy("p", "B").await["status"].clone(), "invalidated").await;
            sim.rot("A", "p");
            sim.call_admin_api("POST", "object/audit?pid=p&node=urn:node:A").await;
            sim.until(async || sim.copy("p", "A").await["status"].clone(), "invalidated").await;
            assert_eq!(sim.survey(&node_id("B")).await["only_copies"], 1);
            sim.set("replication.paused", false).await;
            assert_eq!(sim.drain_to_the_end("B").await["only_copies"], 1);
        });
    }
}
