//! Splits text at all spaces and punctuation, and finds the further forms of a compound.
//!
//! Only the runs of letters and digits take up positions. The further forms stand at the same
//! positions, so a phrase matches however a compound within it is spelt.

use std::ops::Range;

use super::splitter::Word;

/// A longer compound is an identifier or an address, which nobody types joined.
const MAX_JOINED_PARTS: usize = 4;
const HYPHENS: [&str; 7] = ["-", "\u{2010}", "\u{2011}", "\u{2013}", "_", "'", "\u{2019}"];

/// Chinese and Japanese have no spaces, so each ideograph is a word and a longer word is a phrase.
pub fn is_ideograph(c: char) -> bool {
    matches!(c, '\u{3040}'..='\u{309f}' | '\u{3400}'..='\u{9fff}' | '\u{f900}'..='\u{faff}' | '\u{20000}'..='\u{3ffff}')
}

/// Where the text has runs of letters and digits, or single ideographs.
fn runs_in(text: &str) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    let mut may_go_on = false;
    for (at, c) in text.char_indices() {
        let end = at + c.len_utf8();
        let is_part_of_run = c.is_alphanumeric() && !is_ideograph(c);
        match runs.last_mut() {
            Some(run) if may_go_on && is_part_of_run => run.end = end,
            _ if c.is_alphanumeric() => runs.push(at..end),
            _ => {}
        }
        may_go_on = is_part_of_run;
    }
    runs
}

pub fn split_into_runs<'a>(text: &'a str, words: &mut Vec<Word<'a>>) {
    let runs = runs_in(text).into_iter().enumerate();
    words.extend(runs.map(|(position, run)| Word::new(position, &text[run])));
}

/// Also gives `longterm` for `long-term`, and `Net` and `Cdf` for `NetCdf`.
pub fn split_with_compounds<'a>(text: &'a str, words: &mut Vec<Word<'a>>) {
    let runs = runs_in(text);
    words.extend(runs.iter().enumerate().map(|(at, run)| Word::new(at, &text[run.clone()])));

    let gap = |left: &Range<usize>, right: &Range<usize>| &text[left.end..right.start];
    let is_word = |run: &Range<usize>| text[run.clone()].chars().all(char::is_alphabetic);
    add_joined(text, &runs, words, |left, right| HYPHENS.contains(&gap(left, right)));
    // Between digits, a point or a slash is part of a number or a date.
    add_joined(text, &runs, words, |left, right| {
        matches!(gap(left, right), "." | "/" | "&") && is_word(left) && is_word(right)
    });

    for (position, run) in runs.iter().enumerate() {
        let run = &text[run.clone()];
        if case_changes(run).next().is_some() {
            let spaced = with_spaces_at_case_changes(run);
            let parts = spaced.split(' ').zip(position..);
            words.extend(parts.map(|(part, at)| Word::new(at, part.to_owned())));
        }
    }
    words.sort_by_key(|word| word.position);
}

/// Adds the joined form of each group of runs, at the positions of its first and its last run.
fn add_joined(
    text: &str,
    runs: &[Range<usize>],
    words: &mut Vec<Word<'_>>,
    belong_together: impl Fn(&Range<usize>, &Range<usize>) -> bool,
) {
    let mut first = 0;
    for group in runs.chunk_by(belong_together) {
        if (2..=MAX_JOINED_PARTS).contains(&group.len()) {
            let joined: String = group.iter().map(|run| &text[run.clone()]).collect();
            words.push(Word::new(first, joined.clone()));
            words.push(Word::new(first + group.len() - 1, joined));
        }
        first += group.len();
    }
}

/// The offsets of the capitals that follow a small letter.
fn case_changes(text: &str) -> impl Iterator<Item = usize> {
    let pairs = text.chars().zip(text.char_indices().skip(1));
    pairs
        .filter(|(before, (_, c))| before.is_lowercase() && c.is_uppercase())
        .map(|(_, (at, _))| at)
}

/// Turns `NetCdf` into `Net Cdf`.
pub fn with_spaces_at_case_changes(text: &str) -> String {
    let mut spaced = String::new();
    let mut start = 0;
    for change in case_changes(text) {
        spaced.push_str(&text[start..change]);
        spaced.push(' ');
        start = change;
    }
    spaced + &text[start..]
}
