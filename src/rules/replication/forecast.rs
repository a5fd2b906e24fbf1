//! This module forecasts the copies and audits that resuming all paused nodes would set off, as an
//! operator does after an import.

use std::sync::Arc;

use super::placement::plan;
use crate::model::record::{ObjectCopy, Record};
use crate::model::reports::import::Forecast;
use crate::model::reports::objects::{Basis, Need};
use crate::rules::federation::Federation;

/// Adds up a [`Forecast`], one record at a time.
pub struct Forecaster {
    /// A private copy, in which no node is paused and the copies planned so far take up room.
    federation: Federation,
    pub forecast: Forecast,
}

impl Forecaster {
    pub fn new(mut federation: Federation) -> Self {
        let mut paused_nodes = 0;
        for member in Arc::make_mut(&mut federation.registry).members.values_mut() {
            let member = Arc::make_mut(member);
            if member.paused {
                paused_nodes += 1;
            }
            member.paused = false;
            member.unreconciled = None;
        }
        Self { federation, forecast: Forecast { paused_nodes, ..Forecast::default() } }
    }

    pub fn consider(&mut self, record: &Record) {
        let federation = &self.federation;
        let size = record.meta.size;
        let placement = plan(record, federation).placement;
        let copies = placement.queue.len() as u64;
        let is_unchecked = |copy: &&ObjectCopy| {
            copy.is_on_node() && copy.attempted.is_none() && !federation.is_cn(&copy.node)
        };
        let audits = record.copies.iter().filter(is_unchecked).count() as u64;
        let basis = Need::of(record, federation).basis;

        let forecast = &mut self.forecast;
        forecast.new_copies += copies;
        forecast.new_bytes = forecast.new_bytes.saturating_add(size.saturating_mul(copies));
        if matches!(basis, Basis::DefaultPolicy | Basis::TooLargeForDefault) {
            forecast.by_default_policy += copies;
        }
        forecast.unplaceable += u64::from(placement.waiting);
        forecast.audits += audits;
        forecast.audit_bytes = forecast.audit_bytes.saturating_add(size.saturating_mul(audits));
        placement.reserve_in(&mut self.federation, size);
    }
}
