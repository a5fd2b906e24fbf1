//! This report gives a live setting, and where its value comes from.

use serde::{Deserialize, Serialize};

use crate::types::word_enum;

word_enum!(Source { Default = "default", File = "file", Environment = "environment", Live = "live" });

#[derive(Debug, Serialize, Deserialize)]
pub struct Setting {
    pub key: String,
    pub value: String,
    pub source: Source,
}
