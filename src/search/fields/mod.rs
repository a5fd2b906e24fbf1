//! The fields that can be searched, under DataONE's names, and their values.

mod address;
mod declaration;
mod table;
mod value;

pub use address::ResolveAddresses;
pub use declaration::FieldKind;
pub use table::Field;
pub use value::Value;

use crate::types::excerpt;

/// After an underscore, these make any name a field of DataONE's schema. They stand for Solr's types.
const DYNAMIC_SUFFIXES: [&str; 24] = [
    "b", "bm", "bs", "d", "dm", "ds", "dt", "dtm", "dts", "f", "fm", "fs", "i", "im", "is", "l",
    "lm", "ls", "s", "sm", "ss", "t", "tm", "txt",
];

impl Field {
    /// The fields that have a name of their own.
    pub fn all_named() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|field| *field != Self::Dynamic)
    }

    /// The field with exactly this name. As in Solr, case matters.
    pub fn named(name: &str) -> Result<Self, String> {
        if let Some(field) = Self::all_named().find(|field| field.as_str() == name) {
            return Ok(field);
        }
        match name.rsplit_once('_') {
            Some((_, suffix)) if DYNAMIC_SUFFIXES.contains(&suffix) => Ok(Self::Dynamic),
            _ => Err(format!("there is no field \"{}\"", excerpt(name, 40))),
        }
    }

    pub fn kind(self) -> FieldKind {
        self.declaration().kind
    }

    pub fn is_list(self) -> bool {
        self.declaration().is_list
    }

    /// The field whose values this one has, which is itself unless it is a copy.
    pub fn source(self) -> Self {
        self.copied_from().map_or(self, Self::source)
    }

    /// The field under which the index has this one. A copy that is matched like its source needs
    /// no entries of its own.
    pub fn indexed_as(self) -> Self {
        match self.copied_from() {
            Some(source) if source.kind() == self.kind() => source.indexed_as(),
            _ => self,
        }
    }

    pub fn is_filled(self) -> bool {
        !self.source().declaration().is_unfilled
    }

    /// Whether a reply can show the field.
    pub fn is_returned(self) -> bool {
        !self.declaration().is_hidden
    }

    pub fn is_sortable(self) -> bool {
        !self.is_filled() || (self.declaration().has_column && !self.is_list())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_has_as_many_fields_as_dataones_schema() {
        assert_eq!(Field::all_named().count(), 165);
    }

    #[test]
    fn a_name_is_known_in_its_own_case_or_by_its_suffix() {
        assert_eq!(Field::named("dateModified"), Ok(Field::DateModified));
        assert_eq!(Field::named("read_count_i"), Ok(Field::Dynamic));
        for unknown in ["datemodified", "*", "geohash_10", "i", "isAuthorized"] {
            assert!(Field::named(unknown).is_err(), "{unknown}");
        }
    }

    #[test]
    fn a_copy_is_a_list_if_its_source_is() {
        for field in Field::all_named() {
            assert_eq!(field.is_list(), field.source().is_list(), "{field}");
        }
    }
}
