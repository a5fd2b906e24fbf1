//! Printing: aligned tables, colour only on a terminal, and strangers' text made harmless.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use console::{Color, measure_text_width, style};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::model::reports::Outcome;
use crate::types::{Timestamp, one_line};

pub struct Output {
    pub is_json: bool,
    has_colour: bool,
}

/// A closed pipe is the reader's choice, not an error.
pub fn print(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

pub fn eprint(text: &str) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub fn line(text: impl Display) {
    print(&one_line(&text.to_string()));
}

/// Text that is safe to print, colour and all.
pub struct Cell(String);

impl<T: Display> From<T> for Cell {
    fn from(value: T) -> Self {
        Self(one_line(&value.to_string()))
    }
}

macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($crate::cli::output::Cell::from($cell)),*] };
}
pub(super) use row;

pub fn table(rows: &[Vec<Cell>]) {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|it| measure_text_width(&it.0)).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    for row in rows {
        let padded = |(cell, width): (&Cell, &usize)| {
            format!("{}{}", cell.0, " ".repeat(width - measure_text_width(&cell.0)))
        };
        print(row.iter().zip(&widths).map(padded).collect::<Vec<_>>().join("  ").trim_end());
    }
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

pub fn joined(values: impl IntoIterator<Item: Display>) -> String {
    or_dash(
        values.into_iter().map(|value| value.to_string()).reduce(|all, next| all + ", " + &next),
    )
}

pub fn bytes(size: u64) -> String {
    bytesize::ByteSize(size).to_string()
}

/// A time as its distance from now, in the largest unit that fits.
pub fn when(time: Option<Timestamp>) -> String {
    let Some(time) = time else { return "never".into() };
    let now = Timestamp::now();
    let seconds = now.since(time).max(time.since(now)).as_secs();
    let unit = [(86_400, "d"), (3600, "h"), (60, "min"), (1, "s")]
        .into_iter()
        .find(|(length, _)| seconds >= *length);
    match unit {
        Some((length, name)) if time < now => format!("{} {name} ago", seconds / length),
        Some((length, name)) => format!("in {} {name}", seconds / length),
        None => "now".into(),
    }
}

/// Drawn only on a terminal.
pub fn progress_bar(label: &str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:>10} {bar:40} {human_pos}/{human_len} {msg}");
    ProgressBar::new(length)
        .with_prefix(label.to_owned())
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self {
            is_json,
            has_colour: std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none(),
        }
    }

    /// Prints the value as JSON if that was asked for, and else in words.
    pub fn report<T: Serialize>(&self, value: &T, in_words: impl FnOnce(&T)) {
        if self.is_json {
            print(&serde_json::to_string_pretty(value).unwrap_or_default())
        } else {
            in_words(value)
        }
    }

    pub fn outcome(&self, outcome: &Outcome) {
        self.report(outcome, |outcome| line(&outcome.message));
    }

    pub fn good_or_bad(&self, value: impl Display, is_good: bool) -> Cell {
        let Cell(text) = value.into();
        Cell(
            style(text)
                .fg(if is_good { Color::Green } else { Color::Red })
                .force_styling(self.has_colour)
                .to_string(),
        )
    }
}

/// How a command that worked ends. Only `status` and `check` have bad news.
pub enum ExitStatus {
    Success,
    BadNews,
}
