//! The terms in which `table` declares a field.

/// How the values of a field are matched.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FieldKind {
    /// Whole, letter for letter.
    Exact,
    /// Word by word, by Unicode's word boundaries, whatever their case and accents.
    Words,
    /// By English stems, split at all punctuation, and without stop words.
    English,
    /// Without case, punctuation and plurals.
    Sku,
    /// Split only at spaces, whatever the case.
    Spaces,
    /// Whole, by its letters alone.
    Letters,
    Flag,
    Int,
    Long,
    Float,
    Date,
    /// A date, for which a query may also give a whole year, month or day.
    Span,
}

impl FieldKind {
    pub fn is_number_or_date(self) -> bool {
        matches!(self, Self::Int | Self::Long | Self::Float | Self::Date | Self::Span)
    }

    /// Whether a value is indexed as it stands, so that its index entry is the value itself.
    pub fn is_verbatim(self) -> bool {
        matches!(self, Self::Exact | Self::Flag) || self.is_number_or_date()
    }

    /// The name of the nearest of Solr's types.
    pub fn solr_type(self) -> &'static str {
        match self {
            Self::Exact => "string",
            Self::Words | Self::English | Self::Sku | Self::Spaces | Self::Letters => "text",
            Self::Flag => "boolean",
            Self::Int => "int",
            Self::Long => "long",
            Self::Float => "float",
            Self::Date | Self::Span => "date",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Declaration {
    pub kind: FieldKind,
    /// Whether nothing gives the field a value. A query may name it, and finds nothing.
    pub is_unfilled: bool,
    pub is_list: bool,
    /// Whether a list may hold one value several times.
    pub keeps_repeats: bool,
    /// Whether the field is searched, but never returned.
    pub is_hidden: bool,
    /// Whether a value may be a text of several paragraphs.
    pub is_long: bool,
    /// Whether the index keeps the values by object too, which sorting and grouping need.
    pub has_column: bool,
    /// Whether the field holds a pid, and callers see the address at which that pid resolves.
    pub is_address: bool,
}

pub const EXACT: Declaration = Declaration::of(FieldKind::Exact).sortable();
pub const WORDS: Declaration = Declaration::of(FieldKind::Words);
pub const ENGLISH: Declaration = Declaration::of(FieldKind::English);
pub const SKU: Declaration = Declaration::of(FieldKind::Sku);
pub const SPACES: Declaration = Declaration::of(FieldKind::Spaces).sortable();
pub const LETTERS: Declaration = Declaration::of(FieldKind::Letters).sortable();
pub const FLAG: Declaration = Declaration::of(FieldKind::Flag).sortable();
pub const INT: Declaration = Declaration::of(FieldKind::Int).sortable();
pub const LONG: Declaration = Declaration::of(FieldKind::Long).sortable();
pub const FLOAT: Declaration = Declaration::of(FieldKind::Float).sortable();
pub const DATE: Declaration = Declaration::of(FieldKind::Date).sortable();
pub const SPAN: Declaration = Declaration::of(FieldKind::Span).sortable();

impl Declaration {
    const fn of(kind: FieldKind) -> Self {
        Self {
            kind,
            is_unfilled: false,
            is_list: false,
            keeps_repeats: false,
            is_hidden: false,
            is_long: false,
            has_column: false,
            is_address: false,
        }
    }

    pub const fn list(self) -> Self {
        Self { is_list: true, ..self }
    }

    pub const fn list_with_repeats(self) -> Self {
        Self { keeps_repeats: true, ..self.list() }
    }

    pub const fn hidden(self) -> Self {
        Self { is_hidden: true, ..self }
    }

    /// A column of long texts would be as large as the stored values, so there is none.
    pub const fn long(self) -> Self {
        Self { is_long: true, has_column: false, ..self }
    }

    pub const fn sortable(self) -> Self {
        Self { has_column: true, ..self }
    }

    pub const fn address(self) -> Self {
        Self { is_address: true, ..self }
    }

    pub const fn unfilled(self) -> Self {
        Self { is_unfilled: true, ..self }
    }
}
