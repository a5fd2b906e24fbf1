//! Instants at DataONE's precision, one millisecond, and half-open ranges of them.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::text::Invalid;

/// Milliseconds since 1970 in UTC, always between `MIN` and `MAX`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Timestamp(i64);

#[cfg(test)]
thread_local! {
    /// The simulator's clock, which stands in for the system's on its thread.
    pub static VIRTUAL_CLOCK: std::cell::Cell<Option<fn() -> Timestamp>> = const { std::cell::Cell::new(None) };
}

impl Timestamp {
    /// 0001-01-01, the first instant that `xs:dateTime` writes with four digits.
    pub const MIN: Self = Self(-62_135_596_800_000);
    /// 9999-12-30. Later dates are read as this one.
    pub const MAX: Self = Self(253_402_128_000_000);

    pub fn now() -> Self {
        #[cfg(test)]
        if let Some(read) = VIRTUAL_CLOCK.get() {
            return read();
        }
        Self::from_millis(jiff::Timestamp::now().as_millisecond())
    }

    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(Self::MIN.0, Self::MAX.0))
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }

    pub fn http_date(self) -> String {
        self.civil().strftime("%a, %d %b %Y %H:%M:%S GMT").to_string()
    }

    pub fn from_http_date(text: &str) -> Option<Self> {
        let civil = jiff::civil::DateTime::strptime("%a, %d %b %Y %H:%M:%S GMT", text).ok()?;
        Some(Self::from_civil(civil, Offset::UTC))
    }

    pub(super) fn civil(self) -> jiff::civil::DateTime {
        Offset::UTC.to_datetime(jiff::Timestamp::from_millisecond(self.0).unwrap_or_default())
    }

    pub(super) fn from_civil(civil: jiff::civil::DateTime, offset: Offset) -> Self {
        match offset.to_timestamp(civil) {
            Ok(instant) => Self::from_millis(instant.as_nanosecond().div_euclid(1_000_000) as i64),
            Err(_) if civil.year() > 0 => Self::MAX,
            Err(_) => Self::MIN,
        }
    }
}

fn whole_millis(span: Duration) -> i64 {
    i64::try_from(span.as_millis()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_add(whole_millis(span)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_sub(whole_millis(span)))
    }
}

impl FromStr for Timestamp {
    type Err = Invalid;

    /// No zone means UTC and no time means midnight.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        // `xs:dateTime` allows a fraction of any length and the hour 24, and jiff's parser takes
        // neither.
        let mut readable = with_short_fraction(text);
        let ends_day = readable.contains("T24:00:00");
        if ends_day {
            readable = readable.replace("T24:", "T00:");
        }
        let pieces = Pieces::parse(&readable)
            .map_err(|_| Invalid::value(text, "is not a date like 2024-03-05T07:08:09.010Z"))?;
        let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
        let instant = Self::from_civil(civil, pieces.to_numeric_offset().unwrap_or(Offset::UTC));
        Ok(if ends_day { instant + Duration::from_secs(86_400) } else { instant })
    }
}

/// Cuts the fraction of a second to nine digits.
fn with_short_fraction(text: &str) -> String {
    let mut short = text.to_owned();
    if let Some(dot) = text.find('.') {
        let start = dot + 1;
        let digits = text[start..].bytes().take_while(u8::is_ascii_digit).count();
        short.replace_range(start + digits.min(9)..start + digits, "");
    }
    short
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}Z", self.civil())
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() { to.collect_str(self) } else { to.serialize_i64(self.0) }
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
        } else {
            i64::deserialize(from).map(Self::from_millis)
        }
    }
}

/// The instants `t` with `from <= t < to`. An absent end is open.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Window {
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
}

impl Window {
    pub fn contains(self, instant: Timestamp) -> bool {
        self.from.is_none_or(|from| from <= instant) && self.to.is_none_or(|to| instant < to)
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.from, self.to) {
            (None, None) => f.write_str("all dates"),
            (Some(from), None) => write!(f, "from {from}"),
            (None, Some(to)) => write!(f, "before {to}"),
            (Some(from), Some(to)) => write!(f, "{from} to {to}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> String {
        text.parse::<Timestamp>().unwrap().to_string()
    }

    #[test]
    fn every_spelling_of_one_instant_reads_the_same() {
        for text in [
            "2024-03-05T07:08:09.010Z",
            "2024-03-05T07:08:09.01",
            "2024-03-05T07:08:09.010999999999999+00:00",
            "2024-03-05T09:08:09.010+0200",
            "2024-03-04T23:08:09.010-08:00",
            "20240305T070809.010Z",
        ] {
            assert_eq!(read(text), "2024-03-05T07:08:09.010Z", "{text}");
        }
        assert_eq!(read("2024-03-05"), "2024-03-05T00:00:00.000Z");
        assert_eq!(read("2024-03-04T24:00:00Z"), "2024-03-05T00:00:00.000Z");
        assert_eq!(read("1969-12-31T23:59:59.9995Z"), "1969-12-31T23:59:59.999Z");
    }

    #[test]
    fn the_ends_of_time_can_be_written() {
        assert_eq!(read("9999-12-31T23:59:59Z"), "9999-12-30T00:00:00.000Z");
        assert_eq!(Timestamp::MIN.to_string(), "0001-01-01T00:00:00.000Z");
        assert_eq!(Timestamp::MAX + Duration::MAX, Timestamp::MAX);
    }

    #[test]
    fn http_dates_round_trip() {
        let instant: Timestamp = "2024-03-05T07:08:09Z".parse().unwrap();
        assert_eq!(instant.http_date(), "Tue, 05 Mar 2024 07:08:09 GMT");
        assert_eq!(Timestamp::from_http_date(&instant.http_date()), Some(instant));
    }
}
