//! Dropping old events and receipts, lapsed reservations, abandoned uploads and removed nodes' intakes.

use std::time::Duration;

use super::Applier;
use crate::model::event::Event;
use crate::model::fetch::FetchState;
use crate::model::reservation::Reservation;
use crate::model::tables::Table;
use crate::store::error::Result;
use crate::store::key::{Key, KeyReader, key};
use crate::store::rows::decode;
use crate::store::view::View;
use crate::types::{DocumentId, NodeId, Timestamp};

const MAX_ROWS_PER_COMMAND: usize = 2000;
/// Far longer than any caller retries, or any upload takes.
const RECEIPT_RETENTION: Duration = Duration::from_secs(600);
const UPLOAD_RETENTION: Duration = Duration::from_secs(86_400);

#[derive(Default)]
struct StaleRows {
    rows: Vec<(Table, Key)>,
    uploads: Vec<DocumentId>,
}

impl View<'_> {
    pub fn needs_tidying(&self, events_before: Timestamp, now: Timestamp) -> Result<bool> {
        let has_stale_rows = !self.stale_rows(events_before, now, 1)?.rows.is_empty();
        Ok(has_stale_rows || self.removed_node_with_fetch_states()?.is_some())
    }

    fn removed_node_with_fetch_states(&self) -> Result<Option<NodeId>> {
        let mut before = None;
        while let Some(last) = self.0.last_key(Table::FetchStates, before.as_ref())? {
            let node: NodeId = KeyReader(&last.0).name()?;
            let name = key().name(node.as_str());
            if self.0.get(Table::Members, &name)?.is_none() {
                return Ok(Some(node));
            }
            before = Some(name);
        }
        Ok(None)
    }

    fn stale_rows(
        &self,
        events_before: Timestamp,
        now: Timestamp,
        limit: usize,
    ) -> Result<StaleRows> {
        let mut stale = StaleRows::default();
        let StaleRows { rows, uploads } = &mut stale;
        self.each_under(Table::Events, &key(), &mut |number, value| {
            let event: Event = decode(value)?;
            if event.at >= events_before {
                return Ok(false);
            }
            rows.push((Table::Events, Key(number.to_vec())));
            if let Some(row) = event.pid.map(|pid| self.row_of(&pid)).transpose()?.flatten() {
                rows.push((Table::History, key().number(row).number(KeyReader(number).number()?)));
            }
            Ok(rows.len() < limit)
        })?;
        for (table, lasts) in
            [(Table::Receipts, RECEIPT_RETENTION), (Table::Uploads, UPLOAD_RETENTION)]
        {
            self.0.scan(table, &key(), Some(&key().time(now - lasts)), &mut |request_id, _| {
                if table == Table::Uploads {
                    let mut parts = KeyReader(request_id);
                    uploads.push(DocumentId { issued: parts.time()?, nonce: parts.number()? });
                }
                rows.push((table, Key(request_id.to_vec())));
                Ok(rows.len() < 2 * limit)
            })?;
        }
        self.each_under(Table::Reservations, &key(), &mut |id, value| {
            let has_lapsed = decode::<Reservation>(value)?.expires <= now;
            rows.extend(has_lapsed.then(|| (Table::Reservations, Key(id.to_vec()))));
            Ok(rows.len() < 3 * limit)
        })?;
        Ok(stale)
    }
}

impl Applier<'_> {
    pub(super) fn tidy(&mut self, events_before: Timestamp) -> Result<()> {
        let stale =
            self.view().stale_rows(events_before, self.bounds.earliest, MAX_ROWS_PER_COMMAND)?;
        stale.uploads.into_iter().try_for_each(|upload| self.drop_chunks(upload))?;
        for (table, key) in &stale.rows {
            match table {
                Table::Reservations => self.release_reservation(key)?,
                _ => self.rows.remove(*table, key),
            }
        }
        let removed = self.view().removed_node_with_fetch_states()?;
        removed.map_or(Ok(()), |node| self.drop_some_fetch_states(&node))
    }

    /// A node may have millions.
    pub(super) fn drop_some_fetch_states(&mut self, node: &NodeId) -> Result<()> {
        for (pid, _) in self.view().fetch_states(node, None, MAX_ROWS_PER_COMMAND)? {
            self.change_fetch_state(node, &pid, |fetch_state| {
                *fetch_state = FetchState::default()
            })?;
        }
        Ok(())
    }
}
