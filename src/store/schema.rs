//! Knows which type each table holds, so that a row can be proved readable before anything depends
//! on it.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;

use super::error::Result;
use super::key::KeyReader;
use super::rows::{decode, decode_unversioned};
use crate::model::command::Receipt;
use crate::model::counters::Counter;
use crate::model::event::Event;
use crate::model::fetch::FetchState;
use crate::model::harvest::HarvestState;
use crate::model::identity::{ImportedSubject, SubjectEntry};
use crate::model::marks::{APPLIED, ASSIGNMENT, Applied, OVERRIDES, VERSION};
use crate::model::record::Record;
use crate::model::registry::{Assignment, Member};
use crate::model::reservation::Reservation;
use crate::model::series::SeriesVersion;
use crate::model::sign_in::SignInSession;
use crate::model::sweep::Sweep;
use crate::model::tables::Table;
use crate::model::version::ClusterVersion;
use crate::types::{Format, Group, Subject};

fn holds<T: DeserializeOwned>(value: &[u8]) -> Result<()> {
    decode::<T>(value).map(drop)
}

/// Checks that a row decodes as the type that its table holds.
pub fn verify(table: Table, key: &[u8], value: &[u8]) -> Result<()> {
    match table {
        Table::Marks => verify_mark(KeyReader(key).text()?, value),
        Table::Records => holds::<Record>(value),
        Table::FetchStates => holds::<FetchState>(value),
        Table::Events => holds::<Event>(value),
        Table::Receipts => holds::<Receipt>(value),
        Table::Reservations => holds::<Reservation>(value),
        Table::Members => holds::<Member>(value),
        Table::Harvests => holds::<HarvestState>(value),
        Table::Formats => holds::<Format>(value),
        Table::Sweeps => holds::<Sweep>(value),
        Table::Counters => {
            decode_unversioned::<Counter>(key)?;
            holds::<i64>(value)
        }
        Table::Pids | Table::AuditOrder | Table::Changes | Table::Restrictions => {
            holds::<u64>(value)
        }
        Table::ByDate => holds::<bool>(value),
        Table::DateCounts => holds::<(i64, i64)>(value),
        Table::Series => holds::<SeriesVersion>(value),
        Table::Subjects => holds::<SubjectEntry>(value),
        Table::Groups => holds::<Group>(value),
        Table::Memberships => holds::<Subject>(value),
        Table::ImportedSubjects => holds::<ImportedSubject>(value),
        Table::SignInSessions => holds::<Vec<SignInSession>>(value),
        // A chunk is not an encoded value, and the other tables have only keys.
        Table::Chunks
        | Table::Uploads
        | Table::History
        | Table::Holdings
        | Table::Tasks
        | Table::Reviews
        | Table::Waiting
        | Table::Problems
        | Table::UsedSubjects
        | Table::UsedStates => Ok(()),
    }
}

/// Checks the marks without which a store cannot be opened. Any other mark passes.
fn verify_mark(name: &str, value: &[u8]) -> Result<()> {
    match name {
        APPLIED => holds::<Applied>(value),
        ASSIGNMENT => holds::<Assignment>(value),
        OVERRIDES => holds::<BTreeMap<String, String>>(value),
        VERSION => decode::<ClusterVersion>(value)?.check_supported(),
        _ => Ok(()),
    }
}
