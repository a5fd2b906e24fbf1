//! One bad entry or one limit of a node hides nothing else.

use Habits::{Gmn, Metacat};

use super::*;

impl Simulation {
    async fn publish_many(&self, node: &str, count: usize) {
        for number in 0..count {
            self.publish(node, file(&format!("p{number}")).with(wants(0, "")));
            sleep(Duration::from_millis(3)).await;
        }
    }

    async fn objects(&self) -> Value {
        self.call_admin_api("GET", "status").await.json()["objects"]["total"].clone()
    }

    fn was_declared_down(&self) -> bool {
        let log = self.event_log();
        assert!(log.contains("node_changed approved"));
        log.contains("node_changed down")
    }
}

#[test]
fn an_entry_whose_page_fails_in_any_way_hides_none_of_the_others() {
    let statuses = [500, 502, 503, 504].map(WrongReply::Status);
    for reply in statuses.into_iter().chain([WrongReply::Silence, WrongReply::BrokenOff]) {
        scenario(&[Metacat], async |sim| {
            sim.misbehave("A", reply, only_for(Method::ListObjects, "p55"), FOR_EVER);
            sim.publish_many("A", 110).await;
            sim.until(async || sim.objects().await, 109).await;
            sim.until_problems_are(&["harvest_gap"]).await;
            assert!(!sim.was_declared_down(), "{reply:?}");
        });
    }
}

#[test]
fn an_entry_whose_page_fails_with_502_hides_none_of_the_others_of_its_millisecond() {
    scenario(&[Gmn], async |sim| {
        sim.misbehave("A", WrongReply::Status(502), only_for(Method::ListObjects, "p0"), FOR_EVER);
        for number in 0..110 {
            sim.publish("A", file(&format!("p{number}")).with(wants(0, "")));
        }
        sim.until(async || sim.objects().await, 109).await;
        assert!(!sim.was_declared_down());
    });
}

#[test]
fn records_that_each_fail_with_502_do_not_cut_off_their_node() {
    scenario(&[Gmn], async |sim| {
        for number in 0..8 {
            let reach = only_for(Method::GetSystemMetadata, &format!("p{number}"));
            sim.misbehave("A", WrongReply::Status(502), reach, FOR_EVER);
        }
        sim.publish_many("A", 20).await;
        sleep(minutes(2)).await;
        assert!(sim.objects().await == 12 && !sim.was_declared_down());
    });
}

#[test]
fn a_node_that_answers_429_above_ten_calls_a_second_is_called_at_the_rate_that_it_bears() {
    scenario(&[Gmn], async |sim| {
        sim.end_routines().await;
        sim.misbehave("A", WrongReply::RateLimit(10), Reach::default(), FOR_EVER);
        sim.publish_many("A", 300).await;
        // Each object takes a fetch and a check, so at ten a second that is a minute after the harvest.
        sleep(minutes(3)).await;
        assert!(sim.objects().await == 300 && sim.calls("A", Method::GetChecksum) >= 300);
        let log = sim.event_log();
        assert!(
            !sim.was_declared_down()
                && !log.contains("audit_failed")
                && sim.causes().await.is_empty()
        );

        let calls = sim.world().nodes[&node_id("A")].calls.clone();
        let refused = Vec::from_iter(calls.iter().filter(|call| call.status == Some(429)));
        assert!(
            !refused.is_empty() && refused.len() * 20 < calls.len(),
            "{} refused",
            refused.len()
        );
        // Calls that had already left arrive within the node's latency.
        for refusal in refused {
            let pause = refusal.at + Duration::from_millis(50)..refusal.at + seconds(2);
            assert!(
                calls.iter().all(|call| !pause.contains(&call.at)),
                "Retry-After is not honoured"
            );
        }
    });
}

#[test]
fn one_object_that_is_always_answered_with_429_does_not_keep_its_node_paused() {
    scenario(&[Gmn], async |sim| {
        sim.misbehave(
            "A",
            WrongReply::Status(429),
            only_for(Method::GetSystemMetadata, "p0"),
            FOR_EVER,
        );
        sleep(seconds(5)).await;
        sim.publish_many("A", 101).await;
        sim.harvest_in_full("A").await;
        assert_eq!(sim.objects().await, 100);
    });
}
