//! Checksums, their algorithms, and computing them.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest;
use md5::Digest;
use serde::{Deserialize, Serialize};

use super::text::Invalid;
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Tag, ToXml, XmlError};

#[derive(Debug, Clone, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    Md5,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
    /// An algorithm that a node may compute and we cannot.
    Other(Box<str>),
}

/// The letters and digits of an algorithm's name, which are the same in all its spellings.
fn squeezed(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_uppercase())
}

/// `Other` keeps the punctuation that its node gave it, since the node must recognise the name
/// again. Comparison ignores that punctuation.
impl PartialEq for Algorithm {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Other(one), Self::Other(other)) => squeezed(one).eq(squeezed(other)),
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

impl Algorithm {
    pub const COMPUTABLE: [Self; 6] =
        [Self::Sha1, Self::Md5, Self::Sha224, Self::Sha256, Self::Sha384, Self::Sha512];

    pub fn as_str(&self) -> &str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha1 => "SHA-1",
            Self::Sha224 => "SHA-224",
            Self::Sha256 => "SHA-256",
            Self::Sha384 => "SHA-384",
            Self::Sha512 => "SHA-512",
            Self::Other(name) => name,
        }
    }

    /// Absent for an algorithm that we cannot compute.
    pub fn hasher(&self) -> Option<Hasher> {
        let state = match self {
            Self::Md5 => State::Md5(md5::Md5::new()),
            other => State::Sha(digest::Context::new(other.sha()?)),
        };
        Some(Hasher { algorithm: self.clone(), state })
    }

    fn sha(&self) -> Option<&'static digest::Algorithm> {
        match self {
            Self::Sha1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            Self::Sha224 => Some(&digest::SHA224),
            Self::Sha256 => Some(&digest::SHA256),
            Self::Sha384 => Some(&digest::SHA384),
            Self::Sha512 => Some(&digest::SHA512),
            Self::Md5 | Self::Other(_) => None,
        }
    }

    fn digest_bytes(&self) -> Option<usize> {
        if *self == Self::Md5 { Some(16) } else { self.sha().map(digest::Algorithm::output_len) }
    }
}

impl FromStr for Algorithm {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_named = |known: &&Self| squeezed(known.as_str()).eq(squeezed(text));
        if let Some(known) = Self::COMPUTABLE.iter().find(is_named) {
            return Ok(known.clone());
        }
        if text.is_empty() || text.len() > 40 || !text.bytes().all(|b| b.is_ascii_graphic()) {
            return Err(Invalid::value(text, "is not the name of a checksum algorithm"));
        }
        Ok(Self::Other(text.to_ascii_uppercase().into()))
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A digest and its algorithm. The digest is held as bytes, so that the case of hex digits cannot
/// matter.
#[derive(Debug, Clone, Eq, Serialize, Deserialize)]
pub struct Checksum {
    pub algorithm: Algorithm,
    digest: Box<[u8]>,
}

/// Comparison ignores leading zeros. We do not know how long the digests of `Algorithm::Other` are,
/// so `Checksum::new` cannot put back the zeros that a node dropped from one.
impl PartialEq for Checksum {
    fn eq(&self, other: &Self) -> bool {
        self.algorithm == other.algorithm && self.significant_bytes() == other.significant_bytes()
    }
}

impl Checksum {
    fn significant_bytes(&self) -> &[u8] {
        let zeros = self.digest.iter().take_while(|byte| **byte == 0).count();
        &self.digest[zeros..]
    }

    pub fn new(algorithm: Algorithm, hex_digits: &str) -> Result<Self, Invalid> {
        let digits = match algorithm.digest_bytes() {
            Some(bytes) => bytes * 2,
            None => hex_digits.len().next_multiple_of(2).min(256),
        };
        // Software that prints a digest as a number drops its leading zeros. Up to four are put
        // back.
        let plausible = !hex_digits.is_empty() && hex_digits.len() + 4 >= digits;
        match hex::decode(format!("{hex_digits:0>digits$}")) {
            Ok(digest) if plausible && digest.len() * 2 == digits => {
                Ok(Self { algorithm, digest: digest.into() })
            }
            _ => Err(Invalid::value(hex_digits, format_args!("is no {algorithm} checksum in hex"))),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.digest
    }

    pub fn hex(&self) -> String {
        hex::encode(&self.digest)
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{}", self.algorithm, self.hex())
    }
}

impl FromXml for Checksum {
    const ROOT: &str = "checksum";

    fn read(element: &Element) -> Result<Self, XmlError> {
        Self::new(element.attribute("algorithm")?, element.text()).map_err(|e| element.error(e))
    }
}

impl ToXml for Checksum {
    const ROOT: &str = "checksum";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.attribute("algorithm", &self.algorithm).text(self.hex());
    }
}

/// The algorithms that we can compute.
pub struct AlgorithmList;

impl ToXml for AlgorithmList {
    const ROOT: &str = "checksumAlgorithmList";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| xml.each("algorithm", &Algorithm::COMPUTABLE));
    }
}

pub struct Hasher {
    algorithm: Algorithm,
    state: State,
}

enum State {
    Md5(md5::Md5),
    Sha(digest::Context),
}

impl Hasher {
    pub fn sha256() -> Self {
        Self {
            algorithm: Algorithm::Sha256,
            state: State::Sha(digest::Context::new(&digest::SHA256)),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.state {
            State::Md5(state) => state.update(bytes),
            State::Sha(state) => state.update(bytes),
        }
    }

    pub fn finish(self) -> Checksum {
        let digest = match self.state {
            State::Md5(state) => state.finalize().to_vec().into(),
            State::Sha(state) => state.finish().as_ref().into(),
        };
        Checksum { algorithm: self.algorithm, digest }
    }

    pub fn of(mut self, bytes: &[u8]) -> Checksum {
        self.update(bytes);
        self.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spelling_does_not_matter() {
        let written =
            Checksum::new("sha1".parse().unwrap(), "A9993E364706816ABA3E25717850C26C9CD0D89D");
        assert_eq!(written.unwrap(), Algorithm::Sha1.hasher().unwrap().of(b"abc"));
    }

    #[test]
    fn two_spellings_of_a_checksum_that_we_cannot_compute_are_one_checksum() {
        let written = |name: &str, digits| Checksum::new(name.parse().unwrap(), digits).unwrap();
        assert_eq!(written("SHA3-256", "00ab12"), written("sha3_256", "AB12"));
        assert_ne!(written("SHA3-256", "ab12"), written("SHA3-512", "ab12"));
        assert_ne!(written("SHA3-256", "ab12"), written("SHA3-256", "ab1200"));
    }

    #[test]
    fn dropped_leading_zeros_are_put_back() {
        let written = Checksum::new(Algorithm::Md5, "cc175b9c0f1b6a831c399e269772661");
        assert_eq!(written.unwrap(), Algorithm::Md5.hasher().unwrap().of(b"a"));
    }

    #[test]
    fn a_digest_of_the_wrong_length_is_refused() {
        for digits in ["", "abcd", &"a".repeat(40), &"z".repeat(32)] {
            assert!(Checksum::new(Algorithm::Md5, digits).is_err(), "{digits}");
        }
    }
}
