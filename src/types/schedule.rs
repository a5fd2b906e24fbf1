//! A node's harvest schedule: a Quartz cron line, evaluated in UTC.
//!
//! The line is stored in the Quartz form. For evaluation it is translated for croner, which reads
//! some of Quartz's forms differently and lacks others.

use std::fmt;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use jiff::civil::{Date, Weekday};
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

use super::text::Invalid;
use super::time::Timestamp;
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Tag, ToXml, XmlError};

const FIELDS: [&str; 7] = ["sec", "min", "hour", "mday", "mon", "wday", "year"];
/// A schedule that fired once, in 1970, and never will again.
const NEVER: [&str; 7] = ["0", "0", "0", "1", "1", "?", "1970"];
const MONTHS: [&str; 12] =
    ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule([String; 7]);

/// A cron pattern, and the one Quartz form that croner lacks.
struct CronPattern {
    cron: Cron,
    month_end: Option<MonthEnd>,
}

/// `L-n`, or `L-nW` for the weekday nearest to it.
#[derive(Clone, Copy)]
struct MonthEnd {
    days_before: i8,
    on_weekday: bool,
}

impl MonthEnd {
    /// Reads the field `mday`. Returns `None` if it has another form.
    fn parse(mday: &str) -> Result<Option<Self>, String> {
        let Some(number) = mday.strip_prefix("L-") else { return Ok(None) };
        match number.trim_end_matches('W').parse() {
            Ok(days_before @ 0..=30) => {
                Ok(Some(Self { days_before, on_weekday: mday.ends_with('W') }))
            }
            _ => Err("L-n takes n from 0 to 30".into()),
        }
    }

    fn falls_on(self, date: Date) -> bool {
        let last = date.days_in_month();
        let day = last - self.days_before;
        let Ok(named) = date.with().day(day).build() else { return false };
        if !self.on_weekday {
            return date.day() == day;
        }
        // The nearest weekday is never taken from another month.
        let nearest_weekday = match named.weekday() {
            Weekday::Saturday if day == 1 => day + 2,
            Weekday::Saturday => day - 1,
            Weekday::Sunday if day == last => day - 2,
            Weekday::Sunday => day + 1,
            _ => day,
        };
        date.day() == nearest_weekday
    }
}

impl Schedule {
    /// Fails if the schedule cannot be evaluated. Reading XML does not check this, so that one
    /// node's bad schedule cannot spoil a list of all nodes.
    pub fn check(&self) -> Result<(), Invalid> {
        match self.compile() {
            Ok(_) => Ok(()),
            Err(cause) => {
                Err(Invalid::value(&self.to_string(), format_args!("is no schedule: {cause}")))
            }
        }
    }

    fn fits_the_schema(&self) -> Result<(), String> {
        let in_schema = |c: char| c.is_ascii_alphanumeric() || "?*/#,-".contains(c);
        for (name, field) in FIELDS.iter().zip(&self.0) {
            if !(1..=200).contains(&field.len()) || !field.chars().all(in_schema) {
                return Err(format!("{name} must be 1 to 200 letters, digits or ?*/#,-"));
            }
        }
        let sec = &self.0[0];
        if sec.len() > 2 || !sec.parse::<u8>().is_ok_and(|second| second < 60) {
            return Err("sec must be one number from 0 to 59".into());
        }
        Ok(())
    }

    fn compile(&self) -> Result<CronPattern, String> {
        self.fits_the_schema()?;
        let [sec, min, hour, mday, mon, wday, year] =
            self.0.each_ref().map(|it| normalise_field(it));
        let any = |field: &str| matches!(field, "?" | "*");
        if !any(&mday) && !any(&wday) {
            return Err("one of mday and wday must be ?".into());
        }
        let month_end = MonthEnd::parse(&mday)?;
        let mday = if any(&mday) || month_end.is_some() { "*" } else { &mday };
        let wday = match wday.as_str() {
            "?" => "*",
            "L" => "7",
            other => other,
        };
        let min = expand_wrapping_ranges(&min, 0..=59, &[]);
        let hour = expand_wrapping_ranges(&hour, 0..=23, &[]);
        let mday = expand_wrapping_ranges(mday, 1..=31, &[]);
        let mon = expand_wrapping_ranges(&mon, 1..=12, &MONTHS);
        let wday = expand_wrapping_ranges(wday, 1..=7, &WEEKDAYS);
        let parser = CronParser::builder()
            .seconds(Seconds::Required)
            .year(Year::Required)
            .alternative_weekdays(true)
            .sloppy_ranges(true)
            .build();
        // Quartz counts year steps from 1970.
        let year = year.replace("*/", "1970/");
        let cron = parser.parse(&format!("{sec} {min} {hour} {mday} {mon} {wday} {year}"));
        Ok(CronPattern { cron: cron.map_err(|e| e.to_string())?, month_end })
    }

    /// The first firing after `instant`, if there ever is one.
    pub fn next_after(&self, instant: Timestamp) -> Option<Timestamp> {
        let CronPattern { cron, month_end } = self.compile().ok()?;
        let mut after = Timestamp::from_millis(instant.millis().div_euclid(1000) * 1000);
        // For a `MonthEnd` the pattern fires on every day, so the days are tried in turn. These are
        // enough to pass through every month.
        for _ in 0..400 {
            let firing = cron.find_next_occurrence(&after.civil(), false).ok()?;
            if month_end.is_none_or(|it| it.falls_on(firing.date())) {
                return Some(Timestamp::from_civil(firing, Offset::UTC));
            }
            after = Timestamp::from_civil(firing.start_of_day(), Offset::UTC)
                + Duration::from_secs(86_399);
        }
        None
    }
}

/// What Quartz makes of a field's loose forms, in a form that croner reads the same way.
fn normalise_field(field: &str) -> String {
    let field = field.to_uppercase();
    let items = field.split(',').filter(|item| !item.is_empty());
    items.map(normalise_item).collect::<Vec<_>>().join(",")
}

fn normalise_item(item: &str) -> String {
    let (range, step) = item.split_once('/').unwrap_or((item, ""));
    // Quartz reads only the first three letters of a month or weekday, and ignores a step after it.
    if let Some(name) = MONTHS.iter().chain(&WEEKDAYS).find(|name| range.starts_with(**name)) {
        let is_more_than_a_name = range.contains(['-', '#']) || range.get(3..) == Some("L");
        return if is_more_than_a_name { range.into() } else { (*name).into() };
    }
    match (range, step) {
        ("", "0") => "*".into(),
        (_, "" | "0") => range.into(),
        ("", _) => format!("*/{step}"),
        _ => item.into(),
    }
}

/// Spells out the ranges that run past the field's end, such as `22-2`, which croner refuses.
fn expand_wrapping_ranges(field: &str, values: RangeInclusive<u8>, names: &[&str]) -> String {
    let number = |text: &str| {
        let named = (1..).zip(names).find(|(_, name)| **name == text).map(|(number, _)| number);
        named.or(text.parse().ok()).filter(|number| values.contains(number))
    };
    let spelled_out = |item: &str| {
        let (range, step) = item.split_once('/').unwrap_or((item, "1"));
        let (first, last) = range.split_once('-')?;
        let step: NonZeroUsize = step.parse().ok()?;
        let first = number(first)?;
        let last = number(last)?;
        if first <= last {
            return None;
        }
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
        let flaw = "needs seven fields: sec min hour mday mon wday year";
        let schedule = Self(fields.try_into().map_err(|_| Invalid::value(line, flaw))?);
        schedule.check()?;
        Ok(schedule)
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
            let text: String = element.attribute(name)?;
            *field = text.split(',').map(str::trim).collect::<Vec<_>>().join(",");
        }
        Ok(Self(fields))
    }
}

impl ToXml for Schedule {
    const ROOT: &str = "schedule";

    fn write(&self, mut tag: Tag<'_>, _: ApiVersion) {
        // If one schedule broke the schema, a client that validates would refuse the whole node
        // list.
        let fields = if self.fits_the_schema().is_ok() {
            self.0.each_ref().map(String::as_str)
        } else {
            NEVER
        };
        for (name, field) in FIELDS.iter().zip(fields) {
            tag = tag.attribute(name, field);
        }
        tag.empty();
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
            ("0 0 0 L-5W 1 ? *", "2025-01-27T00:00:00"),
            ("0 0 0 L-0W 8 ? *", "2025-08-29T00:00:00"),
            ("0 5,7, * * * ? *", "2025-01-15T10:05:00"),
            ("0 5/0 9 * * ? *", "2025-01-16T09:05:00"),
            ("0 /20 * * * ? *", "2025-01-15T10:20:00"),
            ("0 0 0 ? March Sunday *", "2025-03-02T00:00:00"),
            ("0 0 0 1 JAN/2 ? *", "2026-01-01T00:00:00"),
            ("0 0 0 1 1 ? /4", "2026-01-01T00:00:00"),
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
    fn a_document_with_spaces_or_with_nonsense_in_its_schedule_is_read() {
        let read = |min: &str| {
            let rest = "xmlns='http://ns.dataone.org/service/types/v1' \
                sec='0' hour='*' mday='*' mon='*' wday='?' year='*'";
            Schedule::from_xml(format!("<schedule min='{min}' {rest}/>").as_bytes()).unwrap()
        };
        let now = "2025-01-15".parse().unwrap();
        assert_eq!(read("7, 9").next_after(now), Some("2025-01-15T00:07:00".parse().unwrap()));
        assert!(read("99").check().is_err() && read("99").next_after(now).is_none());
        let written = |min| String::from_utf8(read(min).to_xml(ApiVersion::V1)).unwrap();
        assert!(written("7, 9").contains(r#"min="7,9""#));
        assert!(read("1 5").check().is_err() && written("1 5").contains(r#"year="1970""#));
    }

    #[test]
    fn bad_lines_are_refused() {
        for line in [
            "* * * * * ? *",
            "0 61 * * * ? *",
            "0 0 0 1 * 2 *",
            "0 0 0 ? * XYZ *",
            "0/0 * * * * ? *",
            "0 0",
        ] {
            assert!(line.parse::<Schedule>().is_err(), "{line}");
        }
    }
}
