//! Turns text into the words under which it is indexed and looked up.
//!
//! A splitter finds where the words are: `unicode` as Lucene's standard tokenizer does, and
//! `english` at all punctuation. An analyzer is a splitter followed by filters, such as a stemmer.

mod english;
mod splitter;
mod unicode;

pub use english::{is_ideograph, with_spaces_at_case_changes};
use splitter::{Splitter, Word};
use tantivy::tokenizer::{
    AsciiFoldingFilter, LowerCaser, RawTokenizer, RemoveLongFilter, Stemmer, StopWordFilter,
    TextAnalyzer, TextAnalyzerBuilder, Tokenizer,
};

use crate::types::word_enum;

/// The words that Solr leaves out of English text.
const STOP_WORDS: &str = "a an and are as at be but by for if in into is it no not of on or such that the their then there these they this to was will with";
const MAX_WORD_BYTES: usize = 200;

word_enum!(
    /// An index's schema refers to these by name, so a name must keep its meaning for as long as
    /// the index of an earlier release may have it. All of them drop case and accents.
    Analyzer {
        /// Unicode's words.
        Unicode = "unicode",
        /// Runs of letters and digits.
        Runs = "words",
        /// The stems of `Runs`, without stop words.
        Stems = "stems",
        /// `Runs`, and also the joined form and the parts of a compound.
        Compounds = "compounds",
        /// The stems of `Compounds`, without stop words.
        CompoundStems = "compound-stems",
        /// What stands between spaces, without its punctuation and the "s" of a plural.
        Sku = "sku",
        /// What stands between spaces.
        Spaces = "spaces",
        /// The letters of the whole text, as one word.
        Letters = "letters",
        /// The whole text.
        Folded = "folded",
    }
);

fn folding(tokenizer: impl Tokenizer) -> TextAnalyzerBuilder {
    TextAnalyzer::builder(tokenizer).filter(LowerCaser).filter_dynamic(AsciiFoldingFilter)
}

fn words_by(split: splitter::Split) -> TextAnalyzerBuilder {
    folding(Splitter::new(split)).filter_dynamic(RemoveLongFilter::limit(MAX_WORD_BYTES))
}

fn stems_by(split: splitter::Split) -> TextAnalyzerBuilder {
    words_by(split)
        .filter_dynamic(StopWordFilter::remove(STOP_WORDS.split(' ').map(String::from)))
        .filter_dynamic(Stemmer::default())
}

fn split_at_spaces<'a>(text: &'a str, words: &mut Vec<Word<'a>>) {
    words.extend(text.split_whitespace().enumerate().map(|(at, word)| Word::new(at, word)));
}

fn split_as_sku<'a>(text: &'a str, words: &mut Vec<Word<'a>>) {
    for (position, word) in text.split_whitespace().enumerate() {
        let joined = word.replace(|c: char| !c.is_alphanumeric(), "").to_lowercase();
        let singular = match joined.strip_suffix('s') {
            Some(stem) if stem.len() > 1 && !stem.ends_with(['s', 'u']) => stem,
            _ => &joined,
        };
        if !singular.is_empty() {
            words.push(Word::new(position, singular.to_owned()));
        }
    }
}

fn keep_letters<'a>(text: &'a str, words: &mut Vec<Word<'a>>) {
    let letters = text.replace(|c: char| !c.is_alphabetic(), "");
    if !letters.is_empty() {
        words.push(Word::new(0, letters));
    }
}

impl Analyzer {
    fn build(self) -> TextAnalyzer {
        let builder = match self {
            Self::Unicode => words_by(unicode::split),
            Self::Runs => words_by(english::split_into_runs),
            Self::Stems => stems_by(english::split_into_runs),
            Self::Compounds => words_by(english::split_with_compounds),
            Self::CompoundStems => stems_by(english::split_with_compounds),
            Self::Sku => folding(Splitter::new(split_as_sku)),
            Self::Spaces => folding(Splitter::new(split_at_spaces)),
            Self::Letters => folding(Splitter::new(keep_letters)),
            Self::Folded => folding(RawTokenizer::default()),
        };
        builder.build()
    }

    /// The analyzer for a query on a field that was indexed with this one. A phrase has one word at
    /// each position, so it leaves out the further forms of a compound.
    pub fn for_queries(self) -> Self {
        match self {
            Self::Compounds => Self::Runs,
            Self::CompoundStems => Self::Stems,
            other => other,
        }
    }

    /// The words of `text`, each with its position.
    pub fn words(self, text: &str) -> Vec<(usize, String)> {
        let mut words = Vec::new();
        self.build()
            .token_stream(text)
            .process(&mut |token| words.push((token.position, token.text.clone())));
        words
    }
}

/// Gives the index the analyzers that its schema names.
pub fn register(index: &tantivy::Index) {
    for analyzer in Analyzer::ALL {
        index.tokenizers().register(analyzer.as_str(), analyzer.build());
        index.fast_field_tokenizer().register(analyzer.as_str(), analyzer.build());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(analyzer: Analyzer, text: &str) -> String {
        let words = analyzer.words(text).into_iter().map(|(at, word)| format!("{at}:{word}"));
        words.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn unicode_keeps_underscores_decimal_points_and_colons_between_letters() {
        for (text, expected) in [
            ("resource_map_doi:10.5072/KELP", "0:resource_map_doi 1:10.5072 2:kelp"),
            ("urn:uuid:ab-12", "0:urn:uuid:ab 1:12"),
            ("Jose\u{301}’s km² __", "0:jose's 1:km"),
            ("北极 ภาษาไทย x", "0:北 1:极 2:ภาษาไทย 3:x"),
        ] {
            assert_eq!(words(Analyzer::Unicode, text), expected);
        }
    }

    #[test]
    fn a_compound_is_also_indexed_joined_and_in_parts_without_moving_its_neighbours() {
        assert_eq!(
            words(Analyzer::Compounds, "a long-term NetCdf file"),
            "0:a 1:long 1:longterm 2:term 2:longterm 3:netcdf 3:net 4:file 4:cdf"
        );
        assert_eq!(words(Analyzer::Compounds, "3.5 U.S."), "0:3 1:5 2:u 2:us 3:s 3:us");
    }

    #[test]
    fn the_other_analyzers_keep_what_their_fields_are_matched_by() {
        assert_eq!(words(Analyzer::Sku, "Knb.1-Maps class"), "0:knb1map 1:class");
        assert_eq!(words(Analyzer::Spaces, "My-Portal  2"), "0:my-portal 1:2");
        assert_eq!(words(Analyzer::Letters, "d'Éa Ng-3"), "0:deang");
        assert_eq!(words(Analyzer::Letters, "42"), "");
    }
}
