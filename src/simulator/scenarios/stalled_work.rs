//! Work does not wait for ever on a node that cannot do it, whether or not another node could.

use Habits::Gmn;

use super::*;
use crate::simulator::owners::DOCUMENT_FORMAT;

#[test]
fn a_request_to_a_node_that_is_then_paused_runs_out_and_the_spare_node_is_used() {
    scenario(&[Gmn; 3], async |sim| {
        sim.end_routines().await;
        sim.misbehave("B", WrongReply::LateCallback, Reach::default(), FOR_EVER);
        sim.publish("A", file("p").with(wants(1, "B")));
        sim.until(async || sim.calls("B", Method::Replicate), 1).await;
        sim.pause(&node_id("B")).await;
        sleep(seconds(20)).await;
        assert_eq!(sim.calls("C", Method::Replicate), 0);
        sleep(seconds(20)).await;
        assert!(sim.has_sound_copy("C", "p"));
    });
}

#[test]
fn a_deletion_that_waits_on_a_dead_or_paused_node_does_not_block_repair_on_a_live_one() {
    for is_paused in [false, true] {
        scenario(&[Gmn; 3], async |sim| {
            sim.end_routines().await;
            sim.publish("A", file("p").with(wants(2, "")));
            sim.until_held_by("p", "A B C").await;
            sim.set("replication.paused", true).await;
            sim.rot("B", "p");
            sim.audit("p").await;
            sim.until_deletion_is_due("p", "B").await;
            if is_paused {
                sim.pause(&node_id("B")).await;
            } else {
                sim.switch_off_for_good(&node_id("B"));
            }
            sim.rot("C", "p");
            sim.audit("p").await;
            sleep(minutes(1)).await;
            sim.set("replication.paused", false).await;
            sim.until(async || sim.has_sound_copy("C", "p"), true).await;
        });
    }
}

#[test]
fn our_own_copy_is_fetched_from_a_replica_when_the_original_is_on_a_paused_node() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.misbehave("A", WrongReply::Silence, only(Method::Get), FOR_EVER);
        sim.world().update(&pid("p"), |meta| meta.format = DOCUMENT_FORMAT.parse().unwrap());
        sim.until(async || sim.record("p").await.format.to_string(), DOCUMENT_FORMAT).await;
        sim.pause(&node_id("A")).await;
        sim.restart_host(seconds(1)).await;
        sim.until_held_by("p", "A B CN").await;
    });
}

#[test]
fn no_copy_waits_for_a_node_that_is_not_yet_reconciled() {
    scenario(&[Gmn, Gmn], async |sim| {
        sim.misbehave("C", WrongReply::Status(500), only(Method::ListObjects), FOR_EVER);
        sim.add_unreconciled_node(MemberNode::new("C", Gmn)).await;
        sim.publish("A", file("p").with(wants(1, "C")));
        sim.until_held_by("p", "A B").await;
    });
}
