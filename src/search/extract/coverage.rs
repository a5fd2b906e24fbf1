//! Dates, periods and areas, as the standards and their authors write them.

use jiff::civil::Date;

use crate::types::Timestamp;

/// A date that may name a whole year or month. `last` is the start of its last day.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct DaySpan {
    pub first: Timestamp,
    pub last: Timestamp,
}

/// `1994`, `1994-07`, `199407`, `July 1994`, `19940718`, or ISO 8601 with a day.
pub fn day_in(text: &str) -> Option<DaySpan> {
    let text = text.trim();
    let in_words = ["%d %B %Y", "%d %b %Y"]
        .iter()
        .find_map(|form| Date::strptime(form, format!("1 {text}")).ok());
    let numeric = in_words.map(|date| date.strftime("%Y%m").to_string());
    let text = numeric.as_deref().unwrap_or(text);
    let number = |range| {
        text.get(range)
            .filter(|it: &&str| it.bytes().all(|b| b.is_ascii_digit()))?
            .parse::<i16>()
            .ok()
    };
    let month = match text.len() {
        4 => None,
        6 => Some(number(4..6)?),
        7 if text.get(4..5) == Some("-") => Some(number(5..7)?),
        // `xs:date` may have a zone, which says nothing without a time.
        _ => {
            let date =
                text.split_at_checked(10).filter(|(_, zone)| zone.starts_with(['Z', '+', '-']));
            return date
                .map_or(text, |(date, _)| date)
                .parse()
                .ok()
                .map(|at| DaySpan { first: at, last: at });
        }
    };
    let year = number(0..4)?;
    let date = |month: i16| Date::new(year, month.try_into().ok()?, 1).ok();
    let (first, last) = (date(month.unwrap_or(1))?, date(month.unwrap_or(12))?.last_of_month());
    Some(DaySpan { first: first.to_string().parse().ok()?, last: last.to_string().parse().ok()? })
}

/// A value in Dublin Core's notation, `name=value; name=value`.
fn component<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.split(';').filter_map(|pair| pair.split_once('='));
    pairs.find(|(own, _)| own.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

/// `1994/1996`, `1994/..`, `start=1994; end=1996`, `1994-1996` or a single date.
pub fn period_in(text: &str) -> Option<(Option<DaySpan>, Option<DaySpan>)> {
    let years = text.split_once('-').filter(|(from, to)| from.len() == 4 && to.len() == 4);
    let (begin, end) = match text.split_once('/').or(years) {
        _ if text.contains('=') => (component(text, "start"), component(text, "end")),
        Some((begin, end)) => (Some(begin), Some(end)),
        None => (Some(text), Some(text)),
    };
    Some((begin.and_then(day_in), end.and_then(day_in))).filter(|period| *period != (None, None))
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Area {
    pub north: f64,
    pub south: f64,
    pub east: f64,
    pub west: f64,
}

impl Area {
    pub fn new(north: f64, south: f64, east: f64, west: f64) -> Option<Self> {
        let is_on_earth = [north, south].iter().all(|it| it.abs() <= 90.0)
            && [east, west].iter().all(|it| it.abs() <= 360.0);
        // Adding zero makes -0 into 0.
        is_on_earth.then_some(Self {
            north: north + 0.0,
            south: south + 0.0,
            east: east + 0.0,
            west: west + 0.0,
        })
    }

    /// Dublin Core's Box or Point, or schema.org's pairs of latitude and longitude.
    pub fn parse(text: &str) -> Option<Self> {
        if text.contains('=') {
            let limit =
                |name, of_point| component(text, name).or(component(text, of_point))?.parse().ok();
            return Self::new(
                limit("northlimit", "north")?,
                limit("southlimit", "north")?,
                limit("eastlimit", "east")?,
                limit("westlimit", "east")?,
            );
        }
        let numbers = text.split([' ', ',']).filter(|it| !it.is_empty()).map(|it| it.parse().ok());
        match numbers.collect::<Option<Vec<f64>>>()?.as_slice() {
            &[south, west, north, east] => Self::new(north, south, east, west),
            points => {
                let corners =
                    points.chunks(2).map(|it| Self::new(it[0], it[0], *it.get(1)?, *it.get(1)?));
                corners.collect::<Option<Vec<_>>>()?.into_iter().reduce(Self::joined)
            }
        }
    }

    /// Around both. If one crosses the 180th meridian, by the shorter way round.
    pub fn joined(self, other: Self) -> Self {
        let eastward = |from: f64, to: f64| if to >= from { to - from } else { to - from + 360.0 };
        let starting_with = |first: Self, second: Self| {
            let (own, both) = (
                eastward(first.west, first.east),
                eastward(first.west, second.west) + eastward(second.west, second.east),
            );
            (own.max(both), if own >= both { first.east } else { second.east }, first.west)
        };
        let (east, west) = match [starting_with(self, other), starting_with(other, self)] {
            _ if self.west <= self.east && other.west <= other.east => {
                (self.east.max(other.east), self.west.min(other.west))
            }
            [(width, east, west), (wider, ..)] | [(wider, ..), (width, east, west)]
                if width <= wider && width < 360.0 =>
            {
                (east, west)
            }
            _ => (180.0, -180.0),
        };
        Self { north: self.north.max(other.north), south: self.south.min(other.south), east, west }
    }
}
