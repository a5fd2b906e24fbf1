//! This module makes up research data: the demo's files, and the objects of `--generate`.
//! The same seed always gives the same bytes, so a generated object need not be stored.

use std::fmt::Write;
use std::io;
use std::path::Path;

use quick_xml::escape::escape;

use crate::types::url;

/// The namespace of EML 2.2.0, which is also its format identifier.
pub const EML: &str = "https://eml.ecoinformatics.org/eml-2.2.0";

/// What a data set measures, and in which unit.
const TOPICS: [(&str, &str); 4] = [
    ("Stream temperature", "celsius"),
    ("Soil moisture", "percent"),
    ("Snow depth", "centimetres"),
    ("Breeding bird counts", "pairs"),
];

fn topic_and_unit(seed: u64) -> (&'static str, &'static str) {
    TOPICS[seed as usize % TOPICS.len()]
}

/// A CSV table with one row for each day.
pub fn table(seed: u64, rows: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (_, unit) = topic_and_unit(seed);
    let mut csv = format!("day,plot,{unit}\n");
    for day in 0..rows {
        let _ = writeln!(csv, "{day},{},{:.1}", rng.u8(1..20), rng.f32() * 30.0);
    }
    csv
}

/// An EML document. It has one method step for each of `plots`, which so decides its size.
pub fn science_metadata(seed: u64, pid: &str, plots: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (topic, unit) = topic_and_unit(seed);
    let west = rng.i32(-170..160);
    let south = rng.i32(-60..70);
    let year = rng.u32(1990..2020);
    let mut methods = String::new();
    for plot in 0..plots {
        let depth = rng.u32(1..200);
        let serial = rng.u64(..);
        let step = format!("Plot {plot}: logger {serial:x} at {depth} cm, read daily, in {unit}.");
        let _ = writeln!(
            methods,
            "      <methodStep><description><para>{step}</para></description></methodStep>"
        );
    }
    let station = "<organizationName>Example Field Station</organizationName>";
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<eml:eml xmlns:eml="{EML}" packageId="{pid}" system="d1cn">
  <dataset>
    <title>{topic} at site {seed}, {year} to {end}</title>
    <creator>{station}</creator>
    <pubDate>{end}</pubDate>
    <abstract><para>Made-up daily values in {unit}, for trying out a federation.</para></abstract>
    <keywordSet><keyword>{topic}</keyword><keyword>example</keyword></keywordSet>
    <coverage>
      <geographicCoverage>
        <geographicDescription>Site {seed}</geographicDescription>
        <boundingCoordinates>
          <westBoundingCoordinate>{west}</westBoundingCoordinate><eastBoundingCoordinate>{east}</eastBoundingCoordinate>
          <northBoundingCoordinate>{north}</northBoundingCoordinate><southBoundingCoordinate>{south}</southBoundingCoordinate>
        </boundingCoordinates>
      </geographicCoverage>
      <temporalCoverage><rangeOfDates>
        <beginDate><calendarDate>{year}-01-01</calendarDate></beginDate><endDate><calendarDate>{end}-12-31</calendarDate></endDate>
      </rangeOfDates></temporalCoverage>
    </coverage>
    <contact>{station}</contact>
    <methods>
{methods}    </methods>
  </dataset>
</eml:eml>
"#,
        pid = escape(pid),
        end = year + 3,
        east = west + 1,
        north = south + 1,
    )
}

/// An OAI-ORE resource map with the pid `own`, which says that `metadata` documents `data`.
fn resource_map(own: &str, metadata: &str, data: &str) -> String {
    let uri = |pid: &str| format!("https://localhost/cn/v2/resolve/{}", url::encode(pid));
    let own_uri = uri(own);
    let metadata_uri = uri(metadata);
    let data_uri = uri(data);
    format!(
        r##"<?xml version="1.0" encoding="UTF-8"?>
<rdf:RDF xmlns:ore="http://www.openarchives.org/ore/terms/" xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
    xmlns:dcterms="http://purl.org/dc/terms/" xmlns:cito="http://purl.org/spar/cito/">
  <ore:ResourceMap rdf:about="{own_uri}">
    <dcterms:identifier>{own}</dcterms:identifier>
    <ore:describes>
      <ore:Aggregation rdf:about="{own_uri}#aggregation">
        <ore:aggregates rdf:resource="{metadata_uri}"/>
        <ore:aggregates rdf:resource="{data_uri}"/>
      </ore:Aggregation>
    </ore:describes>
  </ore:ResourceMap>
  <rdf:Description rdf:about="{metadata_uri}">
    <dcterms:identifier>{metadata}</dcterms:identifier>
    <cito:documents rdf:resource="{data_uri}"/>
  </rdf:Description>
  <rdf:Description rdf:about="{data_uri}"><dcterms:identifier>{data}</dcterms:identifier></rdf:Description>
</rdf:RDF>
"##
    )
}

/// Writes a data package for each seed: a table, its science metadata and a resource map. They
/// name each other by the pids that the node `name` gives to these files. Blocks.
pub fn write_packages(folder: &Path, name: &str, seeds: std::ops::Range<u64>) -> io::Result<()> {
    for seed in seeds {
        let package = format!("site-{seed}");
        let pid = |file: &str| format!("{name}/{package}/{file}");
        let metadata = science_metadata(seed, &pid("metadata.xml"), 3);
        let map = resource_map(&pid("package.rdf"), &pid("metadata.xml"), &pid("data.csv"));
        let dir = folder.join(&package);
        std::fs::create_dir_all(&dir)?;
        std::fs::write(dir.join("data.csv"), table(seed, 365))?;
        std::fs::write(dir.join("metadata.xml"), metadata)?;
        std::fs::write(dir.join("package.rdf"), map)?;
    }
    Ok(())
}
