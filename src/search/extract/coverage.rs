//! Reads dates, periods and areas, in the forms that the standards and their authors use.

use jiff::civil::Date;

use crate::types::Timestamp;

/// The days that one date names, which may be a whole year or month. `last` is the start of the
/// last day.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct DaySpan {
    pub first: Timestamp,
    pub last: Timestamp,
}

/// Reads `1994`, `1994-07`, `199407`, `July 1994`, `19940718`, or ISO 8601 with a day.
pub fn day_in(text: &str) -> Option<DaySpan> {
    let text = text.trim();
    let in_digits = month_in_digits(text);
    let text = in_digits.as_deref().unwrap_or(text);
    let month = match text.len() {
        4 => None,
        6 => Some(number_in(text.get(4..6)?)?),
        7 if text.get(4..5) == Some("-") => Some(number_in(text.get(5..7)?)?),
        _ => return single_day(text),
    };
    let year = number_in(text.get(0..4)?)?;
    let first_of = |month: i16| Date::new(year, month.try_into().ok()?, 1).ok();
    let first = first_of(month.unwrap_or(1))?;
    let last = first_of(month.unwrap_or(12))?.last_of_month();
    Some(DaySpan { first: first.to_string().parse().ok()?, last: last.to_string().parse().ok()? })
}

/// Turns `July 1994` or `Jul 1994` into `199407`.
fn month_in_digits(text: &str) -> Option<String> {
    let forms = ["%d %B %Y", "%d %b %Y"];
    let date = forms.iter().find_map(|form| Date::strptime(form, format!("1 {text}")).ok())?;
    Some(date.strftime("%Y%m").to_string())
}

/// Reads digits only, where `parse` would also take a sign.
fn number_in(digits: &str) -> Option<i16> {
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    digits.parse().ok()
}

fn single_day(text: &str) -> Option<DaySpan> {
    // `xs:date` may have a zone, which says nothing without a time.
    let without_zone = match text.split_at_checked(10) {
        Some((date, zone)) if zone.starts_with(['Z', '+', '-']) => date,
        _ => text,
    };
    let instant = without_zone.parse().ok()?;
    Some(DaySpan { first: instant, last: instant })
}

/// A value in Dublin Core's notation, `name=value; name=value`.
fn component<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.split(';').filter_map(|pair| pair.split_once('='));
    pairs.find(|(own, _)| own.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

/// A period of which at least one end is known.
pub struct CoveredPeriod {
    pub begin: Option<DaySpan>,
    pub end: Option<DaySpan>,
}

/// Reads `1994/1996`, `1994/..`, `start=1994; end=1996`, `1994-1996` or a single date.
pub fn period_in(text: &str) -> Option<CoveredPeriod> {
    let years = text.split_once('-').filter(|(from, to)| from.len() == 4 && to.len() == 4);
    let (begin, end) = if text.contains('=') {
        (component(text, "start"), component(text, "end"))
    } else if let Some((begin, end)) = text.split_once('/').or(years) {
        (Some(begin), Some(end))
    } else {
        (Some(text), Some(text))
    };
    match (begin.and_then(day_in), end.and_then(day_in)) {
        (None, None) => None,
        (begin, end) => Some(CoveredPeriod { begin, end }),
    }
}

/// A bounding box in degrees. It crosses the 180th meridian if `west` is greater than `east`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Area {
    pub north: f64,
    pub south: f64,
    pub east: f64,
    pub west: f64,
}

impl Area {
    /// Absent if a side is out of range or not a number.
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
                let point = |pair: &[f64]| match *pair {
                    [latitude, longitude] => Self::new(latitude, latitude, longitude, longitude),
                    _ => None,
                };
                let corners: Vec<_> = points.chunks(2).map(point).collect::<Option<_>>()?;
                corners.into_iter().reduce(Self::joined)
            }
        }
    }

    /// The box around both. If either crosses the 180th meridian, it goes the shorter way round.
    pub fn joined(self, other: Self) -> Self {
        let north = self.north.max(other.north);
        let south = self.south.min(other.south);
        if self.west <= self.east && other.west <= other.east {
            let east = self.east.max(other.east);
            let west = self.west.min(other.west);
            return Self { north, south, east, west };
        }
        let from_self = Longitudes::covering(self, other);
        let from_other = Longitudes::covering(other, self);
        let shorter = if from_self.width <= from_other.width { from_self } else { from_other };
        if shorter.width < 360.0 {
            Self { north, south, east: shorter.east, west: shorter.west }
        } else {
            Self { north, south, east: 180.0, west: -180.0 }
        }
    }
}

/// A range of longitudes, which runs eastward from `west` for `width` degrees.
struct Longitudes {
    west: f64,
    east: f64,
    width: f64,
}

impl Longitudes {
    /// The range that starts at the west side of `first` and covers both boxes.
    fn covering(first: Area, second: Area) -> Self {
        let eastward = |from: f64, to: f64| if to >= from { to - from } else { to - from + 360.0 };
        let past_first = eastward(first.west, first.east);
        let past_second = eastward(first.west, second.west) + eastward(second.west, second.east);
        let east = if past_first >= past_second { first.east } else { second.east };
        Self { west: first.west, east, width: past_first.max(past_second) }
    }
}
