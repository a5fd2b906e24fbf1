//! These cases give objects the histories of versions that real nodes have.

use Habits::{Gmn, Metacat, Mnlite};

use super::*;
use crate::client::Form;
use crate::simulator::host::ADMIN;
use crate::simulator::names::subject_of;
use crate::types::ApiVersion;
use crate::types::xml::ToXml;

fn first_version(name: &str) -> Upload {
    file(name).with(wants(0, "")).with(|meta| meta.series = Some(pid("series")))
}

impl Simulation {
    fn publish_version(&self, old: &str, next: &str, link: Obsoletion) {
        let policy = self.world().objects[&pid(old)].wanted.replication.clone();
        let upload = file(next).with(|meta| meta.replication = policy);
        self.world().publish_version(&pid(old), upload, link);
    }

    async fn successor_of(&self, name: &str) -> String {
        self.record(name).await.obsoleted_by.map(|it| it.to_string()).unwrap_or_default()
    }

    pub async fn replace_record(&self, meta: &SystemMetadata) -> u16 {
        let form =
            Form::new().field("pid", &meta.pid).file("sysmeta", &meta.to_xml(ApiVersion::V2));
        self.send(ADMIN, "PUT", "v2/meta", form).await.status
    }
}

#[test]
fn the_node_or_an_admin_may_clear_a_link_to_an_object_that_never_existed() {
    for by_admin in [false, true] {
        scenario(&[Metacat], async |sim| {
            sim.publish(
                "A",
                first_version("p").with(|meta| meta.obsoleted_by = Some(pid("never"))),
            );
            sim.until_registered("p").await;
            if by_admin {
                let cleared = SystemMetadata { obsoleted_by: None, ..sim.record("p").await };
                assert_eq!(sim.replace_record(&cleared).await, 200);
            } else {
                sim.world().update(&pid("p"), |meta| meta.obsoleted_by = None);
            }
            sim.until(async || sim.successor_of("p").await, "").await;
            assert!(sim.causes().await.is_empty());
        });
    }
}

#[test]
fn a_link_to_a_version_that_exists_can_be_cleared_by_nobody() {
    scenario(&[Metacat], async |sim| {
        sim.publish("A", first_version("p"));
        sim.publish_version("p", "v2", Obsoletion::Dated);
        sleep(seconds(70)).await;
        let cleared = SystemMetadata { obsoleted_by: None, ..sim.record("p").await };
        assert_eq!(sim.replace_record(&cleared).await, 400);
        sim.world().update(&pid("p"), |meta| meta.obsoleted_by = None);
        sim.until_problems_are(&["forbidden_change"]).await;
        assert_eq!(sim.successor_of("p").await, "v2");

        sim.delete(&pid("v2")).await;
        sim.until_problems_are(&[]).await;
    });
}

#[test]
fn gmn_mends_the_chain_around_each_version_that_is_deleted() {
    scenario(&[Gmn], async |sim| {
        sim.publish("A", first_version("p"));
        sim.publish_version("p", "v2", Obsoletion::Dated);
        sim.publish_version("v2", "v3", Obsoletion::Dated);
        sleep(seconds(70)).await;
        sim.delete(&pid("v2")).await;
        sim.until(async || sim.successor_of("p").await, "v3").await;
        sim.until(async || sim.record("v3").await.obsoletes, Some(pid("p"))).await;
        assert!(sim.causes().await.is_empty());
        // This time the node deletes it without telling the host.
        sim.world().remove_from_node(&node_id("A"), &pid("v3"));
        sim.until(async || sim.successor_of("p").await, "").await;
    });
}

#[test]
fn a_next_version_on_another_node_joins_the_series_if_it_has_the_same_submitter() {
    scenario(&[Metacat, Gmn], async |sim| {
        sim.publish("A", first_version("p"));
        sim.until_registered("p").await;
        for (name, submitter) in [("strangers", "stranger"), ("v2", "owner")] {
            sleep(seconds(1)).await;
            sim.publish(
                "B",
                first_version(name).with(|meta| {
                    meta.rights_holder = subject_of("colleague");
                    meta.submitter = Some(subject_of(submitter));
                }),
            );
            sleep(seconds(70)).await;
        }
        assert_eq!(sim.record("series").await.pid, pid("v2"));
        assert_eq!(sim.problems().await[0]["pid"], "strangers");
    });
}

#[test]
fn a_version_whose_date_did_not_move_is_read_again_when_the_next_says_that_it_obsoletes_it() {
    scenario(&[Metacat], async |sim| {
        sim.end_routines().await;
        sim.publish("A", file("p").with(wants(0, "")));
        sleep(minutes(3)).await;
        sim.publish_version("p", "v2", Obsoletion::Quiet);
        sleep(seconds(70)).await;
        assert_eq!(sim.successor_of("p").await, "v2");
    });
}

#[test]
fn records_that_obsolete_each_other_are_not_read_for_ever() {
    scenario(&[Metacat], async |sim| {
        sim.end_routines().await;
        for (name, other) in [("p", "q"), ("q", "p")] {
            sim.publish(
                "A",
                file(name).with(wants(0, "")).with(|meta| meta.obsoletes = Some(pid(other))),
            );
        }
        sleep(minutes(5)).await;
        assert!((2..10).contains(&sim.calls("A", Method::GetSystemMetadata)));
    });
}

#[test]
fn a_node_that_drops_each_old_version_gets_no_complaint_and_no_suspicion() {
    scenario(&[Mnlite, Gmn, Gmn], async |sim| {
        sim.set("audit.suspect_after", 2).await;
        sim.set("audit.deep_period", "1m").await;
        sim.publish("A", first_version("v0").with(wants(1, "")));
        for version in 1..=150 {
            // Some versions last long enough to be copied, and others are gone before they are listed.
            let lasts = Duration::from_millis(sim.world().rng.u64(..40_000));
            sleep(lasts).await;
            sim.publish_version(
                &format!("v{}", version - 1),
                &format!("v{version}"),
                Obsoletion::Dated,
            );
            assert_eq!(sim.health("A").await, "up");
        }
        sleep(minutes(10)).await;
        assert_eq!(sim.calls("A", Method::SynchronizationFailed), 0);
        let causes = sim.causes().await;
        assert!(
            causes.len() > 30 && causes.iter().all(|it| it == "superseded_version_gone"),
            "{causes:?}"
        );
        sim.expect_to_settle().await;
    });
}

#[test]
fn a_dropped_version_keeps_the_copies_that_its_policy_asks_for_and_is_no_longer_current() {
    scenario(&[Mnlite, Gmn, Gmn], async |sim| {
        sim.end_routines().await;
        sim.publish("A", file("p").with(wants(1, "B")));
        sim.until_held_by("p", "A B").await;
        sim.publish_version("p", "v2", Obsoletion::Dated);
        // The audit finds it gone before a scheduled harvest could find the next version.
        sim.audit("p").await;
        sim.until_held_by("p", "B C").await;
        sim.until_problems_are(&["superseded_version_gone"]).await;
        assert!(
            sim.successor_of("p").await == "v2"
                && sim.calls("A", Method::SynchronizationFailed) == 0
        );
    });
}

#[test]
fn a_current_version_that_vanishes_is_still_a_bad_original() {
    scenario(&[Mnlite], async |sim| {
        sim.publish("A", first_version("p"));
        sim.until_registered("p").await;
        sim.world().remove_from_node(&node_id("A"), &pid("p"));
        sim.until_problems_are(&["no_good_copy", "bad_original"]).await;
        sim.until(async || sim.calls("A", Method::SynchronizationFailed), 1).await;
    });
}
