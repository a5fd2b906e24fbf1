//! Which type each table holds, so that a row can be proved readable before anything depends on it.

use serde::de::DeserializeOwned;

use super::cache::{ASSIGNMENT, OVERRIDES};
use super::key::Parts;
use super::rows::{Table, decode, decode_key};
use super::version::{ClusterVersion, VERSION};
use super::view::{APPLIED, Reservation};
use super::{Applied, Receipt, Result, Sweep};
use crate::rules::assignment::Assignment;
use crate::rules::event::Event;
use crate::rules::harvest::HarvestState;
use crate::rules::intake::Intake;
use crate::rules::record::Record;
use crate::rules::registry::Member;
use crate::rules::series::Version;
use crate::rules::tally::Counter;
use crate::types::Format;

fn holds<T: DeserializeOwned>(value: &[u8]) -> Result<()> {
    decode::<T>(value).map(drop)
}

pub fn verify(table: Table, key: &[u8], value: &[u8]) -> Result<()> {
    match table {
        Table::Marks => verify_mark(Parts(key).text()?, value),
        Table::Records => holds::<Record>(value),
        Table::Intakes => holds::<Intake>(value),
        Table::Events => holds::<Event>(value),
        Table::Tickets => holds::<Receipt>(value),
        Table::Reservations => holds::<Reservation>(value),
        Table::Members => holds::<Member>(value),
        Table::Harvests => holds::<HarvestState>(value),
        Table::Formats => holds::<Format>(value),
        Table::Sweeps => holds::<Sweep>(value),
        Table::Counters => decode_key::<Counter>(key).and_then(|_| holds::<i64>(value)),
        Table::Pids | Table::AuditOrder | Table::Changes | Table::Restrictions => {
            holds::<u64>(value)
        }
        Table::ByDate => holds::<bool>(value),
        Table::DateCounts => holds::<(i64, i64)>(value),
        Table::Series => holds::<Version>(value),
        // A chunk is no encoded value, and the other tables have only keys.
        Table::Chunks
        | Table::Uploads
        | Table::History
        | Table::Holdings
        | Table::Tasks
        | Table::Reviews
        | Table::Waiting
        | Table::Problems => Ok(()),
    }
}

/// A store cannot be opened without these. The other marks belong to the actors.
fn verify_mark(name: &str, value: &[u8]) -> Result<()> {
    match name {
        APPLIED => holds::<Applied>(value),
        ASSIGNMENT => holds::<Assignment>(value),
        OVERRIDES => holds::<std::collections::BTreeMap<String, String>>(value),
        VERSION => decode::<ClusterVersion>(value)?.check_supported(),
        _ => Ok(()),
    }
}
