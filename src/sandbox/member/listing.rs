//! This module answers `listObjects`, and can get it wrong in the ways that real nodes do.

use std::cmp::Reverse;
use std::sync::Arc;

use super::SandboxNode;
use super::faults::{Faults, ListingOrder};
use super::objects::LocalObject;
use super::service::{MnAnswer, MnRequest, failure};
use crate::http::respond;
use crate::types::{
    ApiError, ErrorKind, FormatId, ObjectInfo, ObjectList, Permission, Timestamp, Window,
};

const MAX_PAGE: usize = 5000;
const MAX_METACAT_PAGE: usize = 7000;

/// An entry like the model's, under a random identifier.
fn invented_entry(model: &LocalObject) -> Option<ObjectInfo> {
    let pid = fastrand::u64(..).to_string().parse().ok()?;
    Some(ObjectInfo { pid, ..ObjectInfo::from(&model.meta) })
}

impl SandboxNode {
    pub(super) fn list(&self, call: &MnRequest) -> MnAnswer {
        self.change_oldest_if_asked();
        let faults = self.faults();
        let usual_cap = if self.is_metacat() { MAX_METACAT_PAGE } else { MAX_PAGE };
        let window = call.params.window()?;
        let (start, count) = call.params.slice(faults.page_cap.unwrap_or(usual_cap))?;
        let mut objects = self.listed_objects(call, window, &faults)?;
        self.put_in_order(&mut objects, &faults);

        let mut list = ObjectList { start, total: objects.len() as u64, ..ObjectList::default() };
        if faults.endless_listing
            && let Some(model) = objects.first()
        {
            list.total = u64::MAX;
            list.objects = (0..count).filter_map(|_| invented_entry(model)).collect();
        } else if start > 0 && start >= list.total && !self.is_metacat() {
            return Err(ErrorKind::InvalidRequest.because("start is beyond the total"));
        } else {
            let page = objects.iter().skip(start as usize).take(count);
            list.objects = page.map(|object| ObjectInfo::from(&object.meta)).collect();
        }
        if list.objects.iter().any(|info| faults.poisoned.contains(&info.pid)) {
            return Err(failure("an entry of this page cannot be written"));
        }
        Ok(respond::xml(&list, call.version))
    }

    /// The objects of all pages, oldest first. Metacat lists even those that the caller may not
    /// read.
    fn listed_objects(
        &self,
        call: &MnRequest,
        window: Window,
        faults: &Faults,
    ) -> Result<Vec<Arc<LocalObject>>, ApiError> {
        let format: Option<FormatId> = call.params.optional("formatId")?;
        let only_own = call.params.optional("replicaStatus")? == Some(false);
        let window = if faults.endless_listing { Window::default() } else { window };
        let mut objects = self.objects.within(window);
        objects.retain(|object| {
            format.as_ref().is_none_or(|format| object.meta.format == *format)
                && (!only_own || self.is_authority_for(&object.meta))
                && (self.is_metacat() || self.allows(call, object, Permission::Read))
                && !faults.unlisted.contains(&object.meta.pid)
        });
        Ok(objects)
    }

    /// Reorders objects that come oldest first.
    fn put_in_order(&self, objects: &mut [Arc<LocalObject>], faults: &Faults) {
        let usual = if self.is_metacat() { ListingOrder::Newest } else { ListingOrder::Oldest };
        match faults.order.unwrap_or(usual) {
            ListingOrder::Oldest => {}
            ListingOrder::Shuffled => fastrand::shuffle(objects),
            ListingOrder::Newest => {
                // The sort is stable, so objects of one date come in another order at each call.
                fastrand::shuffle(objects);
                objects.sort_by_key(|object| Reverse(object.meta.modified));
            }
        }
    }

    /// Uses up one of `changes_between_pages`, by giving the oldest object the present date.
    fn change_oldest_if_asked(&self) {
        let is_due = self.faults.send_if_modified(|faults| {
            let left = faults.changes_between_pages;
            faults.changes_between_pages = left.saturating_sub(1);
            left > 0
        });
        if is_due && let Some(oldest) = self.objects.within(Window::default()).into_iter().next() {
            let mut object = LocalObject::clone(&oldest);
            object.meta.modified = Some(Timestamp::now());
            self.objects.put_unrecorded(object);
        }
    }
}
