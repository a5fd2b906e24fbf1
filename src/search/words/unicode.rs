//! Splits text at Unicode's word boundaries, as Lucene's standard tokenizer does.

use std::borrow::Cow;

use unicode_segmentation::UnicodeSegmentation;

use super::splitter::Word;

/// Thai, Lao, Myanmar and Khmer are written without spaces. Unicode leaves their words to a
/// dictionary, and Lucene takes a whole run of their letters as one word.
fn is_south_east_asian(c: char) -> bool {
    let is_of_those_scripts =
        matches!(c, '\u{e00}'..='\u{eff}' | '\u{1000}'..='\u{109f}' | '\u{1780}'..='\u{17ff}');
    is_of_those_scripts && c.is_alphabetic()
}

/// Superscripts, subscripts and fractions are numeric to Rust, but are no words to Lucene.
fn makes_a_word(c: char) -> bool {
    let is_no_digit = matches!(c, '\u{80}'..='\u{ff}' | '\u{2070}'..='\u{24ff}');
    c.is_alphabetic() || (c.is_numeric() && !is_no_digit)
}

/// The filter that drops accents knows only those that form one character with their letter. The dot
/// of `İ` comes apart from it in lower case.
fn without_loose_accents(word: &str) -> String {
    word.replace(|c| matches!(c, '\u{300}'..='\u{36f}'), "").replace('İ', "I")
}

pub fn split<'a>(text: &'a str, words: &mut Vec<Word<'a>>) {
    if text.is_ascii() {
        // The crate has a much faster way for this case.
        words.extend(text.unicode_words().enumerate().map(|(at, word)| Word::new(at, word)));
        return;
    }
    let mut is_in_run = false;
    for segment in text.split_word_bounds() {
        let belongs_to_run = segment.starts_with(is_south_east_asian);
        if is_in_run
            && belongs_to_run
            && let Some(run) = words.last_mut()
        {
            run.text.to_mut().push_str(segment);
        } else if segment.contains(makes_a_word) {
            let text = if segment.is_ascii() {
                Cow::Borrowed(segment)
            } else {
                Cow::Owned(without_loose_accents(segment))
            };
            words.push(Word::new(words.len(), text));
        }
        is_in_run = belongs_to_run;
    }
}
