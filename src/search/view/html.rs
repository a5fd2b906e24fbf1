//! Writes HTML in which all that comes from an object stays text.

use std::fmt::{self, Display, Write};

use quick_xml::escape::escape;

/// Text that is escaped for an element's content, and for an attribute in double quotes.
pub struct Escaped<T>(pub T);

impl<T: Display> Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_unprintable = |c: char| c.is_control() && !c.is_whitespace();
        f.write_str(&escape(self.0.to_string().replace(is_unprintable, "\u{fffd}")))
    }
}

/// A text, as a link if it is an address in http or https. Any other scheme could run a script.
pub struct Linked<'a>(pub &'a str);

impl Display for Linked<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match web_address(self.0) {
            Some(address) => link(&address, self.0).fmt(f),
            None => Escaped(self.0).fmt(f),
        }
    }
}

/// The address as a browser would read it, so that the scheme that was checked is the one used.
fn web_address(text: &str) -> Option<String> {
    let is_one_word = !text.contains(char::is_whitespace);
    let address = url::Url::parse(text).ok()?;
    (is_one_word && matches!(address.scheme(), "http" | "https")).then(|| address.into())
}

/// `address` must be in http or https.
pub fn link(address: &str, text: impl Display) -> String {
    let rel = "nofollow noopener noreferrer";
    format!(r#"<a href="{}" rel="{rel}">{}</a>"#, Escaped(address), Escaped(text))
}

/// A fragment that is being written. Its classes are those that MetacatUI styles.
#[derive(Default)]
pub struct Html(String);

impl Html {
    /// Adds markup, in which the caller has escaped all text.
    pub fn markup(&mut self, markup: impl Display) {
        // Writing to a String cannot fail.
        let _ = writeln!(self.0, "{markup}");
    }

    pub fn heading(&mut self, text: &str) {
        self.markup(format_args!("<h4>{}</h4>", Escaped(text)));
    }

    /// A label beside its values, which are markup. Without values there is no row.
    pub fn row(&mut self, label: &str, values: &[String]) {
        let content = match values {
            [] => return,
            [only] => only.clone(),
            _ => format!("<ul><li>{}</li></ul>", values.join("</li><li>")),
        };
        self.markup(format_args!(
            r#"<div class="control-group"><label class="control-label">{}</label><div class="controls controls-well">{content}</div></div>"#,
            Escaped(label)
        ));
    }

    pub fn finish(self) -> String {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_in_http_or_https_becomes_a_link() {
        let linked = |text| Linked(text).to_string();
        assert!(
            linked("HTTPS://localhost/a\"b").starts_with(r#"<a href="https://localhost/a%22b""#)
        );
        for text in [
            "javascript:alert(1)",
            "\u{1}javascript://localhost/%0Aalert(1)",
            "java\nscript:alert(1)",
            "data:text/html,x",
            "ftp://localhost/",
            "//localhost/",
            "https://localhost/ and more",
        ] {
            assert!(!linked(text).contains('<'), "{text}");
        }
    }
}
