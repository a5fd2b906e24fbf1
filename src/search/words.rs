//! Splits text into words, in the same way for documents and for queries.

use std::iter::Peekable;
use std::str::CharIndices;

use tantivy::tokenizer::{
    AsciiFoldingFilter, LowerCaser, RawTokenizer, RemoveLongFilter, Stemmer, StopWordFilter,
    TextAnalyzer, Token, TokenStream, Tokenizer,
};

/// The name of the analyzer for [`WordForm::Word`].
pub const WORDS: &str = "words";
/// The name of the analyzer for [`WordForm::Stem`].
pub const STEMS: &str = "stems";
/// The name of the analyzer that keeps a value whole but without case and accents, to sort by.
pub const FOLDED: &str = "folded";

/// The words that Solr leaves out of English text.
const STOP_WORDS: &str = "a an and are as at be but by for if in into is it no not of on or such that the their then there these they this to was will with";

/// The form in which a word is indexed and looked up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WordForm {
    /// Without case and accents.
    Word,
    /// Also reduced to its English stem, and left out if it is a stop word.
    Stem,
}

/// Chinese and Japanese have no spaces, so each ideograph is a word and a longer word is a phrase.
pub fn is_ideograph(c: char) -> bool {
    matches!(c, '\u{3040}'..='\u{309f}' | '\u{3400}'..='\u{9fff}' | '\u{f900}'..='\u{faff}' | '\u{20000}'..='\u{3ffff}')
}

/// A tokenizer whose words are runs of letters and digits, or single ideographs.
#[derive(Clone, Default)]
struct Splitter(Token);

struct Split<'a> {
    text: &'a str,
    chars: Peekable<CharIndices<'a>>,
    token: &'a mut Token,
}

impl Tokenizer for Splitter {
    type TokenStream<'a> = Split<'a>;

    fn token_stream<'a>(&'a mut self, text: &'a str) -> Split<'a> {
        self.0.reset();
        Split { text, chars: text.char_indices().peekable(), token: &mut self.0 }
    }
}

impl TokenStream for Split<'_> {
    fn advance(&mut self) -> bool {
        let Some((from, first)) = self.chars.find(|(_, c)| c.is_alphanumeric()) else {
            return false;
        };
        let goes_on = |(_, c): &(usize, char)| {
            c.is_alphanumeric() && !is_ideograph(*c) && !is_ideograph(first)
        };
        while self.chars.next_if(goes_on).is_some() {}
        let to = self.chars.peek().map_or(self.text.len(), |(at, _)| *at);
        self.token.offset_from = from;
        self.token.offset_to = to;
        self.token.position = self.token.position.wrapping_add(1);
        self.text[from..to].clone_into(&mut self.token.text);
        true
    }

    fn token(&self) -> &Token {
        self.token
    }

    fn token_mut(&mut self) -> &mut Token {
        self.token
    }
}

fn analyzer(form: WordForm) -> TextAnalyzer {
    let words = TextAnalyzer::builder(Splitter::default())
        .filter(RemoveLongFilter::limit(200))
        .filter(LowerCaser)
        .filter(AsciiFoldingFilter);
    if form == WordForm::Word {
        return words.build();
    }
    words
        .filter(StopWordFilter::remove(STOP_WORDS.split(' ').map(String::from)))
        .filter(Stemmer::default())
        .build()
}

/// Gives the index the analyzers that its schema names.
pub fn register(index: &tantivy::Index) {
    index.tokenizers().register(WORDS, analyzer(WordForm::Word));
    index.tokenizers().register(STEMS, analyzer(WordForm::Stem));
    let folded = TextAnalyzer::builder(RawTokenizer::default())
        .filter(LowerCaser)
        .filter(AsciiFoldingFilter);
    index.fast_field_tokenizer().register(FOLDED, folded.build());
}

/// The words of `text`, each with its position.
pub fn words(text: &str, form: WordForm) -> Vec<(usize, String)> {
    let mut words = Vec::new();
    analyzer(form)
        .token_stream(text)
        .process(&mut |token| words.push((token.position, token.text.clone())));
    words
}
