//! Hosts whose clocks jump, or start out wrong.

use crate::support::*;

fn reserve(client: &Client, pid: &str) -> u16 {
    client.send("POST", "/v2/reserve", &Form::new().field("pid", pid)).status
}

fn event_dates(cn: &Federation) -> Vec<String> {
    cn.caller("admin").get("/v2/log?count=1000").all("dateLogged")
}

/// The harvest, the events and the object's record hold no date that lies ahead.
#[track_caller]
fn wait_until_no_date_lies_ahead(cn: &Federation, pid: &str) {
    let dates = || {
        let record = cn.meta(pid);
        let node = cn.node_report("A");
        let of_record = ["dateSysMetadataModified", "replicaVerified"].map(|it| record.all(it));
        let of_node = ["last_harvest", "next_harvest"].map(|it| text(&node[it]).to_owned());
        [of_record.concat(), of_node.into(), event_dates(cn)].concat()
    };
    until(dates, |dates| dates.iter().all(|it| *it < date(120)));
}

const EACH_MINUTE: [&str; 2] = ["--schedule", "0 * * * * ? *"];

#[test]
fn a_single_host_whose_clock_jumps_goes_on_serving_and_does_nothing_that_cannot_be_undone() {
    for error in [YEAR, -YEAR] {
        let settings = "audit.period = '1s'\nmembers.offline_after = '1h'\nevents.keep = '1d'";
        let cn = Federation::on_faulty_machines(1, settings).started();
        let a = cn.node("A", &EACH_MINUTE);
        let mut b = cn.node("B", &[]);
        let object = Object::new("p");
        a.publish(&object);
        cn.wait_for_record("p");
        assert_eq!(reserve(&cn.caller("owner"), "before"), 200);
        let first_event = event_dates(&cn)[0].clone();

        cn.set_clock_error(error);
        assert!(cn.problem_text("clock_skew").contains("held back"));
        until(
            || cn.process().log(),
            |log| log.contains("clock is in doubt") && log.contains("days"),
        );
        b.switch_off();
        until(|| cn.problem_text("node_down"), |text| text.starts_with("down"));
        assert_eq!(reserve(&cn.caller("stranger"), "before"), 401);
        assert_eq!(reserve(&cn.caller("owner"), "during"), 200);
        a.publish(&object.again().private());
        until_equal(|| cn.public().get("/v2/meta/p").status, 401);
        a.put(&Object::new("listed"));
        cn.cli(&["node", "harvest", "A"]);
        cn.wait_for_record("listed");

        cn.set_clock_error(0);
        assert_eq!(cn.problem_text("clock_skew"), "");
        wait_until_no_date_lies_ahead(&cn, "p");
        a.wait_for_pings(3);
        assert_eq!(event_dates(&cn)[0], first_event);
        assert!(cn.problem_text("node_down").starts_with("down"), "it must not count as offline");
        assert_eq!(["before", "during"].map(|it| reserve(&cn.caller("stranger"), it)), [401; 2]);
    }
}

#[test]
fn a_host_that_began_with_a_wrong_clock_is_put_right_by_its_nodes() {
    for error in [YEAR, -YEAR] {
        let mut cn = Federation::on_faulty_machines(1, "");
        cn.set_clock_error(error);
        cn = cn.started();
        let a = cn.node("A", &[EACH_MINUTE.as_slice(), &["--v1"]].concat());
        a.put(&Object::new("p"));
        cn.cli(&["node", "harvest", "A"]);
        cn.wait_for_record("p");
        set_access(&cn.caller("owner"), "p", "public").ok();
        assert_eq!(reserve(&cn.caller("owner"), "r"), 200);

        cn.hosts[0].stop();
        cn.set_clock_error(0);
        cn.hosts[0].restart();
        until_equal(|| cn.problem_text("clock_skew"), "");
        wait_until_no_date_lies_ahead(&cn, "p");
        assert_eq!(reserve(&cn.caller("stranger"), "r"), 401);
        set_access(&cn.caller("owner"), "p", "CN=one").ok();
        assert!(cn.meta("p").first("dateSysMetadataModified") > date(-120));
        wait_until_no_date_lies_ahead(&cn, "p");
    }
}

#[test]
fn a_leader_that_the_majority_contradicts_neither_leads_proposes_nor_calls_nodes() {
    let cn = Federation::on_faulty_machines(3, "events.keep = '1d'").started();
    let nodes = [cn.node("A", &EACH_MINUTE), cn.node("B", &[]), cn.node("C", &[])];
    nodes[0].publish(&Object::new("p"));
    assert_eq!(reserve(&cn.owner_at(0), "r"), 200);
    let first_event = event_dates(&cn)[0].clone();
    for error in [YEAR, -YEAR] {
        let wrong = cn.leader();
        let right = (cn.leader() + 1) % 3;
        cn.hosts[wrong].set_clock_error(error);
        assert_eq!(reserve(&cn.owner_at(wrong), "other"), 503);
        let name = &cn.hosts[wrong].name;
        let named = until(|| cn.hosts[right].problem_text("clock_skew"), |text| !text.is_empty());
        assert!(named.starts_with(name) && named.lines().count() == 1, "{named}");
        until(
            || cn.hosts[right].report("/api/cluster"),
            |it| {
                it["leader"].is_string()
                    && it["leader"] != **name
                    && it["hosts"][wrong]["nodes"] == 0
            },
        );
        assert_eq!(Client::plain(cn.hosts[wrong].admin_port).get("/readyz").status, 503);
        assert_eq!(reserve(&cn.owner_at(right), &format!("during{error}")), 200);
        cn.hosts[wrong].set_clock_error(0);
        cn.hosts[wrong].wait_until_ready();
        // The next host to jump must have heard that this one is right again.
        for host in &cn.hosts {
            until_equal(|| host.problem_text("clock_skew"), "");
        }
    }
    wait_until_no_date_lies_ahead(&cn, "p");
    assert_eq!(event_dates(&cn)[0], first_event);
    assert_eq!(reserve(&cn.caller("stranger"), "r"), 401);
}

#[test]
fn two_clocks_that_jump_together_are_no_witnesses_against_the_third() {
    let cn = Federation::on_faulty_machines(3, "").started();
    assert_eq!(reserve(&cn.owner_at(0), "r"), 200);
    cn.hosts[..2].iter().for_each(|host| host.set_clock_error(YEAR));
    let named = until(|| cn.hosts[2].problem_text("clock_skew"), |text| text.lines().count() == 2);
    assert!(!named.contains("cn3"), "{named}");
    until_equal(|| reserve(&cn.owner_at(2), "more"), 200);
    until_equal(|| reserve(&cn.caller("stranger"), "r"), 401);
}
