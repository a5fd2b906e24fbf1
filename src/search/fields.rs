//! The fields that can be searched, under DataONE's names, and their values.

use std::fmt;

use crate::types::{Timestamp, word_enum};

word_enum!(
    /// Whoever changes this list, or what goes into a field, must raise `index::SCHEMA_VERSION`.
    Field {
        Id = "id",
        Identifier = "identifier",
        SeriesId = "seriesId",
        FormatId = "formatId",
        FormatType = "formatType",
        Size = "size",
        Checksum = "checksum",
        ChecksumAlgorithm = "checksumAlgorithm",
        FileName = "fileName",
        Submitter = "submitter",
        RightsHolder = "rightsHolder",
        IsPublic = "isPublic",
        Archived = "archived",
        Datasource = "datasource",
        AuthoritativeMn = "authoritativeMN",
        ReplicaMn = "replicaMN",
        Obsoletes = "obsoletes",
        ObsoletedBy = "obsoletedBy",
        DateUploaded = "dateUploaded",
        DateModified = "dateModified",
        Title = "title",
        Abstract = "abstract",
        Keywords = "keywords",
        Author = "author",
        Origin = "origin",
        PubDate = "pubDate",
        BeginDate = "beginDate",
        EndDate = "endDate",
        North = "northBoundCoord",
        South = "southBoundCoord",
        East = "eastBoundCoord",
        West = "westBoundCoord",
        Text = "text",
        ResourceMap = "resourceMap",
        Documents = "documents",
        IsDocumentedBy = "isDocumentedBy",
    }
);

word_enum!(
    /// The type of a field, spelt as in Solr.
    Kind {
        /// Matched whole, letter for letter.
        Exact = "string",
        /// Matched word by word, whatever their case and accents.
        Words = "text",
        Flag = "boolean",
        Count = "long",
        Degrees = "float",
        Date = "date",
    }
);

impl Field {
    /// The field with exactly this name. As in Solr, case matters.
    pub fn named(name: &str) -> Result<Self, String> {
        let found = Self::ALL.iter().find(|field| field.as_str() == name);
        found
            .copied()
            .ok_or_else(|| format!("there is no field \"{}\"", crate::types::excerpt(name, 40)))
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::Identifier | Self::Title | Self::Abstract | Self::Text => Kind::Words,
            Self::IsPublic | Self::Archived => Kind::Flag,
            Self::Size => Kind::Count,
            Self::North | Self::South | Self::East | Self::West => Kind::Degrees,
            Self::DateUploaded
            | Self::DateModified
            | Self::PubDate
            | Self::BeginDate
            | Self::EndDate => Kind::Date,
            _ => Kind::Exact,
        }
    }

    pub fn is_list(self) -> bool {
        use Field::{Documents, IsDocumentedBy, Keywords, Origin, ReplicaMn, ResourceMap};
        matches!(self, ReplicaMn | Keywords | Origin | ResourceMap | Documents | IsDocumentedBy)
    }

    /// Whether a reply can show the field. `text` is indexed, but not stored.
    pub fn is_returned(self) -> bool {
        self != Self::Text
    }

    pub fn is_sortable(self) -> bool {
        !self.is_list() && !matches!(self, Self::Text | Self::Abstract)
    }

    pub fn has_facets(self) -> bool {
        matches!(self.kind(), Kind::Exact | Kind::Flag)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Text(String),
    Flag(bool),
    Count(u64),
    Degrees(f64),
    Date(Timestamp),
}

/// Writes a value as Solr does: a date has a fraction of a second only if it needs one.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Flag(flag) => flag.fmt(f),
            Self::Count(count) => count.fmt(f),
            Self::Degrees(degrees) => write!(f, "{degrees:?}"),
            Self::Date(date) => f.write_str(&date.to_string().replace(".000Z", "Z")),
        }
    }
}
