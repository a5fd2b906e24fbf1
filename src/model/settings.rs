//! These are the settings that decisions depend on. `docs/configuration.md` explains each.

use std::num::NonZeroU32;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// A length of time, written like `"90s"` or `"7d"`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub struct Span(#[serde(with = "humantime_serde")] pub Duration);

/// Whole days are written as days, since humantime's months are no whole number of them.
impl Serialize for Span {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self.0.as_secs() / DAY {
            days @ 1.. if self.0 == Duration::from_secs(days * DAY) => {
                to.collect_str(&format_args!("{days}d"))
            }
            _ => to.collect_str(&humantime::format_duration(self.0)),
        }
    }
}

/// A [`Span`] that something repeats at or waits for, so it cannot be zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Span", into = "Span")]
pub struct Period(pub Duration);

impl Period {
    pub const fn seconds(count: u64) -> Self {
        Self(Duration::from_secs(count))
    }
}

impl TryFrom<Span> for Period {
    type Error = &'static str;

    fn try_from(Span(length): Span) -> Result<Self, Self::Error> {
        let allowed = Duration::from_millis(10)..=Duration::from_secs(100 * 366 * DAY);
        if !allowed.contains(&length) {
            return Err("must be from 10ms to 100 years");
        }
        Ok(Self(length))
    }
}

impl From<Period> for Span {
    fn from(period: Period) -> Self {
        Self(period.0)
    }
}

/// A `NonZeroU32` from a literal, which must not be zero.
pub const fn count(number: u32) -> NonZeroU32 {
    NonZeroU32::MIN.saturating_add(number - 1)
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub members: MemberSettings,
    pub harvest: HarvestSettings,
    pub replication: ReplicationSettings,
    pub audit: AuditSettings,
    pub index: IndexSettings,
    pub events: EventSettings,
}

impl Settings {
    /// These settings with one changed. `value` is TOML, or a bare string.
    pub fn with(&self, key: &str, value: &str) -> Result<Self, String> {
        let mut sections = toml::Table::try_from(self).map_err(|cause| cause.to_string())?;
        let slot = key
            .split_once('.')
            .and_then(|(section, name)| sections.get_mut(section)?.get_mut(name));
        let slot =
            slot.ok_or_else(|| format!("{key} is not a live setting; `d1cn settings` lists them"))?;
        *slot = loose_value(value);
        sections.try_into().map_err(|cause: toml::de::Error| {
            format!("{key} cannot be {value}: {}", cause.message())
        })
    }

    /// Takes another host's value for a key, if that is a longer wait before something that cannot
    /// be undone. An odd configuration file on one host then does no lasting harm, whichever host
    /// leads.
    pub fn wait_at_least(&mut self, key: &str, value: &str) {
        let own = match key {
            "events.keep" => &mut self.events.keep,
            "members.offline_after" => &mut self.members.offline_after,
            "audit.unverifiable_after" => &mut self.audit.unverifiable_after,
            _ => return,
        };
        if let Ok(theirs) = humantime::parse_duration(value) {
            own.0 = own.0.max(theirs);
        }
    }

    /// Every key with its value, as `with` takes them.
    pub fn entries(&self) -> Vec<(String, String)> {
        let text =
            |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let mut entries = Vec::new();
        for (section, keys) in toml::Table::try_from(self).unwrap_or_default() {
            let Some(keys) = keys.as_table() else { continue };
            for (name, value) in keys {
                entries.push((format!("{section}.{name}"), text(value)));
            }
        }
        entries
    }
}

/// A value from a command line or the environment, where nobody wants to quote strings.
pub fn loose_value(text: &str) -> toml::Value {
    text.parse().unwrap_or_else(|_| toml::Value::String(text.to_owned()))
}

/// A number of bytes, written like `"1GiB"` or `1000`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(from = "ByteSize")]
pub struct Size(pub u64);

impl From<ByteSize> for Size {
    fn from(size: ByteSize) -> Self {
        Self(size.0)
    }
}

/// The size is written exactly, in the largest unit that divides it. `ByteSize` itself would round it.
impl Serialize for Size {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
        let fitting =
            units.into_iter().find(|(bits, _)| self.0 > 0 && self.0.trailing_zeros() >= *bits);
        let (bits, unit) = fitting.unwrap_or((0, "B"));
        to.collect_str(&format_args!("{}{unit}", self.0 >> bits))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MemberSettings {
    pub connections: NonZeroU32,
    pub requests_per_second: NonZeroU32,
    pub timeout: Period,
    pub ping_period: Period,
    pub offline_after: Period,
}

impl Default for MemberSettings {
    fn default() -> Self {
        Self {
            connections: count(4),
            requests_per_second: count(50),
            timeout: Period::seconds(MINUTE),
            ping_period: Period::seconds(MINUTE),
            offline_after: Period::seconds(3 * DAY),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HarvestSettings {
    pub paused: bool,
    pub workers: NonZeroU32,
    pub page_size: NonZeroU32,
    pub overlap: Span,
    pub reconcile_period: Period,
    pub relist_after: Period,
    pub max_document_size: Size,
    pub max_listing: u64,
}

impl Default for HarvestSettings {
    fn default() -> Self {
        Self {
            paused: false,
            workers: count(64),
            page_size: count(1000),
            overlap: Span(Duration::from_secs(10 * MINUTE)),
            reconcile_period: Period::seconds(7 * DAY),
            relist_after: Period::seconds(3 * HOUR),
            max_document_size: Size(2 << 30),
            max_listing: 50_000_000,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReplicationSettings {
    pub paused: bool,
    pub default_replicas: u32,
    pub default_max_size: Size,
    pub request_timeout: Period,
    pub retry_after: Period,
    pub sweep_period: Period,
    pub max_per_target: NonZeroU32,
    pub max_per_source: NonZeroU32,
}

impl Default for ReplicationSettings {
    fn default() -> Self {
        Self {
            paused: false,
            default_replicas: 2,
            default_max_size: Size(1 << 30),
            request_timeout: Period::seconds(HOUR),
            retry_after: Period::seconds(MINUTE),
            sweep_period: Period::seconds(DAY),
            max_per_target: count(100),
            max_per_source: count(200),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuditSettings {
    pub paused: bool,
    pub period: Period,
    pub deep_period: Period,
    pub unverifiable_after: Period,
    pub bytes_per_second: Size,
    pub suspect_after: NonZeroU32,
}

impl Default for AuditSettings {
    fn default() -> Self {
        Self {
            paused: false,
            period: Period::seconds(60 * DAY),
            deep_period: Period::seconds(365 * DAY),
            unverifiable_after: Period::seconds(3 * DAY),
            bytes_per_second: Size(20 << 20),
            suspect_after: count(100),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct IndexSettings {
    pub paused: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EventSettings {
    pub keep: Period,
}

impl Default for EventSettings {
    fn default() -> Self {
        Self { keep: Period::seconds(30 * DAY) }
    }
}

/// The time that reading or moving `size` bytes may add to a wait: one second for each MiB.
pub fn transfer_allowance(size: u64) -> Duration {
    Duration::from_millis(size / 1049)
}
