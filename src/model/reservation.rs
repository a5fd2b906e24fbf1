//! An identifier that is held for an object which is yet to come.

use serde::{Deserialize, Serialize};

use super::caller::Caller;
use crate::types::Timestamp;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reservation {
    pub holder: Caller,
    pub expires: Timestamp,
}
