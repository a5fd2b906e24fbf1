//! A node's subject gives all that node's rights, here and at every Metacat that asks us who a caller
//! is. So no stored link or group gives anyone such a subject.
//!
//! Such a link or group cannot be made either, but that is not enough: an import may bring one, and a node may be
//! approved with a subject that was linked before.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use crate::model::registry::Registry;
use crate::types::Subject;

/// The subjects of the approved Member Nodes and of the Coordinating Node. A registration that is not
/// approved does not count, or anyone could switch off another's links by claiming the subject.
pub struct NodeSubjects<'a> {
    registry: &'a Registry,
    cn_subjects: &'a [Subject],
    /// Built on first use, since most callers have no link and no group.
    canonical: OnceCell<BTreeSet<String>>,
}

impl<'a> NodeSubjects<'a> {
    pub fn new(registry: &'a Registry, cn_subjects: &'a [Subject]) -> Self {
        Self { registry, cn_subjects, canonical: OnceCell::new() }
    }

    pub fn contains(&self, subject: &Subject) -> bool {
        let canonical = self.canonical.get_or_init(|| {
            let members = self.registry.all_approved().flat_map(|member| &member.node.subjects);
            members.chain(self.cn_subjects).map(|it| it.canonical().into_owned()).collect()
        });
        canonical.contains(subject.canonical().as_ref())
    }
}
