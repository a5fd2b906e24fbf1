//! Reads dates and periods, in the forms that the standards and their authors use.

use jiff::civil::Date;
use jiff::tz::Offset;

use super::dcsv::component;
use crate::types::Timestamp;

/// A longer text is prose.
const MAX_PERIOD_LENGTH: usize = 120;
const MONTHS: &str =
    "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";
/// Words that stand in a date without changing which year, month or day it names.
const FILLERS: &str = "st nd rd th of the in on c ca circa about around approx approximately \
    early mid late spring summer fall autumn winter z utc gmt";
/// What may stand between the two ends of a period.
const SEPARATORS: [&str; 9] = ["/", "-", "–", "—", " to ", " through ", " until ", " and ", ","];

/// The days that one date names, which may be a whole year or month. `last` is the start of the
/// last day. For a date with a time, both are that instant.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct DaySpan {
    pub first: Timestamp,
    pub last: Timestamp,
}

/// A period of which at least one end is known.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CoveredPeriod {
    pub begin: Option<DaySpan>,
    pub end: Option<DaySpan>,
}

impl CoveredPeriod {
    fn between(begin: Option<DaySpan>, end: Option<DaySpan>) -> Option<Self> {
        (begin.is_some() || end.is_some()).then_some(Self { begin, end })
    }
}

/// Whether the text is meant as a date at all, unlike "Unknown" or "Present".
pub fn has_digits(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_digit())
}

/// Reads a single date, or a period such as `1994/1996`, `1994-96`, `1992 onwards` or
/// `start=1994; end=1996`.
pub fn period_in(text: &str) -> Option<CoveredPeriod> {
    if text.contains('=') {
        let end = |name| date_in(component(text, name).filter(|it| !has_negative_year(it))?);
        return CoveredPeriod::between(end("start"), end("end"));
    }
    if text.len() > MAX_PERIOD_LENGTH || has_negative_year(text) {
        return None;
    }
    let single = |date| CoveredPeriod { begin: Some(date), end: Some(date) };
    if let Some(date) = iso_date(text.trim()) {
        return Some(single(date));
    }
    let text = text.trim().to_lowercase();
    with_two_ends(&text)
        .or_else(|| with_one_end(&text))
        .or_else(|| date_in(&text).map(single))
        .or_else(|| with_short_last_year(&text))
}

/// Whether a year is before Christ, as in `-8000/1950`. No field can hold it, and its minus must not
/// be taken for the dash of a period.
fn has_negative_year(text: &str) -> bool {
    let mut after_minus = text.split('/').filter_map(|end| end.trim().strip_prefix('-'));
    after_minus.any(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
}

/// Reads two dates around a separator. Either may be left open, as in `1994/..` or `1994 to present`.
fn with_two_ends(text: &str) -> Option<CoveredPeriod> {
    let text = text.trim_start_matches("from ").trim_start_matches("between ");
    let is_open = |end: &str| !has_digits(end) && !words_in(end).any(is_part_of_a_date);
    for separator in SEPARATORS {
        for (at, _) in text.match_indices(separator) {
            let before = &text[..at];
            let after = &text[at + separator.len()..];
            let begin = date_in(before);
            let end = date_in(after).or_else(|| after_duration(begin?, after));
            // "Iceland, 1994" is no period.
            let may_be_open = separator != "," && separator != " and ";
            let has_begin = begin.is_some() || (may_be_open && is_open(before));
            let has_end = end.is_some() || (may_be_open && is_open(after));
            if has_begin && has_end {
                return CoveredPeriod::between(begin, end);
            }
        }
    }
    None
}

/// The end of a period that ISO 8601 gives by its length, as in `2016-01-01/P1Y`.
fn after_duration(begin: DaySpan, duration: &str) -> Option<DaySpan> {
    if !duration.starts_with('p') {
        return None;
    }
    let start = jiff::Timestamp::from_millisecond(begin.first.millis()).ok()?;
    let length: jiff::Span = duration.parse().ok()?;
    let end = Offset::UTC.to_datetime(start).checked_add(length).ok()?.to_string().parse().ok()?;
    Some(DaySpan { first: end, last: end })
}

/// Reads `1992 onwards`, `since 1992` or `until 1996`.
fn with_one_end(text: &str) -> Option<CoveredPeriod> {
    let after_any = |words: &[&str]| words.iter().find_map(|word| text.strip_prefix(word));
    let before_any = |words: &[&str]| words.iter().find_map(|word| text.strip_suffix(word));
    let begin = after_any(&["since ", "from ", "after "])
        .or_else(|| before_any(&[" onwards", " onward", " on", " ongoing", " and later", "+"]));
    let end = after_any(&["until ", "before ", "through ", "up to ", "to "]);
    CoveredPeriod::between(begin.and_then(date_in), end.and_then(date_in))
}

/// Reads `1995/96`, and the decade `1990s`.
fn with_short_last_year(text: &str) -> Option<CoveredPeriod> {
    let (first, rest) = text.split_at_checked(4)?;
    let last = match rest {
        "s" | "'s" => format!("{}9", first.strip_suffix('0')?),
        _ => format!("{}{}", first.get(..2)?, rest.strip_prefix(['-', '–', '/'])?),
    };
    if last.len() != 4 || last.as_str() <= first {
        return None;
    }
    CoveredPeriod::between(Some(date_in(first)?), Some(date_in(&last)?))
}

fn date_in(text: &str) -> Option<DaySpan> {
    let text = text.trim();
    // Databases write the year 0000 where they have no date.
    if text.starts_with("0000") {
        return None;
    }
    iso_date(text).or_else(|| written_date(&text.to_lowercase()))
}

/// Reads a date of ISO 8601 that has a day.
fn iso_date(text: &str) -> Option<DaySpan> {
    // `xs:date` may have a zone, which says nothing without a time.
    let is_zone = |zone: &str| {
        zone == "Z" || (zone.len() == 6 && zone.starts_with(['+', '-']) && zone.contains(':'))
    };
    let without_zone = match text.split_at_checked(10) {
        Some((date, zone)) if is_zone(zone) => date,
        _ => text,
    };
    let instant = without_zone.parse().ok()?;
    Some(DaySpan { first: instant, last: instant })
}

/// One part of a date as people write it.
#[derive(Clone, Copy)]
enum Part {
    Year(i16),
    /// A month that is given by its name.
    Month(i8),
    /// A month or a day.
    Number(i8),
}

/// Reads `1994`, `199407`, `20151214Z`, `2022/04/27`, `November, 1994`, `27 Apr 2022` and the like.
/// `text` is in lower case.
fn written_date(text: &str) -> Option<DaySpan> {
    use Part::{Month, Number, Year};

    match parts_of(without_time(text))?[..] {
        [Year(year)] => days(year, 0, 0),
        [Year(year), Month(month) | Number(month)] | [Month(month) | Number(month), Year(year)] => {
            days(year, month, 0)
        }
        [Year(year), Month(month) | Number(month), Number(day)]
        | [Number(day), Month(month), Year(year)]
        | [Month(month), Number(day), Year(year)] => days(year, month, day),
        [Number(day), Number(month), Year(year)] if day > 12 || text.contains('.') => {
            days(year, month, day)
        }
        [Number(month), Number(day), Year(year)] if day > 12 || day == month => {
            days(year, month, day)
        }
        // In 04/05/2022 either number may be the month, so only the year is known.
        [Number(_), Number(_), Year(year)] => days(year, 0, 0),
        _ => None,
    }
}

/// Cuts off a time such as ` 10:30 pm est`, unless another date may follow it.
fn without_time(text: &str) -> &str {
    let Some((before_colon, after_colon)) = text.split_once(':') else { return text };
    let has_year =
        |text| words_in(text).any(|word| word.len() == 4 && word.starts_with(['1', '2']));
    match before_colon.rsplit_once(' ') {
        Some((date, _hour)) if !has_year(after_colon) => date,
        _ => text,
    }
}

/// The runs of digits and the runs of letters.
fn words_in(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric()).flat_map(|mut rest| {
        std::iter::from_fn(move || {
            let is_number = rest.chars().next()?.is_ascii_digit();
            let end = rest.find(|c: char| c.is_ascii_digit() != is_number).unwrap_or(rest.len());
            let (word, after) = rest.split_at(end);
            rest = after;
            Some(word)
        })
    })
}

/// The position in `names` of the one that `word` is, or abbreviates.
fn position_among(names: &str, word: &str) -> Option<usize> {
    names.split(' ').position(|name| word.len() >= 3 && name.starts_with(word))
}

fn is_filler(word: &str) -> bool {
    FILLERS.split(' ').any(|filler| filler == word) || position_among(WEEKDAYS, word).is_some()
}

fn is_part_of_a_date(word: &str) -> bool {
    is_filler(word) || position_among(MONTHS, word).is_some()
}

/// Absent if the text has a word or a number that is no part of a date.
fn parts_of(text: &str) -> Option<Vec<Part>> {
    let mut parts = Vec::new();
    for word in words_in(text).filter(|word| !is_filler(word)) {
        if let Some(position) = position_among(MONTHS, word) {
            parts.push(Part::Month(position as i8 + 1));
        } else if word.len() <= 2 {
            parts.push(Part::Number(word.parse().ok()?));
        } else if matches!(word.len(), 4 | 6 | 8 | 12 | 14) && has_digits(word) {
            parts.push(Part::Year(word[..4].parse().ok()?));
            // The digits after the eighth are a time.
            for digits in [word.get(4..6), word.get(6..8)].into_iter().flatten() {
                parts.push(Part::Number(digits.parse().ok()?));
            }
        } else {
            return None;
        }
    }
    Some(parts)
}

/// A `month` or a `day` of 0 is unknown, as in FGDC's `19940700`.
fn days(year: i16, month: i8, day: i8) -> Option<DaySpan> {
    let first = Date::new(year, month.max(1), day.max(1)).ok()?;
    let last = match (month, day) {
        (0, _) => first.last_of_year(),
        (_, 0) => first.last_of_month(),
        _ => first,
    };
    Some(DaySpan { first: first.to_string().parse().ok()?, last: last.to_string().parse().ok()? })
}
