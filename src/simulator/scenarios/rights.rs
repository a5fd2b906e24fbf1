//! A node's right to an object ends when the reason for that right does.

use Habits::Gmn;

use super::*;
use crate::simulator::owners::{DOCUMENT_FORMAT, no_copies};

/// B was asked for a copy of a private document, and the request has run out.
fn with_overdue_request(story: impl AsyncFnOnce(Simulation)) {
    scenario(&[Gmn, Gmn], async |sim| {
        sim.set("replication.retry_after", "1d").await;
        sim.misbehave("B", WrongReply::LateCallback, Reach::default(), FOR_EVER);
        let document = file("p").with(|meta| meta.format = DOCUMENT_FORMAT.parse().unwrap());
        sim.publish("A", document.with(wants(1, "")).with(close));
        sim.until(async || sim.copy("p", "B").await["status"].clone(), "failed").await;
        assert_eq!(sim.rights_of_b().await, [200, 200, 200]);
        story(sim).await;
    });
}

impl Simulation {
    /// What B gets from `isNodeAuthorized`, `getReplica` and `getSystemMetadata`.
    async fn rights_of_b(&self) -> [u16; 3] {
        [
            self.is_node_authorized(&pid("p"), &node_id("B")).await,
            self.get("B", "v2/replica/p").await.status,
            self.get_meta("B", &pid("p")).await.status,
        ]
    }
}

#[test]
fn a_failed_request_gives_no_right_once_the_owner_forbids_the_copy() {
    for policy in [no_copies(), policy(0, &[], &[]), policy(1, &[], &nodes("B"))] {
        with_overdue_request(async |sim| {
            sim.set_policy(&pid("p"), policy).await;
            sleep(seconds(70)).await;
            assert_eq!(sim.rights_of_b().await, [403, 401, 401]);
        });
    }
}

#[test]
fn an_overdue_request_gives_its_right_for_a_bounded_time() {
    with_overdue_request(async |sim| {
        sleep(minutes(11)).await;
        assert_eq!(sim.rights_of_b().await, [200, 200, 200]);
        sleep(minutes(2)).await;
        assert_eq!(sim.rights_of_b().await, [403, 401, 401]);
    });
}

#[test]
fn a_blocked_node_gains_nothing_by_listing_other_bytes_under_the_pid_and_another_algorithm() {
    scenario(&[Gmn, Gmn], async |sim| {
        sim.publish(
            "A",
            file("p").with(close).with(|meta| meta.replication = Some(policy(0, &[], &nodes("B")))),
        );
        sim.until_registered("p").await;
        sim.world().publish_namesake(&node_id("B"), &pid("p"));
        for _ in 0..120 {
            assert_eq!(sim.get_meta("B", &pid("p")).await.status, 401);
            sleep(seconds(1)).await;
        }
        assert!(sim.causes().await == ["conflict"] && sim.copy("p", "B").await.is_null());
        assert!(!sim.get("B", "v2/object").await.text().contains("<identifier>"));
    });
}

#[test]
fn a_refusal_for_a_series_does_not_name_its_private_head() {
    scenario(&[Gmn], async |sim| {
        sim.publish("A", file("secret-name").with(close).with(|meta| meta.series = Some(pid("s"))));
        sim.until_registered("secret-name").await;
        for path in ["meta/s", "object/s", "resolve/s", "isAuthorized/s?action=read"] {
            let answer = sim.get(PUBLIC, &format!("v2/{path}")).await;
            assert!(answer.status == 401 && !answer.text().contains("secret"), "{}", answer.text());
        }
        let answer = sim.send("B", "PUT", "v2/archive/s", crate::client::Form::new()).await;
        assert!(answer.status == 401 && !answer.text().contains("secret"), "{}", answer.text());
    });
}

#[test]
fn a_node_that_was_once_asked_and_is_now_blocked_gains_nothing_by_listing_bad_bytes() {
    with_overdue_request(async |sim| {
        sim.set_policy(&pid("p"), policy(1, &[], &nodes("B"))).await;
        sleep(seconds(70)).await;
        let mut meta = sim.world().objects[&pid("p")].wanted.clone();
        meta.modified = Some(Timestamp::now());
        let pretended = crate::simulator::node::StoredObject::new(meta, vec![b'?'; 100]);
        sim.world().node_mut(&node_id("B")).objects.insert(pid("p"), pretended);
        sim.until(async || sim.copy("p", "B").await["status"].clone(), "invalidated").await;
        assert_eq!(sim.rights_of_b().await, [403, 401, 401]);
    });
}

#[test]
fn a_holder_that_we_never_asked_learns_of_a_closing_even_if_it_is_blocked_at_the_same_time() {
    scenario(&[Gmn, Gmn], async |sim| {
        sim.end_routines().await;
        sim.publish("A", file("p").with(wants(0, "")));
        sim.until_held_by("p", "A").await;
        let original = sim.world().stored(&node_id("A"), &pid("p")).cloned().unwrap();
        sim.world().store_copy(&node_id("B"), original.meta, original.bytes.unwrap());
        sim.harvest_in_full("B").await;
        sim.until_held_by("p", "A B").await;
        sleep(minutes(1)).await;
        sim.world().update(&pid("p"), |meta| {
            close(meta);
            meta.replication = Some(policy(0, &[], &nodes("B")));
        });
        let is_open_on_b =
            async || sim.world().stored(&node_id("B"), &pid("p")).unwrap().meta.is_public();
        sim.until(is_open_on_b, false).await;
    });
}
