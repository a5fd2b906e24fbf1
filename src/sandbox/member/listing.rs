//! `listObjects`, in all the ways that real nodes get it wrong.

use std::cmp::Reverse;

use super::Member;
use super::faults::ListingOrder;
use super::objects::Item;
use super::service::{Answer, Call, failure};
use crate::http::respond;
use crate::types::{ErrorKind, FormatId, ObjectInfo, ObjectList, Permission, Timestamp, Window};

impl Member {
    pub(super) fn list(&self, call: &Call) -> Answer {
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
        let mut items =
            self.objects.within(if faults.endless_listing { Window::default() } else { window });
        items.retain(|item| {
            format.as_ref().is_none_or(|format| item.meta.format == *format)
                && (!only_own || item.meta.authority.as_ref() == Some(&self.node.id))
                && (self.is_metacat() || self.allows(call, item, Permission::Read))
                && !faults.unlisted.contains(&item.meta.pid)
        });
        let order = faults.order.unwrap_or(usual_order);
        if order != ListingOrder::Oldest {
            fastrand::shuffle(&mut items);
        }
        if order == ListingOrder::Newest {
            items.sort_by_key(|item| Reverse(item.meta.modified));
        }
        let mut list = ObjectList { start, total: items.len() as u64, ..ObjectList::default() };
        if let Some(model) = items.first().filter(|_| faults.endless_listing) {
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
            list.objects = items
                .iter()
                .skip(start as usize)
                .take(count)
                .map(|item| ObjectInfo::from(&item.meta))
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
            let mut item = Item::clone(&oldest);
            item.meta.modified = Some(Timestamp::now());
            self.objects.put_unrecorded(item);
        }
    }
}
