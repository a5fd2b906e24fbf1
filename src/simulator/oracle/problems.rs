//! Once all has settled, `problems` must list what is still wrong, and nothing else.

use serde_json::Value;

use super::settled::HostView;
use crate::simulator::owners::UNKNOWN_FORMAT;
use crate::simulator::world::{Harm, Violation, World};
use crate::types::{NodeId, Pid, SystemMetadata};

const SHORTAGES: &[&str] = &["short_of_copies", "one_copy", "no_good_copy", SUPERSEDED];
const REFUSALS: &[&str] = &["forbidden_change", "older_record", "invalid_record"];
const SUPERSEDED: &str = "superseded_version_gone";

/// Something that is wrong, and the causes under which it may be listed.
struct Expected {
    causes: &'static [&'static str],
    pid: Option<Pid>,
    node: Option<NodeId>,
}

impl World {
    pub fn judge_problems(&self, problems: &[Value], views: &[HostView]) -> Vec<Violation> {
        let mut amiss = Vec::new();
        for problem in problems {
            let pid: Option<Pid> = problem["pid"].as_str().map(|it| it.parse().unwrap());
            let node: Option<NodeId> = problem["node"].as_str().map(|it| it.parse().unwrap());
            let cause = problem["cause"].as_str().unwrap();
            let view = views.iter().find(|view| Some(&view.pid) == pid.as_ref());
            let has_reason = match (view, &node) {
                (Some(view), Some(node)) => self.is_true_of_object(cause, view, node),
                (None, Some(node)) => self.is_true_of_node(cause, node),
                _ => false,
            };
            if !has_reason {
                let detail = format!("listed without cause: {problem}");
                amiss.push(Violation::new(Harm::WrongProblems, pid.as_ref(), detail));
            }
        }
        for Expected { causes, pid, node } in self.expected_problems(views) {
            let is_listed = problems.iter().any(|problem| {
                causes.iter().any(|cause| problem["cause"] == *cause)
                    && pid.as_ref().is_none_or(|pid| problem["pid"] == pid.as_str())
                    && node.as_ref().is_none_or(|node| problem["node"] == node.as_str())
            });
            if !is_listed {
                let detail = format!("none of {causes:?} is listed, for {node:?}");
                amiss.push(Violation::new(Harm::WrongProblems, pid.as_ref(), detail));
            }
        }
        amiss
    }

    fn hides_an_object(&self, node: &NodeId) -> bool {
        self.objects.iter().any(|(pid, object)| object.home == *node && self.is_hidden(pid))
    }

    /// Whether the host may list this problem of a node.
    fn is_true_of_node(&self, cause: &str, id: &NodeId) -> bool {
        let Some(node) = self.nodes.get(id).filter(|node| !node.is_removed) else { return false };
        match cause {
            "node_paused" => node.is_paused,
            // The host cannot see that a problem has ended on a node that it cannot call.
            _ if !self.is_in_service(id) => true,
            "harvest_gap" | "harvest_failing" => self.hides_an_object(id),
            _ => false,
        }
    }

    /// Whether the host may list this problem of an object on a node.
    fn is_true_of_object(&self, cause: &str, view: &HostView, node: &NodeId) -> bool {
        let pid = &view.pid;
        let object = &self.objects[pid];
        let is_lost = self.sound_copies_in_service(pid).is_empty();
        let is_short = |record: &SystemMetadata| {
            let is_original_unsure = !self.is_in_service(record.authority.as_ref().unwrap());
            self.replica_bounds(record).min < self.wanted_bounds(record).max || is_original_unsure
        };
        let is_out_of_reach =
            self.nodes.get(node).is_some_and(|it| !it.is_removed) && !self.is_in_service(node);
        let is_bad_there = !self.has_sound_copy(node, pid);
        match cause {
            "no_good_copy" | "copies_disagree_with_record" => is_lost,
            "one_copy" | "short_of_copies" => view.record.as_ref().is_some_and(is_short),
            "unknown_format" => {
                view.record.as_ref().is_some_and(|it| it.format.as_str() == UNKNOWN_FORMAT)
            }
            _ if is_out_of_reach => true,
            "bad_original" => {
                is_bad_there && !(*node == object.home && self.is_visibly_superseded(object))
            }
            SUPERSEDED => self.stored(node, pid).is_none_or(|stored| stored.bytes.is_none()),
            "bad_document" | "fetch_failing" | "not_served" => {
                is_bad_there && self.stored(node, pid).is_some() && view.record.is_none()
            }
            "conflict" => self.has_namesake(node, pid) || object.is_blemished,
            "notice_failing" => {
                self.may_have_moved(object)
                    || self.stored(node, pid).is_some_and(|it| it.is_garbled)
            }
            _ if REFUSALS.contains(&cause) => object.is_blemished || self.may_have_moved(object),
            _ => false,
        }
    }

    /// The problems that the host must list.
    fn expected_problems(&self, views: &[HostView]) -> Vec<Expected> {
        let mut expected = Vec::new();
        for (id, node) in self.nodes.iter().filter(|(_, node)| !node.is_removed) {
            let causes: &[&str] = if node.is_paused {
                &["node_paused"]
            } else if node.is_dead {
                &["node_down"]
            } else if self.hides_an_object(id) {
                &["harvest_gap", "harvest_failing"]
            } else {
                continue;
            };
            expected.push(Expected { causes, pid: None, node: Some(id.clone()) });
        }
        for view in views {
            let Some(record) = &view.record else { continue };
            for causes in self.wrongs_of(view, record) {
                expected.push(Expected { causes, pid: Some(view.pid.clone()), node: None });
            }
        }
        expected
    }

    /// For each thing that is wrong with an object, the causes under which it may be listed.
    fn wrongs_of(&self, view: &HostView, record: &SystemMetadata) -> Vec<&'static [&'static str]> {
        let pid = &view.pid;
        let authority = record.authority.as_ref().unwrap();
        let in_service = || self.nodes.keys().filter(|node| self.is_in_service(node));
        let mut wrongs = Vec::new();
        if self.replica_bounds(record).max < self.wanted_bounds(record).min {
            wrongs.push(SHORTAGES);
        }
        let may_be_on_paused_node = self.nodes.values().any(|node| node.is_paused);
        let is_lost = self.sound_copies_in_service(pid).is_empty() && !view.is_kept_by_host();
        if is_lost && !may_be_on_paused_node {
            wrongs.push(&["no_good_copy", SUPERSEDED]);
        }
        if self.is_in_service(authority) && !self.has_sound_copy(authority, pid) {
            wrongs.push(&["bad_original", SUPERSEDED]);
        }
        if record.format.as_str() == UNKNOWN_FORMAT {
            wrongs.push(&["unknown_format"]);
        }
        if in_service().any(|node| self.has_namesake(node, pid)) {
            wrongs.push(&["conflict"]);
        }
        let is_refused = self.stored(authority, pid).is_some_and(|own| {
            own.is_garbled || own.meta.size != record.size || own.meta.uploaded != record.uploaded
        });
        if is_refused && self.is_in_service(authority) && !self.is_hidden(pid) {
            wrongs.push(REFUSALS);
        }
        wrongs
    }
}
