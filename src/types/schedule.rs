//! A node's harvest schedule: a Quartz cron line, evaluated in UTC.

use std::fmt;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

use super::xml::{Element, FromXml, Tag, ToXml, XmlError};
use super::{ApiVersion, Invalid, Timestamp};

const FIELDS: [&str; 7] = ["sec", "min", "hour", "mday", "mon", "wday", "year"];
const MONTHS: [&str; 12] =
    ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule([String; 7]);

/// A cron pattern, and the one Quartz form that croner lacks.
struct Compiled {
    cron: Cron,
    /// From `L-n`.
    days_before_month_end: Option<i8>,
}

impl Schedule {
    fn new(fields: [String; 7]) -> Result<Self, Invalid> {
        let schedule = Self(fields);
        match schedule.compile() {
            Ok(_) => Ok(schedule),
            Err(cause) => {
                Err(Invalid::value(&schedule.to_string(), format_args!("is no schedule: {cause}")))
            }
        }
    }

    fn compile(&self) -> Result<Compiled, String> {
        let in_schema = |c: char| c.is_ascii_alphanumeric() || "?*/#,-".contains(c);
        for (name, field) in FIELDS.iter().zip(&self.0) {
            if field.len() > 200 || !field.chars().all(in_schema) {
                return Err(format!("{name} holds more than letters, digits and ?*/#,-"));
            }
        }
        let [sec, min, hour, mday, mon, wday, year] = self.0.clone().map(|it| it.to_uppercase());
        if sec.len() > 2 || !sec.parse::<u8>().is_ok_and(|second| second < 60) {
            return Err("sec must be one number from 0 to 59".into());
        }
        let any = |field: &str| matches!(field, "?" | "*");
        if !any(&mday) && !any(&wday) {
            return Err("one of mday and wday must be ?".into());
        }
        let days_before_month_end = match mday.strip_prefix("L-").map(str::parse) {
            Some(Ok(days @ 0..=30)) => Some(days),
            Some(_) => return Err("L-n takes n from 0 to 30".into()),
            None => None,
        };
        let mday = if any(&mday) || days_before_month_end.is_some() { "*" } else { &mday };
        let wday = match wday.as_str() {
            "?" => "*",
            "L" => "7",
            other => other,
        };
        let (min, hour) = (unwrapped(&min, 0..=59, &[]), unwrapped(&hour, 0..=23, &[]));
        let (mday, mon) = (unwrapped(mday, 1..=31, &[]), unwrapped(&mon, 1..=12, &MONTHS));
        let wday = unwrapped(wday, 1..=7, &WEEKDAYS);
        let parser = CronParser::builder()
            .seconds(Seconds::Required)
            .year(Year::Required)
            .alternative_weekdays(true)
            .sloppy_ranges(true)
            .build();
        // Quartz counts year steps from 1970.
        let year = year.replace("*/", "1970/");
        let cron = parser.parse(&format!("{sec} {min} {hour} {mday} {mon} {wday} {year}"));
        Ok(Compiled { cron: cron.map_err(|e| e.to_string())?, days_before_month_end })
    }

    /// The first firing after `instant`, if there ever is one.
    pub fn next_after(&self, instant: Timestamp) -> Option<Timestamp> {
        let Compiled { cron, days_before_month_end } = self.compile().ok()?;
        let mut after = Timestamp::from_millis(instant.millis().div_euclid(1000) * 1000);
        // Enough days to pass one of every month.
        for _ in 0..400 {
            let firing = cron.find_next_occurrence(&after.civil(), false).ok()?;
            if days_before_month_end.is_none_or(|n| firing.day() == firing.days_in_month() - n) {
                return Some(Timestamp::from_civil(firing, Offset::UTC));
            }
            after = Timestamp::from_civil(firing.start_of_day(), Offset::UTC)
                + Duration::from_secs(86_399);
        }
        None
    }
}

/// Spells out the ranges that run past the field's end, such as `22-2`, which croner refuses.
fn unwrapped(field: &str, values: RangeInclusive<u8>, names: &[&str]) -> String {
    let number = |text: &str| {
        let named = (1..).zip(names).find(|(_, name)| **name == text).map(|(number, _)| number);
        named.or(text.parse().ok()).filter(|number| values.contains(number))
    };
    let spelled_out = |item: &str| {
        let (range, step) = item.split_once('/').unwrap_or((item, "1"));
        let ((first, last), step) = (range.split_once('-')?, step.parse::<NonZeroUsize>().ok()?);
        let (first, last) = number(first).zip(number(last)).filter(|(first, last)| first > last)?;
        let wrapped = (first..=*values.end()).chain(*values.start()..=last).step_by(step.get());
        Some(wrapped.map(|value| value.to_string()).collect::<Vec<_>>().join(","))
    };
    field
        .split(',')
        .map(|item| spelled_out(item).unwrap_or(item.into()))
        .collect::<Vec<_>>()
        .join(",")
}

impl FromStr for Schedule {
    type Err = Invalid;

    fn from_str(line: &str) -> Result<Self, Invalid> {
        let fields: Vec<String> = line.split_whitespace().map(str::to_owned).collect();
        let complaint = "needs seven fields: sec min hour mday mon wday year";
        Self::new(fields.try_into().map_err(|_| Invalid::value(line, complaint))?)
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join(" "))
    }
}

impl FromXml for Schedule {
    const ROOT: &str = "schedule";

    fn read(element: &Element) -> Result<Self, XmlError> {
        let mut fields: [String; 7] = Default::default();
        for (field, name) in fields.iter_mut().zip(FIELDS) {
            *field = element.attribute(name)?;
        }
        Self::new(fields).map_err(|cause| element.error(cause))
    }
}

impl ToXml for Schedule {
    const ROOT: &str = "schedule";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        let named = FIELDS.iter().zip(&self.0);
        named.fold(tag, |tag, (name, field)| tag.attribute(name, field)).empty();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quartz_forms_fire_when_quartz_would() {
        // A Wednesday.
        let from = "2025-01-15T10:01:30.500Z".parse().unwrap();
        for (line, expected) in [
            ("10 0/3 * * * ? *", "2025-01-15T10:03:10"),
            ("31 * * * * ? *", "2025-01-15T10:01:31"),
            ("30 * * * * * *", "2025-01-15T10:02:30"),
            ("0 0 0 ? * 1 *", "2025-01-19T00:00:00"),
            ("0 0 0 ? * sun *", "2025-01-19T00:00:00"),
            ("0 0 0 ? * L *", "2025-01-18T00:00:00"),
            ("0 0 0 ? * 6L *", "2025-01-31T00:00:00"),
            ("0 0 0 ? * 2#1 *", "2025-02-03T00:00:00"),
            ("0 0 0 ? * MON-FRI *", "2025-01-16T00:00:00"),
            ("0 0 0 L FEB ? *", "2025-02-28T00:00:00"),
            ("0 * * L-2 * ? *", "2025-01-29T00:00:00"),
            ("0 0 0 1W 3 ? *", "2025-03-03T00:00:00"),
            ("0 0 0 LW 5 ? *", "2025-05-30T00:00:00"),
            ("0 0 22-2 * * ? *", "2025-01-15T22:00:00"),
            ("0 0 0 ? * SAT-MON *", "2025-01-18T00:00:00"),
            ("0 0 0 */10 * ? *", "2025-01-21T00:00:00"),
            ("0 0 0 1 1 ? 2030", "2030-01-01T00:00:00"),
        ] {
            let next = line.parse::<Schedule>().unwrap().next_after(from);
            assert_eq!(next, Some(expected.parse().unwrap()), "{line}");
        }
    }

    #[test]
    fn a_schedule_may_never_fire() {
        let now = "2025-01-15".parse().unwrap();
        for line in ["0 0 0 1 1 ? 1999", "0 0 0 30 2 ? *", "0 0 0 L-30 2 ? *"] {
            assert_eq!(line.parse::<Schedule>().unwrap().next_after(now), None, "{line}");
        }
    }

    #[test]
    fn bad_lines_are_refused() {
        for line in ["* * * * * ? *", "0 61 * * * ? *", "0 0 0 1 * 2 *", "0 0/0 * * * ? *", "0 0"] {
            assert!(line.parse::<Schedule>().is_err(), "{line}");
        }
    }
}
