//! The versions of DataONE's API.

use super::text::word_enum;

word_enum!(ApiVersion { V1 = "v1", V2 = "v2" });
