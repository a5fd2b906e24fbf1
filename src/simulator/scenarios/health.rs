//! In these cases a node is down, gone, of no use or under suspicion.

use Habits::Gmn;

use super::*;

#[test]
fn an_outage_invalidates_nothing_moves_no_date_and_leaves_the_copy_overdue() {
    with_one_replica([Gmn; 3], async |sim| {
        sim.set("members.offline_after", "1h").await;
        let verified = sim.copy("p", "B").await["last_success"].clone();
        sim.misbehave("B", WrongReply::Status(503), Reach::default(), minutes(15));
        sim.set("audit.period", "1m").await;
        sleep(minutes(14)).await;
        assert_eq!(sim.causes().await, ["node_down", "audit_overdue"]);
        assert_eq!(sim.copy("p", "B").await["last_success"], verified);
        sim.until_problems_are(&[]).await;
        assert!(sim.holders("p").await == "A B" && sim.calls("C", Method::Replicate) == 0);
        assert_ne!(sim.copy("p", "B").await["last_success"], verified);
    });
}

#[test]
fn a_node_gone_for_long_has_its_copies_made_anew_and_they_count_again_once_verified() {
    with_one_replica([Gmn; 3], async |sim| {
        let verified = async || sim.explain(&pid("p")).await["need"]["verified"].clone();
        sim.misbehave("B", WrongReply::ConnectionRefused, Reach::default(), minutes(10));
        sim.until(async || sim.resolve(&pid("p")).await, nodes("ACB")).await;
        assert!(verified().await == 1 && sim.health("B").await == "offline");
        let checks = sim.calls("B", Method::GetChecksum);
        sim.until(verified, 2).await;
        assert!(sim.calls("B", Method::GetChecksum) > checks);
    });
}

#[test]
fn a_node_that_refuses_everything_pings_too_is_down_and_its_copies_are_made_anew() {
    let refusals = [ErrorKind::NotAuthorized, ErrorKind::NotFound].map(WrongReply::Exception);
    for reply in [
        refusals[0],
        refusals[1],
        WrongReply::Status(403),
        WrongReply::WebPage,
        WrongReply::Status(429),
    ] {
        with_one_replica([Gmn; 3], async |sim| {
            sim.misbehave("B", reply, Reach::default(), FOR_EVER);
            sim.until(async || sim.has_sound_copy("C", "p"), true).await;
            assert_eq!(sim.health("B").await, "offline", "{reply:?}");
        });
    }
}

#[test]
fn a_node_that_refuses_only_its_ping_is_up() {
    for reply in [
        WrongReply::Exception(ErrorKind::NotAuthorized),
        WrongReply::Status(500),
        WrongReply::WebPage,
    ] {
        with_one_replica([Gmn; 3], async |sim| {
            sim.misbehave("B", reply, only(Method::Ping), FOR_EVER);
            sleep(minutes(6)).await;
            assert!(sim.health("B").await == "up" && sim.causes().await.is_empty(), "{reply:?}");
        });
    }
}

#[test]
fn failures_that_cluster_on_one_node_start_no_stampede_until_the_operator_says_so() {
    scenario(&[Gmn; 3], async |sim| {
        sim.end_routines().await;
        sim.set("audit.suspect_after", 5).await;
        let names = Vec::from_iter((0..60).map(|number| format!("p{number}")));
        for name in &names {
            sim.publish("A", file(name).with(wants(1, "B")));
        }
        sleep(minutes(2)).await;
        for name in &names {
            sim.rot("B", name);
        }
        sim.act_on_node("audit", &node_id("B"), "").await;
        sleep(minutes(5)).await;
        assert!(sim.health("B").await == "suspected" && sim.holders("p59").await == "A");
        assert_eq!(sim.calls("C", Method::Replicate), 0);
        sim.resume(&node_id("B")).await;
        sim.until(async || names.iter().all(|name| sim.has_sound_copy("C", name)), true).await;
    });
}

#[test]
fn an_access_rule_removed_while_a_holder_is_down_reaches_it_when_it_returns() {
    with_one_replica([Gmn; 3], async |sim| {
        let is_open_on_b =
            async || sim.world().stored(&node_id("B"), &pid("p")).unwrap().meta.is_public();
        sim.misbehave("B", WrongReply::ConnectionRefused, Reach::default(), minutes(3));
        sim.world().update(&pid("p"), close);
        sim.until(async || sim.is_open("p").await, false).await;
        sim.restart_host(seconds(5)).await;
        assert!(is_open_on_b().await);
        sim.until(is_open_on_b, false).await;
    });
}
