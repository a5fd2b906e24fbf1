//! Builds `multipart/form-data` bodies in a form that both Metacat and GMN can read.

use std::fmt::Display;

pub struct Form {
    boundary: String,
    body: Vec<u8>,
}

impl Form {
    pub fn new() -> Self {
        Self { boundary: format!("{:032x}", fastrand::u128(..)), body: Vec::new() }
    }

    /// Adds a text field. It names its charset, without which Metacat would read Latin-1.
    pub fn field(self, name: &'static str, value: impl Display) -> Self {
        self.part(
            &format!("name=\"{name}\""),
            "text/plain; charset=UTF-8",
            value.to_string().as_bytes(),
        )
    }

    /// Adds an XML document. A node takes a part for a file exactly when it has a file name.
    pub fn file(self, name: &'static str, xml: &[u8]) -> Self {
        self.part(&format!("name=\"{name}\"; filename=\"{name}.xml\""), "text/xml", xml)
    }

    fn part(mut self, naming: &str, media_type: &str, content: &[u8]) -> Self {
        let boundary = &self.boundary;
        let head = format!(
            "--{boundary}\r\nContent-Disposition: form-data; {naming}\r\nContent-Type: {media_type}\r\n\r\n"
        );
        self.body.extend([head.as_bytes(), content, b"\r\n"].concat());
        self
    }

    /// The content type and the body.
    pub fn finish(mut self) -> (String, Vec<u8>) {
        self.body.extend(format!("--{}--\r\n", self.boundary).bytes());
        (format!("multipart/form-data; boundary={}", self.boundary), self.body)
    }
}
