//! Makes a tantivy tokenizer of a function that lists the words of a text.

use std::borrow::Cow;

use tantivy::tokenizer::{Token, TokenStream, Tokenizer};

pub struct Word<'a> {
    /// Words that follow each other in a phrase have consecutive positions.
    pub position: usize,
    pub text: Cow<'a, str>,
}

impl<'a> Word<'a> {
    pub fn new(position: usize, text: impl Into<Cow<'a, str>>) -> Self {
        Self { position, text: text.into() }
    }
}

/// Lists the words of a text. tantivy needs them in the order of their positions.
pub type Split = for<'a> fn(&'a str, &mut Vec<Word<'a>>);

#[derive(Clone)]
pub struct Splitter {
    split: Split,
    token: Token,
}

impl Splitter {
    pub fn new(split: Split) -> Self {
        Self { split, token: Token::default() }
    }
}

pub struct WordStream<'a> {
    words: std::vec::IntoIter<Word<'a>>,
    token: &'a mut Token,
}

impl Tokenizer for Splitter {
    type TokenStream<'a> = WordStream<'a>;

    fn token_stream<'a>(&'a mut self, text: &'a str) -> WordStream<'a> {
        let mut words = Vec::new();
        (self.split)(text, &mut words);
        self.token.reset();
        WordStream { words: words.into_iter(), token: &mut self.token }
    }
}

impl TokenStream for WordStream<'_> {
    fn advance(&mut self) -> bool {
        let Some(word) = self.words.next() else { return false };
        self.token.position = word.position;
        word.text.as_ref().clone_into(&mut self.token.text);
        true
    }

    fn token(&self) -> &Token {
        self.token
    }

    fn token_mut(&mut self) -> &mut Token {
        self.token
    }
}
