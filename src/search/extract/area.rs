//! Reads bounding boxes, joins them, and gives their geohashes.

use super::dates::has_digits;
use super::dcsv::component;

/// The length of the most precise geohash that is indexed.
const GEOHASH_LENGTH: usize = 9;

/// A bounding box in degrees. It crosses the 180th meridian if `west` is greater than `east`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Area {
    pub north: f64,
    pub south: f64,
    pub east: f64,
    pub west: f64,
}

/// Reads one coordinate, such as `-120.5`, `−120,5` or `120.5° W`.
pub fn degrees(text: &str) -> Option<f64> {
    let text = text.trim().replace('\u{2212}', "-").replace(',', ".");
    let number = text.trim_end_matches(['N', 'S', 'E', 'W']).trim_end_matches(['°', ' ']);
    let value: f64 = number.parse().ok()?;
    Some(if text.ends_with(['S', 'W']) { -value.abs() } else { value })
}

/// Whether a text is meant as a box or a point, and not as the name of a place.
pub fn looks_like_coordinates(text: &str) -> bool {
    let has_a_word = text.split(|c: char| !c.is_alphabetic()).any(|word| word.len() > 1);
    let text = text.to_lowercase();
    let is_dublin_core = text.contains("limit=") || text.contains("north=");
    is_dublin_core || (has_digits(&text) && !has_a_word)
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
                |name, of_point| degrees(component(text, name).or(component(text, of_point))?);
            return Self::new(
                limit("northlimit", "north")?,
                limit("southlimit", "north")?,
                limit("eastlimit", "east")?,
                limit("westlimit", "east")?,
            );
        }
        let numbers = text.split([' ', ',']).filter(|it| !it.is_empty()).map(degrees);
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

    /// The geohash of the centre. As in DataONE, a box without width or height has that of its
    /// south-west corner.
    pub fn geohash(self) -> Option<String> {
        let mut latitude = self.south;
        let mut longitude = self.west;
        if self.north != self.south && self.east != self.west {
            let east = if self.east < self.west { self.east + 360.0 } else { self.east };
            latitude = self.north.midpoint(self.south);
            longitude = self.west.midpoint(east);
        }
        if !(-180.0..180.0).contains(&longitude) {
            longitude = (longitude + 180.0).rem_euclid(360.0) - 180.0;
        }
        // The cells of a geohash end just short of the pole.
        let point = geohash::Coord { x: longitude, y: latitude.min(89.999_999) };
        geohash::encode(point, GEOHASH_LENGTH).ok()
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
