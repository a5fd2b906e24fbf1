//! Declares every field of DataONE's Solr schema, once.
//!
//! Whoever changes this table, or what goes into a field, must raise `schema::SCHEMA_VERSION`.

use super::declaration::{
    DATE, Declaration, ENGLISH, EXACT, FLAG, FLOAT, INT, LETTERS, LONG, SKU, SPACES, SPAN, WORDS,
};
use crate::types::word_enum;

macro_rules! fields {
    ($($(#[$doc:meta])* $variant:ident = $name:literal: $declaration:expr
        $(, copy of $source:ident)?;)+) => {
        word_enum!(Field { $($(#[$doc])* $variant = $name),+ });

        impl Field {
            pub fn declaration(self) -> &'static Declaration {
                match self {
                    $(Self::$variant => const { &$declaration }),+
                }
            }

            /// The field whose values this one repeats.
            pub(super) fn copied_from(self) -> Option<Self> {
                match self {
                    $($(Self::$variant => Some(Self::$source),)?)+
                    _ => None,
                }
            }
        }
    };
}

/// A list that is searched word by word, and is never returned.
const HIDDEN_WORDS: Declaration = WORDS.list().hidden();

fields! {
    // System metadata.
    Id = "id": EXACT;
    Identifier = "identifier": WORDS.sortable(), copy of Id;
    Sku = "sku": SKU, copy of Id;
    DataUrl = "dataUrl": EXACT.address(), copy of Id;
    SeriesId = "seriesId": EXACT;
    FormatId = "formatId": EXACT;
    FormatType = "formatType": EXACT;
    Size = "size": LONG;
    Checksum = "checksum": EXACT;
    ChecksumAlgorithm = "checksumAlgorithm": EXACT;
    FileName = "fileName": EXACT;
    MediaType = "mediaType": EXACT;
    MediaTypeProperty = "mediaTypeProperty": EXACT.list();
    Submitter = "submitter": EXACT;
    RightsHolder = "rightsHolder": EXACT;
    IsPublic = "isPublic": FLAG;
    ReadPermission = "readPermission": EXACT.list();
    WritePermission = "writePermission": EXACT.list();
    ChangePermission = "changePermission": EXACT.list();
    Archived = "archived": FLAG;
    Datasource = "datasource": EXACT;
    AuthoritativeMn = "authoritativeMN": EXACT;
    ReplicationAllowed = "replicationAllowed": FLAG;
    NumberReplicas = "numberReplicas": INT;
    PreferredReplicationMn = "preferredReplicationMN": EXACT.list();
    BlockedReplicationMn = "blockedReplicationMN": EXACT.list();
    ReplicaMn = "replicaMN": EXACT.list();
    ReplicationStatus = "replicationStatus": EXACT.list_with_repeats();
    ReplicaVerifiedDate = "replicaVerifiedDate": DATE.list_with_repeats();
    Obsoletes = "obsoletes": EXACT;
    ObsoletedBy = "obsoletedBy": EXACT;
    DateUploaded = "dateUploaded": DATE;
    UpdateDate = "updateDate": DATE, copy of DateUploaded;
    DateModified = "dateModified": DATE;

    // Description.
    Title = "title": WORDS.sortable();
    TitleStr = "titlestr": EXACT.hidden(), copy of Title;
    Abstract = "abstract": WORDS.long();
    Keywords = "keywords": EXACT.list();
    KeywordsText = "keywordsText": HIDDEN_WORDS, copy of Keywords;
    PubDate = "pubDate": SPAN;
    DatePublished = "datePublished": SPAN, copy of PubDate;
    Purpose = "purpose": WORDS.long();
    Edition = "edition": WORDS;
    Geoform = "geoform": EXACT;
    PresentationCat = "presentationCat": EXACT, copy of Geoform;
    GcmdKeyword = "gcmdKeyword": WORDS.list();
    WebUrl = "webUrl": EXACT.list();
    FileId = "fileID": EXACT.address();
    Label = "label": SPACES;
    Logo = "logo": EXACT;
    CollectionQuery = "collectionQuery": EXACT.long();
    Text = "text": ENGLISH.hidden();
    SolrText = "_text_": ENGLISH.hidden(), copy of Text;

    // People.
    Author = "author": EXACT;
    AuthorSurName = "authorSurName": EXACT;
    AuthorSurNameSort = "authorSurNameSort": LETTERS, copy of AuthorSurName;
    AuthorGivenName = "authorGivenName": EXACT;
    AuthorGivenNameSort = "authorGivenNameSort": LETTERS, copy of AuthorGivenName;
    AuthorLastName = "authorLastName": EXACT.list();
    Origin = "origin": EXACT.list();
    OriginText = "originText": HIDDEN_WORDS, copy of Origin;
    Originator = "originator": EXACT.list();
    OriginatorText = "originatorText": HIDDEN_WORDS, copy of OriginText;
    Investigator = "investigator": EXACT.list();
    InvestigatorText = "investigatorText": HIDDEN_WORDS, copy of Investigator;
    ContactOrganization = "contactOrganization": EXACT.list();
    ContactOrganizationText = "contactOrganizationText": HIDDEN_WORDS, copy of ContactOrganization;

    // Time and place.
    BeginDate = "beginDate": DATE;
    EndDate = "endDate": DATE;
    North = "northBoundCoord": FLOAT;
    South = "southBoundCoord": FLOAT;
    East = "eastBoundCoord": FLOAT;
    West = "westBoundCoord": FLOAT;
    Geohash1 = "geohash_1": SPACES.list();
    Geohash2 = "geohash_2": SPACES.list();
    Geohash3 = "geohash_3": SPACES.list();
    Geohash4 = "geohash_4": SPACES.list();
    Geohash5 = "geohash_5": SPACES.list();
    Geohash6 = "geohash_6": SPACES.list();
    Geohash7 = "geohash_7": SPACES.list();
    Geohash8 = "geohash_8": SPACES.list();
    Geohash9 = "geohash_9": SPACES.list();
    Site = "site": EXACT.list();
    SiteText = "siteText": HIDDEN_WORDS, copy of Site;
    PlaceKey = "placeKey": WORDS.list();
    NamedLocation = "namedLocation": EXACT.list();

    // Taxa and variables.
    Kingdom = "kingdom": EXACT.list();
    Phylum = "phylum": EXACT.list();
    Class = "class": EXACT.list();
    Order = "order": EXACT.list();
    Family = "family": EXACT.list();
    Genus = "genus": EXACT.list();
    Species = "species": EXACT.list();
    ScientificName = "scientificName": EXACT.list();
    AttributeName = "attributeName": EXACT.list_with_repeats();
    AttributeLabel = "attributeLabel": EXACT.list_with_repeats();
    AttributeDescription = "attributeDescription": WORDS.list_with_repeats();
    AttributeUnit = "attributeUnit": EXACT.list_with_repeats();
    Attribute = "attribute": WORDS.list_with_repeats();
    Parameter = "parameter": EXACT.list();
    ParameterText = "parameterText": HIDDEN_WORDS, copy of Parameter;

    // Funding and licences.
    Project = "project": EXACT.list();
    ProjectText = "projectText": HIDDEN_WORDS, copy of Project;
    Funding = "funding": EXACT.list().long();
    FundingText = "fundingText": HIDDEN_WORDS, copy of Funding;
    FunderName = "funderName": EXACT.list();
    FunderIdentifier = "funderIdentifier": EXACT.list();
    AwardNumber = "awardNumber": EXACT.list();
    AwardTitle = "awardTitle": EXACT.list();
    LicenseName = "licenseName": EXACT.list();
    LicenseUrl = "licenseUrl": EXACT.list();
    LicenseDescription = "licenseDescription": EXACT.list().long();

    // Services.
    IsService = "isService": FLAG;
    ServiceCoupling = "serviceCoupling": EXACT;
    ServiceTitle = "serviceTitle": WORDS.long();
    ServiceDescription = "serviceDescription": WORDS.long();
    ServiceType = "serviceType": EXACT.list_with_repeats();
    ServiceEndpoint = "serviceEndpoint": EXACT.list_with_repeats();
    ServiceInput = "serviceInput": EXACT.list_with_repeats();
    ServiceOutput = "serviceOutput": EXACT.list_with_repeats();

    // Packages, provenance and annotations.
    ResourceMap = "resourceMap": EXACT.list();
    Documents = "documents": EXACT.list();
    IsDocumentedBy = "isDocumentedBy": EXACT.list();
    IsPartOf = "isPartOf": EXACT.list();
    HasPart = "hasPart": EXACT.list();
    WasDerivedFrom = "prov_wasDerivedFrom": EXACT.list();
    HasDerivations = "prov_hasDerivations": EXACT.list();
    GeneratedByExecution = "prov_generatedByExecution": EXACT.list();
    GeneratedByProgram = "prov_generatedByProgram": EXACT.list();
    GeneratedByUser = "prov_generatedByUser": EXACT.list();
    UsedByExecution = "prov_usedByExecution": EXACT.list();
    UsedByProgram = "prov_usedByProgram": EXACT.list();
    UsedByUser = "prov_usedByUser": EXACT.list();
    Used = "prov_used": EXACT.list();
    Generated = "prov_generated": EXACT.list();
    WasExecutedByExecution = "prov_wasExecutedByExecution": EXACT.list();
    WasExecutedByUser = "prov_wasExecutedByUser": EXACT.list();
    WasInformedBy = "prov_wasInformedBy": EXACT.list();
    InstanceOfClass = "prov_instanceOfClass": EXACT.list();
    Annotation = "sem_annotation": EXACT.list();
    AnnotatedBy = "sem_annotated_by": EXACT.list();
    Comment = "sem_comment": EXACT.list().long();
    Annotates = "sem_annotates": EXACT.list();

    // DataONE's schema has these, but its indexer gives them no value either.
    IsSpatial = "isSpatial": EXACT.unfilled();
    NoBoundingBox = "noBoundingBox": EXACT.unfilled();
    Decade = "decade": EXACT.unfilled();
    LterSite = "LTERSite": EXACT.unfilled();
    Language = "language": EXACT.unfilled();
    KeyConcept = "keyConcept": EXACT.list().unfilled();
    RelatedOrganizations = "relatedOrganizations": EXACT.list().unfilled();
    Sensor = "sensor": EXACT.list().unfilled();
    SensorText = "sensorText": HIDDEN_WORDS, copy of Sensor;
    Source = "source": EXACT.list().unfilled();
    SourceText = "sourceText": HIDDEN_WORDS, copy of Source;
    Term = "term": EXACT.list().unfilled();
    TermText = "termText": HIDDEN_WORDS, copy of Term;
    Topic = "topic": EXACT.list().unfilled();
    TopicText = "topicText": HIDDEN_WORDS, copy of Topic;
    WasGeneratedBy = "prov_wasGeneratedBy": EXACT.list().unfilled();
    HasSources = "prov_hasSources": EXACT.list().unfilled();
    LicenseNameText = "licenseNameText": HIDDEN_WORDS.unfilled();
    LicenseDescriptionText = "licenseDescriptionText": HIDDEN_WORDS.unfilled();
    OgcUrl = "ogcUrl": WORDS.unfilled();
    SolrVersion = "_version_": LONG.hidden().unfilled();
    SolrRoot = "_root_": EXACT.hidden().unfilled();
    /// Any name that the schema accepts for its suffix, such as `read_count_i`.
    Dynamic = "*": EXACT.hidden().unfilled();
}
