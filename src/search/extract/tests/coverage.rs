//! Dates, periods and areas, as people write them.

use super::*;
use crate::search::extract::area::Area;
use crate::search::extract::dates::{CoveredPeriod, period_in};
use crate::types::Timestamp;

/// The first and the last day.
fn period(text: &str) -> Option<String> {
    let CoveredPeriod { begin, end } = period_in(text)?;
    let day =
        |date: Option<Timestamp>| date.map_or("..".into(), |it| it.to_string()[..10].to_owned());
    Some(format!("{} {}", day(begin.map(|it| it.first)), day(end.map(|it| it.last))))
}

#[test]
fn a_day_is_read_in_any_usual_spelling() {
    for text in [
        "2022-04-27",
        "20220427",
        "20220427Z",
        "2022-04-27Z",
        "2022-04-27-05:00",
        "2022-04-27 10:30:00",
        "2022-04-27T10:30:00-0500",
        "202204271030",
        "2022/04/27",
        "2022/4/27 10:30",
        "2022.04.27",
        "2022-4-27",
        "27 Apr 2022",
        "27-APR-2022",
        "27Apr2022",
        "April 27th, 2022",
        "Apr. 27, 2022",
        "Wed, 27 Apr 2022 10:30:00 GMT",
        "04/27/2022",
        "27/04/2022",
        "27.4.2022",
    ] {
        assert_eq!(period(text).as_deref(), Some("2022-04-27 2022-04-27"), "{text}");
    }
}

#[test]
fn years_months_and_periods_are_read_with_their_first_and_last_day() {
    for (expected, texts) in [
        (
            "1994-01-01 1994-12-31",
            "1994 | 1994Z | c. 1994 | [1994?] | mid-1994 | Spring 1994 | 04/05/1994",
        ),
        (
            "1994-11-01 1994-11-30",
            "199411 | 19941100 | 1994-11 | 11/1994 | November, 1994 | Nov-1994 | 1994-Nov",
        ),
        (
            "1991-01-01 1992-12-31",
            "1991-1992 | 1991/1992 | 1991 – 1992 | 1991/92 | From 1991 to 1992 | 1991, 1992",
        ),
        (
            "1991-05-01 1992-02-29",
            "1991-05/1992-02 | May 1991 - Feb 1992 | 1991/05/01-1992/02/29 | 19910501-19920229",
        ),
        (
            "1992-01-01 ..",
            "1992 onwards | 1992- | 1992/.. | 1992 to present | 1992-ongoing | since 1992",
        ),
        (".. 2001-05-31", "../2001-05 | until May 2001 | name=Survey; end=2001-05;"),
        ("1994-07-19 ..", "1994-07-18T23:00:00-02:00/.."),
        ("1990-01-01 1999-12-31", "1990s"),
        ("2016-01-01 2017-01-01", "2016-01-01/P1Y"),
        ("1654-03-01 1654-03-01", "16540301"),
    ] {
        for text in texts.split(" | ") {
            assert_eq!(period(text).as_deref(), Some(expected), "{text}");
        }
    }
    let unreadable = "Unknown | Present | 1994-13 | é94 | Iceland | 2019-02-30 | Route 66 | - \
        | -8000/1950 | -0024/-0022 | -0100 | -0500-01-01 | 2500 BC | 0000-00-00 | start=-0500";
    for text in unreadable.split(" | ") {
        assert_eq!(period(text), None, "{text}");
    }
}

#[test]
fn a_date_that_cannot_be_read_is_a_flaw_and_the_rest_is_kept() {
    let extracted = read(fixture("eml.xml").replace(">2019<", ">2019-02-30<")).unwrap();
    let flaw = "line 11: \"2019-02-30\" cannot be read as a date; the rest is indexed";
    assert_eq!(extracted.flaw.as_deref(), Some(flaw));
    assert!(extracted.fields.has(Field::BeginDate) && !extracted.fields.has(Field::PubDate));
}

#[test]
fn boxes_are_read_and_joined_the_shorter_way_round() {
    assert_eq!(Area::parse("1 2 3 0 -1 5 1 2"), Area::new(3.0, -1.0, 5.0, 0.0));
    let joined = |a, b| Some(Area::parse(a)?.joined(Area::parse(b)?));
    assert_eq!(joined("-20 170 -10 -170", "0,175"), Area::new(0.0, -20.0, -170.0, 170.0));
    assert_eq!(joined("0 -160 0 -140", "0 170 0 -170"), Area::new(0.0, 0.0, -140.0, 170.0));
    assert_eq!(joined("0 -175 0 175", "0 170 0 -170"), Area::new(0.0, 0.0, 180.0, -180.0));
    assert!(Area::parse("-0.0 -0").unwrap().west.is_sign_positive());
    assert_eq!(["NaN 1", "95 0", "1 2 3", "Iceland"].map(Area::parse), [None; 4]);
}

/// 57.64911° north, 10.40744° east is the usual example of a geohash, `u4pruydqqvj`.
#[test]
fn a_geohash_is_that_of_the_centre_or_of_the_corner_of_a_flat_box() {
    let hash = |text| Area::parse(text).unwrap().geohash().unwrap();
    assert_eq!(hash("57 10 58.29822 10.81488"), "u4pruydqq");
    assert_eq!(hash("57.64911 10.40744 57.64911 30"), "u4pruydqq");
    assert_eq!(hash("50 178 54 -170"), hash("52 -176"));
    assert_eq!(hash("0 350"), hash("0 -10"));
    assert_eq!(["90 180", "-90 -180"].map(hash), ["bpbpbpbpb", "000000000"]);
}

#[test]
fn each_box_has_its_geohashes_and_one_with_a_bad_side_is_left_out_whole() {
    let eml = fixture("eml.xml");
    let geohashes = |eml| {
        lines(&read(eml).unwrap().fields, |it| it == Field::Geohash1 || it == Field::Geohash4)
    };
    assert_eq!(geohashes(&eml), "geohash_1: g\ngeohash_4: g7xj | geb0\n");
    let spoilt = eml.replace(">-24.125<", "><");
    assert_eq!(geohashes(&spoilt), "geohash_1: g\ngeohash_4: geb0\n");
    let sides = "southBoundCoord: 66.0\neastBoundCoord: -22.0\nwestBoundCoord: -23.0";
    assert!(lines(&read(spoilt).unwrap().fields, |_| true).contains(sides));
}

#[test]
fn a_side_is_read_as_people_type_it_and_a_box_that_cannot_be_read_is_a_flaw() {
    let eml = fixture("eml.xml");
    let with_west = |west: &str| eml.replace(">-24.125<", &format!(">{west}<"));
    for west in ["\u{2212}24.125", "-24,125", "24.125 W", "24.125°W", "-24.125°"] {
        assert_eq!(common_fields(with_west(west)), STUDY, "{west}");
    }
    for west in ["", "abc", "-400", "24°07'30\""] {
        let flaw = read(with_west(west)).unwrap().flaw.unwrap_or_default();
        assert!(flaw.starts_with("line ") && flaw.contains("as a bounding box"), "{west}: {flaw}");
    }
}

#[test]
fn a_coverage_that_names_a_place_or_a_period_is_no_flaw() {
    let flaw =
        |text| read(format!("<dc><title>T</title><coverage>{text}</coverage></dc>")).unwrap().flaw;
    for text in ["Iceland", "Route 66", "1991, 1992", "1991-1992", "start=1991; end=1992"] {
        assert_eq!(flaw(text), None, "{text}");
    }
    for text in ["95.5 10.5", "northlimit=95; southlimit=1; eastlimit=2; westlimit=1"] {
        assert!(flaw(text).is_some(), "{text}");
    }
}

#[test]
fn the_end_of_an_embargo_is_the_date_of_publication_only_if_there_is_no_other() {
    let embargo = "<date>info:eu-repo/date/embargoEnd/2021-01-01</date>";
    assert!(fields(format!("<dc>{embargo}<date>2018-06-01</date></dc>")).contains("2018-06-01"));
    assert!(fields(format!("<dc>{embargo}</dc>")).contains("pubDate: 2021-01-01"));
}
