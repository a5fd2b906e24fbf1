//! `listObjects`, in all the ways that real nodes get it wrong.

use std::cmp::Reverse;

use super::SandboxNode;
use super::faults::ListingOrder;
use super::objects::LocalObject;
use super::service::{Answer, MnRequest, failure};
use crate::http::respond;
use crate::types::{ErrorKind, FormatId, ObjectInfo, ObjectList, Permission, Timestamp, Window};

impl SandboxNode {
    pub(super) fn list(&self, call: &MnRequest) -> Answer {
        self.change_oldest_if_asked();
        let (params, faults) = (&call.params, self.faults());
        let (usual_order, usual_cap) = if self.is_metacat() {
            (ListingOrder::Newest, 7000)
        } else {
            (ListingOrder::Oldest, 5000)
        };
        let (window, (start, count)) =
            (params.window()?, params.slice(faults.page_cap.unwrap_or(usual_cap))?);
        let format: Option<FormatId> = params.optional("formatId")?;
        let only_own = params.optional("replicaStatus")? == Some(false);
        let mut objects =
            self.objects.within(if faults.endless_listing { Window::default() } else { window });
        objects.retain(|object| {
            format.as_ref().is_none_or(|format| object.meta.format == *format)
                && (!only_own || object.meta.authority.as_ref() == Some(&self.node.id))
                && (self.is_metacat() || self.allows(call, object, Permission::Read))
                && !faults.unlisted.contains(&object.meta.pid)
        });
        let order = faults.order.unwrap_or(usual_order);
        if order != ListingOrder::Oldest {
            fastrand::shuffle(&mut objects);
        }
        if order == ListingOrder::Newest {
            objects.sort_by_key(|object| Reverse(object.meta.modified));
        }
        let mut list = ObjectList { start, total: objects.len() as u64, ..ObjectList::default() };
        if let Some(model) = objects.first().filter(|_| faults.endless_listing) {
            let invented = |_| {
                Some(ObjectInfo {
                    pid: fastrand::u64(..).to_string().parse().ok()?,
                    ..ObjectInfo::from(&model.meta)
                })
            };
            (list.total, list.objects) = (u64::MAX, (0..count).filter_map(invented).collect());
        } else if start > 0 && start >= list.total && !self.is_metacat() {
            return Err(ErrorKind::InvalidRequest.because("start is beyond the total"));
        } else {
            list.objects = objects
                .iter()
                .skip(start as usize)
                .take(count)
                .map(|object| ObjectInfo::from(&object.meta))
                .collect();
        }
        if list.objects.iter().any(|info| faults.poisoned.contains(&info.pid)) {
            return Err(failure("an entry of this page cannot be written"));
        }
        Ok(respond::xml(&list, call.version))
    }

    fn change_oldest_if_asked(&self) {
        let is_due = self.faults.send_if_modified(|faults| {
            let left = faults.changes_between_pages;
            faults.changes_between_pages = left.saturating_sub(1);
            left > 0
        });
        if let Some(oldest) =
            is_due.then(|| self.objects.within(Window::default()).into_iter().next()).flatten()
        {
            let mut object = LocalObject::clone(&oldest);
            object.meta.modified = Some(Timestamp::now());
            self.objects.put_unrecorded(object);
        }
    }
}
