//! The commands print through this module: tables are aligned, and colour is used only on a
//! terminal.
//!
//! Much of what is printed was written by a Member Node or its users, and could hold line breaks or
//! a terminal's escape sequences. [`line`] and [`Cell`] spell those out; [`print`] and [`eprint`]
//! do not.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use console::{Color, measure_text_width, style};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::model::reports::Outcome;
use crate::types::{Timestamp, one_line};

/// Prints a command's result as JSON or in words.
pub struct Output {
    pub is_json: bool,
    has_colour: bool,
}

/// Writes a line to standard output, as it is. Unlike `println!`, it does not panic on a closed
/// pipe.
pub fn print(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// Writes a line to standard error, as it is.
pub fn eprint(text: &str) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

/// Writes a line to standard output, with its control characters spelled out.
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

/// Makes a table's row from values of any types that can be displayed.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($crate::cli::output::Cell::from($cell)),*] };
}
pub(super) use row;

/// Prints rows with their columns aligned. A row may have fewer cells than the others.
pub fn table(rows: &[Vec<Cell>]) {
    let column_width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|Cell(text)| measure_text_width(text)).max()
    };
    let widths: Vec<usize> = (0..).map_while(column_width).collect();
    for row in rows {
        let mut padded = Vec::new();
        for (Cell(text), width) in row.iter().zip(&widths) {
            let padding = " ".repeat(width - measure_text_width(text));
            padded.push(format!("{text}{padding}"));
        }
        print(padded.join("  ").trim_end());
    }
}

pub fn table_with_heading(heading: Vec<Cell>, rows: impl IntoIterator<Item = Vec<Cell>>) {
    let mut all = vec![heading];
    all.extend(rows);
    table(&all);
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// The values with commas between them, or a dash if there are none.
pub fn joined(values: impl IntoIterator<Item: Display>) -> String {
    let texts: Vec<String> = values.into_iter().map(|value| value.to_string()).collect();
    if texts.is_empty() { "-".into() } else { texts.join(", ") }
}

pub fn bytes(size: u64) -> String {
    bytesize::ByteSize(size).to_string()
}

/// A time as its distance from now, in the largest unit that fits.
pub fn when(time: Option<Timestamp>) -> String {
    let Some(time) = time else { return "never".into() };
    let now = Timestamp::now();
    let seconds = now.since(time).max(time.since(now)).as_secs();
    let distance = match seconds {
        0 => return "now".into(),
        1..60 => format!("{seconds} s"),
        60..3600 => format!("{} min", seconds / 60),
        3600..86_400 => format!("{} h", seconds / 3600),
        86_400.. => format!("{} d", seconds / 86_400),
    };
    if time < now { format!("{distance} ago") } else { format!("in {distance}") }
}

/// The bar is drawn only on a terminal.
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

    /// A cell in green.
    pub fn good(&self, value: impl Display) -> Cell {
        self.coloured(value, Color::Green)
    }

    /// A cell in red.
    pub fn bad(&self, value: impl Display) -> Cell {
        self.coloured(value, Color::Red)
    }

    pub fn good_or_bad(&self, value: impl Display, is_good: bool) -> Cell {
        if is_good { self.good(value) } else { self.bad(value) }
    }

    fn coloured(&self, value: impl Display, colour: Color) -> Cell {
        let Cell(text) = value.into();
        Cell(style(text).fg(colour).force_styling(self.has_colour).to_string())
    }
}

/// How a command ends when it has not failed.
pub enum ExitStatus {
    Success,
    /// Exit code 2: `status` or `check` ran, and found something wrong.
    BadNews,
}
