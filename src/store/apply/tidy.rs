//! Drops old events and receipts, lapsed reservations, abandoned uploads and the fetch states of
//! removed nodes. One command drops a bounded number of rows.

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
/// Far longer than any caller retries.
const RECEIPT_RETENTION: Duration = Duration::from_secs(600);
/// Far longer than any upload takes.
const UPLOAD_RETENTION: Duration = Duration::from_secs(86_400);

#[derive(Default)]
struct StaleRows {
    rows: Vec<(Table, Key)>,
    /// The abandoned uploads among `rows`, whose chunks must be dropped too.
    uploads: Vec<DocumentId>,
}

impl View<'_> {
    pub fn needs_tidying(&self, events_before: Timestamp, now: Timestamp) -> Result<bool> {
        let has_stale_rows = !self.stale_rows(events_before, now, 1)?.rows.is_empty();
        Ok(has_stale_rows || self.removed_node_with_fetch_states()?.is_some())
    }

    /// Finds a node that has fetch states but is not registered. Reads one key for each node, from
    /// the last node backwards.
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

    /// Finds rows to drop. Each of the three steps raises the limit on the total by `limit`, so
    /// that a backlog in an earlier step leaves room for the later ones.
    fn stale_rows(
        &self,
        events_before: Timestamp,
        now: Timestamp,
        limit: usize,
    ) -> Result<StaleRows> {
        let mut stale = StaleRows::default();
        self.find_old_events(events_before, limit, &mut stale)?;
        self.find_old_receipts_and_uploads(now, 2 * limit, &mut stale)?;
        self.find_lapsed_reservations(now, 3 * limit, &mut stale)?;
        Ok(stale)
    }

    fn find_old_events(
        &self,
        before: Timestamp,
        max_total: usize,
        stale: &mut StaleRows,
    ) -> Result<()> {
        self.each_under(Table::Events, &key(), &mut |event_key, value| {
            let event: Event = decode(value)?;
            if event.at >= before {
                return Ok(false);
            }
            stale.rows.push((Table::Events, Key(event_key.to_vec())));
            if let Some(pid) = &event.pid
                && let Some(row) = self.row_of(pid)?
            {
                let number = KeyReader(event_key).number()?;
                stale.rows.push((Table::History, key().number(row).number(number)));
            }
            Ok(stale.rows.len() < max_total)
        })
    }

    fn find_old_receipts_and_uploads(
        &self,
        now: Timestamp,
        max_total: usize,
        stale: &mut StaleRows,
    ) -> Result<()> {
        for (table, retention) in
            [(Table::Receipts, RECEIPT_RETENTION), (Table::Uploads, UPLOAD_RETENTION)]
        {
            // A request id and a document id both begin with the time at which they were issued.
            let end = key().time(now - retention);
            self.0.scan(table, &key(), Some(&end), &mut |id, _| {
                if table == Table::Uploads {
                    let mut parts = KeyReader(id);
                    stale
                        .uploads
                        .push(DocumentId { issued: parts.time()?, nonce: parts.number()? });
                }
                stale.rows.push((table, Key(id.to_vec())));
                Ok(stale.rows.len() < max_total)
            })?;
        }
        Ok(())
    }

    fn find_lapsed_reservations(
        &self,
        now: Timestamp,
        max_total: usize,
        stale: &mut StaleRows,
    ) -> Result<()> {
        self.each_under(Table::Reservations, &key(), &mut |id, value| {
            let reservation: Reservation = decode(value)?;
            if reservation.expires <= now {
                stale.rows.push((Table::Reservations, Key(id.to_vec())));
            }
            Ok(stale.rows.len() < max_total)
        })
    }
}

impl Applier<'_> {
    pub(super) fn tidy(&mut self, events_before: Timestamp) -> Result<()> {
        let stale =
            self.view().stale_rows(events_before, self.bounds.earliest, MAX_ROWS_PER_COMMAND)?;
        for upload in stale.uploads {
            self.drop_chunks(upload)?;
        }
        for (table, key) in &stale.rows {
            match table {
                Table::Reservations => self.release_reservation(key)?,
                _ => self.rows.remove(*table, key),
            }
        }
        if let Some(node) = self.view().removed_node_with_fetch_states()? {
            self.drop_some_fetch_states(&node)?;
        }
        Ok(())
    }

    /// Drops a bounded number of the node's fetch states, of which there may be millions.
    pub(super) fn drop_some_fetch_states(&mut self, node: &NodeId) -> Result<()> {
        for (pid, _) in self.view().fetch_states(node, None, MAX_ROWS_PER_COMMAND)? {
            self.change_fetch_state(node, &pid, |state| *state = FetchState::default())?;
        }
        Ok(())
    }
}
