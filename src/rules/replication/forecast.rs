//! What resuming all paused nodes would set off.

use std::sync::Arc;

use super::placement::plan;
use crate::model::record::{ObjectCopy, Record};
use crate::model::reports::import::Forecast;
use crate::model::reports::objects::{Basis, Need};
use crate::rules::federation::Federation;

pub struct Forecaster {
    federation: Federation,
    pub forecast: Forecast,
}

impl Forecaster {
    pub fn new(mut federation: Federation) -> Self {
        let mut paused_nodes = 0;
        for member in Arc::make_mut(&mut federation.registry).members.values_mut() {
            let member = Arc::make_mut(member);
            paused_nodes += usize::from(std::mem::take(&mut member.paused));
            member.unreconciled = None;
        }
        Self { federation, forecast: Forecast { paused_nodes, ..Forecast::default() } }
    }

    pub fn consider(&mut self, record: &Record) {
        let (placement, size, sum) =
            (plan(record, &self.federation).placement, record.meta.size, &mut self.forecast);
        let is_unchecked = |copy: &&ObjectCopy| {
            copy.is_on_node() && copy.attempted.is_none() && !self.federation.is_cn(&copy.node)
        };
        let (copies, audits) = (
            placement.queue.len() as u64,
            record.copies.iter().filter(is_unchecked).count() as u64,
        );
        let has_no_policy = matches!(
            Need::of(record, &self.federation).basis,
            Basis::DefaultPolicy | Basis::TooLargeForDefault
        );
        sum.new_copies += copies;
        sum.new_bytes = sum.new_bytes.saturating_add(size.saturating_mul(copies));
        sum.by_default_policy += if has_no_policy { copies } else { 0 };
        sum.unplaceable += u64::from(placement.waiting);
        sum.audits += audits;
        sum.audit_bytes = sum.audit_bytes.saturating_add(size.saturating_mul(audits));
        placement.reserve_in(&mut self.federation, size);
    }
}
