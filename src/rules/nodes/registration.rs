//! This module decides what a node may say about itself in `register` and `updateNodeCapabilities`.
//!
//! A node's address and subjects give it rights over objects. So no two nodes may share either, and a
//! change to them waits for an operator's approval.

use std::num::NonZeroU32;

use crate::model::caller::Caller;
use crate::model::registry::{
    CONNECTIONS_PROPERTY, Member, RATE_PROPERTY, Registry, ZONE_PROPERTY,
};
use crate::types::ErrorKind::{
    IdentifierNotUnique, InsufficientResources, InvalidRequest, NotAuthorized,
};
use crate::types::{
    ApiError, ApiVersion, Node, NodeId, NodePolicy, NodeType, Property, Subject, Timestamp,
};

/// How many registrations may wait for approval.
const MAX_PENDING: usize = 100;
/// How many of them may be one caller's, so that one caller cannot lock out the others.
const MAX_PENDING_EACH: usize = 25;

pub fn register(
    node: Node,
    caller: &Caller,
    cn: &Node,
    registry: &Registry,
    now: Timestamp,
) -> Result<Member, ApiError> {
    if caller.subject.is_none() {
        return Err(NotAuthorized.because("registering needs a client certificate or a token"));
    }
    if node.id == cn.id || registry.members.contains_key(&node.id) {
        return Err(IdentifierNotUnique.because(format_args!("{} is already registered", node.id)));
    }
    check_identifier(&node.id)?;
    let pending = || registry.members.values().filter(|member| !member.is_approved());
    let callers_own = pending().filter(|member| member.registrant == caller.subject).count();
    if pending().count() >= MAX_PENDING || (callers_own >= MAX_PENDING_EACH && !caller.is_admin) {
        let advice = "too many registrations wait for approval already; ask the operator";
        return Err(InsufficientResources.because(advice));
    }
    let member = Member::new(vetted(node, caller, cn, registry)?, now);
    Ok(Member { registrant: caller.subject.clone(), ..member })
}

pub fn check_identifier(id: &NodeId) -> Result<(), ApiError> {
    let name = id.as_str().strip_prefix("urn:node:").unwrap_or_default();
    let plain =
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-'));
    if !(1..=25).contains(&name.len()) || !plain {
        let form = "urn:node: and 1 to 25 letters, digits, _ or -";
        return Err(InvalidRequest.because(format_args!("a node's identifier is {form}")));
    }
    Ok(())
}

/// Parsing a schedule is left to a library, whose answer may differ between builds. So this is called
/// before a registration is proposed, and not by `register` and `update`, which run inside `apply`.
pub fn check_schedule(node: &Node) -> Result<(), ApiError> {
    let Some(synchronization) = &node.synchronization else { return Ok(()) };
    synchronization.schedule.check().map_err(|flaw| InvalidRequest.because(flaw))
}

/// Properties named `CN_…` are the Coordinating Node's word about a node, such as whether MetacatUI
/// lists it as operational. So unless an admin sends the document, those that the node has are kept.
pub fn with_cn_properties_kept(mut node: Node, known: Option<&Member>, caller: &Caller) -> Node {
    if !caller.is_admin {
        let is_ours = |property: &Property| property.key.starts_with("CN_");
        let kept = known.into_iter().flat_map(|member| &member.node.properties);
        node.properties.retain(|property| !is_ours(property));
        node.properties.extend(kept.filter(|property| is_ours(property)).cloned());
    }
    node
}

/// An earlier release stored URLs that we now show in their strict form. A document with such a URL gets
/// the stored spelling, so that `register` and `update` know it for the same URL.
pub fn with_stored_url(mut node: Node, registry: &Registry) -> Node {
    let shown = node.base_url.to_string();
    let mut urls = registry.members.values().map(|member| &member.node.base_url);
    if let Some(stored) = urls.find(|url| url.to_string() == shown) {
        node.base_url = stored.clone();
    }
    node
}

/// Whether the caller may see and change a registration. Its sender may, until it is approved.
pub fn speaks_for(caller: &Caller, member: &Member) -> bool {
    let is_sender = member.registrant.as_ref().is_some_and(|sender| caller.is(sender));
    caller.is_admin || caller.is_node(member) || (is_sender && !member.is_approved())
}

pub fn update(
    node: Node,
    caller: &Caller,
    cn: &Node,
    registry: &Registry,
) -> Result<Member, ApiError> {
    let mut member = registry.member(&node.id)?.clone();
    if !speaks_for(caller, &member) {
        return Err(NotAuthorized.because(format_args!("the caller is no subject of {}", node.id)));
    }
    let node = with_what_metacat_omits(vetted(node, caller, cn, registry)?, &member.node, caller);
    let same_subjects = node.subjects.len() == member.node.subjects.len()
        && node.subjects.iter().all(|subject| member.has_subject(subject));
    member.proposed = None;
    if !member.is_approved() || (same_subjects && node.base_url == member.node.base_url) {
        member.node = node;
    } else {
        // The rest takes effect at once: a node that stops taking copies must not have to wait.
        member.node =
            Node { base_url: member.node.base_url, subjects: member.node.subjects, ..node.clone() };
        member.proposed = Some(node);
    }
    Ok(member)
}

/// Metacat's own node document has no place for a policy or for our properties. An admin sets them,
/// and Metacat's next update must not erase them.
fn with_what_metacat_omits(mut node: Node, known: &Node, caller: &Caller) -> Node {
    if !node.is_metacat() || caller.is_admin {
        return node;
    }
    if node.policy == NodePolicy::default() {
        node.policy = known.policy.clone();
    }
    for key in [CONNECTIONS_PROPERTY, RATE_PROPERTY, ZONE_PROPERTY] {
        if node.property(key).is_none()
            && let Some(property) = known.properties.iter().find(|it| it.key == key)
        {
            node.properties.push(property.clone());
        }
    }
    node
}

/// The document without the fields that are ours to fill, if it claims nothing that it may not.
fn vetted(node: Node, caller: &Caller, cn: &Node, registry: &Registry) -> Result<Node, ApiError> {
    let approved = registry.all_approved().map(|member| &member.node).chain([cn]);
    let unapproved = registry.members.values().filter_map(|member| {
        if member.is_approved() { member.proposed.as_ref() } else { Some(&member.node) }
    });
    // A claim that nobody has approved yields to the caller who proves to be that subject.
    let flaw = own_flaw(&node)
        .or_else(|| clash(&node, approved, |_| true))
        .or_else(|| clash(&node, unapproved, |subject| !caller.is(subject)));
    if let Some(flaw) = flaw {
        return Err(InvalidRequest.because(flaw));
    }
    Ok(without_our_fields(node))
}

pub fn without_our_fields(mut node: Node) -> Node {
    node.ping = None;
    if let Some(synchronization) = &mut node.synchronization {
        synchronization.last_harvested = None;
        synchronization.last_complete_harvest = None;
    }
    node
}

/// What is wrong with the node document in itself, whatever the other nodes say.
fn own_flaw(node: &Node) -> Option<String> {
    let is_cn_service = |name: &str| name.get(..2).is_some_and(|it| it.eq_ignore_ascii_case("CN"));
    let is_bad_limit =
        |key: &&str| node.property(key).is_some_and(|it| it.parse::<NonZeroU32>().is_err());
    if node.kind != NodeType::Member {
        Some(format!("only nodes of type mn may register, not {}", node.kind))
    } else if let Some(service) = node.services.iter().find(|it| is_cn_service(&it.name)) {
        Some(format!("a Member Node may not list the service {}", service.name))
    } else if let Some(subject) = node.subjects.iter().find(|subject| subject.is_symbolic()) {
        Some(format!("{subject} cannot be a node's subject"))
    } else if let Some(version) =
        ApiVersion::ALL.iter().find(|it| node.base_url.to_string().ends_with(&format!("/{it}")))
    {
        Some(format!("the baseURL must end before /{version}, which callers add"))
    } else if node.synchronize && node.synchronization.is_none() {
        Some("synchronize=\"true\" needs a <synchronization> with a <schedule>".into())
    } else {
        let key = [CONNECTIONS_PROPERTY, RATE_PROPERTY].into_iter().find(is_bad_limit)?;
        Some(format!("the property {key} must be a whole number of 1 or more"))
    }
}

/// What the node claims that one of the others has: its URL, or a subject that `is_contested`.
pub fn clash<'a>(
    node: &Node,
    others: impl Iterator<Item = &'a Node>,
    is_contested: impl Fn(&Subject) -> bool,
) -> Option<String> {
    others.filter(|other| other.id != node.id).find_map(|other| {
        if other.base_url == node.base_url {
            return Some(format!("the baseURL {} belongs to {}", node.base_url, other.id));
        }
        let taken = node
            .subjects
            .iter()
            .find(|own| is_contested(own) && other.subjects.iter().any(|it| it.same_as(own)))?;
        Some(format!("the subject {taken} belongs to {}", other.id))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::federation::Federation;
    use crate::rules::fixtures::{Story, federation_of, node, node_caller};
    use crate::types::{BaseUrl, Service, StoredText};

    #[test]
    fn a_node_claims_nothing_that_is_not_its_own() {
        let federation = federation_of("A");
        type Claim = fn(&mut Node);
        let claims: [(Claim, &str); 9] = [
            (|it| it.kind = NodeType::Coordinating, "only nodes of type mn"),
            (|it| it.services.push(Service::new("CNCore", ApiVersion::V1)), "service CNCore"),
            (|it| it.subjects.push(Subject::public()), "public cannot be"),
            (|it| it.subjects.push("cn=A, dc=org".parse().unwrap()), "belongs to urn:node:A"),
            (|it| it.subjects = node("CN").subjects, "belongs to urn:node:CN"),
            (
                |it| it.base_url = "HTTPS://A.example:443/mn/".parse().unwrap(),
                "belongs to urn:node:A",
            ),
            (|it| it.synchronize = true, "needs a <synchronization>"),
            (|it| it.id = "urn:node:a b".parse().unwrap(), "identifier is urn:node:"),
            (|it| it.properties.push(Property::new(RATE_PROPERTY, "0")), "whole number"),
        ];
        for (claim, expected) in claims {
            let mut newcomer = node("B");
            claim(&mut newcomer);
            let refusal = register(
                newcomer,
                &node_caller("B"),
                &federation.cn,
                &federation.registry,
                federation.now,
            );
            assert!(refusal.clone().unwrap_err().description.contains(expected), "{refusal:?}");
        }
    }

    #[test]
    fn metacats_own_update_keeps_the_limits_that_only_an_admin_can_set_or_lift() {
        let mut story = Story::new("AB", |_| {});
        story.runs_metacat("A");
        let own = story.member("A").node.clone();
        for name in ["A", "B"] {
            story.member(name).node.policy.space_allocated = Some(5);
            story.member(name).node.properties.push(Property::new(ZONE_PROPERTY, "west"));
        }
        let limited = story.member("A").node.clone();
        let federation = &story.federation;
        let updated = |node: &Node, by| {
            update(node.clone(), &node_caller(by), &federation.cn, &federation.registry)
                .unwrap()
                .node
        };
        assert_eq!(updated(&own, "A"), limited);
        assert_eq!(updated(&own, "CN"), own);
        assert_eq!(updated(&node("B"), "B"), node("B"));
    }

    #[test]
    fn a_url_that_an_earlier_release_stored_is_the_same_as_its_strict_form() {
        let mut story = Story::new("A", |_| {});
        story.member("A").node.base_url = BaseUrl::from_stored("https://a.example/m|n");
        let Federation { cn, registry, now, .. } = &story.federation;
        let shown = registry.member(&node("A").id).unwrap().node.base_url.to_string();
        assert_eq!(shown, "https://a.example/m%7Cn");
        let at_that_url = |name| {
            with_stored_url(Node { base_url: shown.parse().unwrap(), ..node(name) }, registry)
        };
        assert_eq!(
            update(at_that_url("A"), &node_caller("A"), cn, registry).unwrap().proposed,
            None
        );
        assert!(register(at_that_url("B"), &node_caller("B"), cn, registry, *now).is_err());
    }

    #[test]
    fn a_new_address_waits_for_approval_while_the_rest_applies() {
        let federation = federation_of("AB");
        let moved = Node {
            base_url: "https://new.example".parse().unwrap(),
            replicate: false,
            ..node("A")
        };
        let member =
            update(moved.clone(), &node_caller("A"), &federation.cn, &federation.registry).unwrap();
        assert_eq!(member.node, Node { replicate: false, ..node("A") });
        assert_eq!(member.proposed, Some(moved.clone()));
        let by_other = update(moved, &node_caller("B"), &federation.cn, &federation.registry);
        assert_eq!(by_other.unwrap_err().kind, NotAuthorized);
    }
}
