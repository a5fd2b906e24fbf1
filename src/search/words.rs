//! Splitting text into words, alike for documents and for queries.

use std::iter::Peekable;
use std::str::CharIndices;

use tantivy::tokenizer::{
    AsciiFoldingFilter, LowerCaser, RawTokenizer, RemoveLongFilter, Stemmer, StopWordFilter,
    TextAnalyzer, Token, TokenStream, Tokenizer,
};

pub const WORDS: &str = "words";
pub const STEMS: &str = "stems";
/// A whole value without its case and accents, to sort by.
pub const FOLDED: &str = "folded";

/// Those that Solr leaves out of English text.
const STOP_WORDS: &str = "a an and are as at be but by for if in into is it no not of on or such that the their then there these they this to was will with";

/// Chinese and Japanese have no spaces, so each ideograph is a word and a longer word is a phrase.
pub fn is_ideograph(c: char) -> bool {
    matches!(c, '\u{3040}'..='\u{309f}' | '\u{3400}'..='\u{9fff}' | '\u{f900}'..='\u{faff}' | '\u{20000}'..='\u{3ffff}')
}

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
        (self.token.offset_from, self.token.offset_to) = (from, to);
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

fn analyzer(stems: bool) -> TextAnalyzer {
    let words = TextAnalyzer::builder(Splitter::default())
        .filter(RemoveLongFilter::limit(200))
        .filter(LowerCaser)
        .filter(AsciiFoldingFilter);
    if !stems {
        return words.build();
    }
    words
        .filter(StopWordFilter::remove(STOP_WORDS.split(' ').map(String::from)))
        .filter(Stemmer::default())
        .build()
}

pub fn register(index: &tantivy::Index) {
    index.tokenizers().register(WORDS, analyzer(false));
    index.tokenizers().register(STEMS, analyzer(true));
    let folded = TextAnalyzer::builder(RawTokenizer::default())
        .filter(LowerCaser)
        .filter(AsciiFoldingFilter);
    index.fast_field_tokenizer().register(FOLDED, folded.build());
}

/// Each with its position.
pub fn words(text: &str, stems: bool) -> Vec<(usize, String)> {
    let mut words = Vec::new();
    analyzer(stems)
        .token_stream(text)
        .process(&mut |token| words.push((token.position, token.text.clone())));
    words
}
