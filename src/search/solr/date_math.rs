//! Evaluates Solr's dates: an instant or `NOW`, followed by steps such as `-1YEAR` and `/DAY`, in
//! UTC.

use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::Span;
use jiff::civil::{DateTime, Time};
use jiff::tz::Offset;

use crate::types::Timestamp;

pub fn date(text: &str, now: Timestamp) -> Option<Timestamp> {
    let (base, steps) = match (text.strip_prefix("NOW"), text.find('Z')) {
        (Some(steps), _) => (now, steps),
        (None, Some(zone)) => (text[..=zone].parse().ok()?, &text[zone + 1..]),
        (None, None) => return text.parse().ok(),
    };
    after_steps(base, steps)
}

/// Applies steps such as `+1MONTH/DAY`, from left to right.
pub fn after_steps(base: Timestamp, mut steps: &str) -> Option<Timestamp> {
    let mut civil = Offset::UTC.to_datetime(jiff::Timestamp::from_millisecond(base.millis()).ok()?);
    while !steps.is_empty() {
        let end = steps.get(1..)?.find(['+', '-', '/']).map_or(steps.len(), |at| at + 1);
        let (step, later_steps) = steps.split_at(end);
        civil = apply(step, civil)?;
        steps = later_steps;
    }
    Some(Timestamp::from_millis(Offset::UTC.to_timestamp(civil).ok()?.as_millisecond()))
}

/// The first and the last millisecond of a year, a month or a day, such as `2019-05`.
pub fn span_of(text: &str) -> Option<RangeInclusive<Timestamp>> {
    let (first_day, length) = match text.len() {
        4 => (format!("{text}-01-01"), "+1YEAR"),
        7 => (format!("{text}-01"), "+1MONTH"),
        10 => (text.to_owned(), "+1DAY"),
        _ => return None,
    };
    let first = first_day.parse().ok()?;
    let next = after_steps(first, length).unwrap_or(Timestamp::MAX);
    Some(first..=next - Duration::from_millis(1))
}

/// Applies one step, such as `+2HOURS` or `/DAY`.
fn apply(step: &str, civil: DateTime) -> Option<DateTime> {
    let (amount, unit) = step.split_at(step.find(char::is_alphabetic)?);
    let unit = unit.strip_suffix('S').unwrap_or(unit);
    if amount == "/" {
        rounded(civil, unit)
    } else if amount.starts_with(['+', '-']) {
        civil.checked_add(span(amount.parse().ok()?, unit)?).ok()
    } else {
        None
    }
}

fn span(amount: i64, unit: &str) -> Option<Span> {
    let span = match unit {
        "YEAR" => Span::new().try_years(amount),
        "MONTH" => Span::new().try_months(amount),
        "DAY" | "DATE" => Span::new().try_days(amount),
        "HOUR" => Span::new().try_hours(amount),
        "MINUTE" => Span::new().try_minutes(amount),
        "SECOND" => Span::new().try_seconds(amount),
        "MILLI" | "MILLISECOND" => Span::new().try_milliseconds(amount),
        _ => return None,
    };
    span.ok()
}

/// Rounds down to the start of the unit.
fn rounded(civil: DateTime, unit: &str) -> Option<DateTime> {
    let at = |minute, second| {
        Time::new(civil.hour(), minute, second, 0).ok().map(|time| civil.date().to_datetime(time))
    };
    match unit {
        "YEAR" => Some(civil.first_of_year().start_of_day()),
        "MONTH" => Some(civil.first_of_month().start_of_day()),
        "DAY" | "DATE" => Some(civil.start_of_day()),
        "HOUR" => at(0, 0),
        "MINUTE" => at(civil.minute(), 0),
        "SECOND" => at(civil.minute(), civil.second()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_apply_from_left_to_right() {
        let read =
            |text| date(text, "2024-03-31T07:08:09.010Z".parse().unwrap()).map(|it| it.to_string());
        assert_eq!(read("NOW-1MONTH/DAY+2HOURS").unwrap(), "2024-02-29T02:00:00.000Z");
        assert_eq!(read("2020-06-01T10:30:00Z/YEAR-1SECOND").unwrap(), "2019-12-31T23:59:59.000Z");
        assert_eq!(
            ["NOW1DAY", "NOW-DAY", "NOW/", "NOWé", "NOW+99999YEARS", "2020"].map(read),
            [const { None }; 6]
        );
    }
}
