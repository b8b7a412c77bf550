//! What names an artifact and its content, and what a signature says of them.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use blake3::Hash;

const MAX_LEN: usize = 128;

/// A name such as `firmware` or `rules/greenhouse`.
///
/// It is safe as a relative path, in a URL and as a program's argument: no segment is empty, is
/// `..` or looks like an option.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ArtifactName(Arc<str>);

/// Why a text is not an [`ArtifactName`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidName {
    #[error("an artifact's name has at most {MAX_LEN} bytes, and this one has {0}; shorten it")]
    TooLong(usize),
    #[error(
        "{0:?} is not an artifact's name; use parts joined by '/', each made of ASCII letters, \
         digits, '_', '-' and '.', and not starting with '-' or '.'"
    )]
    Malformed(String),
}

impl ArtifactName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for ArtifactName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let is_segment = |segment: &str| {
            segment.starts_with(|first| first != '-' && first != '.')
                && segment
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
        };
        if text.len() > MAX_LEN {
            Err(InvalidName::TooLong(text.len()))
        } else if text.split('/').all(is_segment) {
            Ok(Self(text.into()))
        } else {
            Err(InvalidName::Malformed(text.into()))
        }
    }
}

impl Borrow<str> for ArtifactName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ArtifactName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The bytes of an artifact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Content {
    /// Plain BLAKE3, as `b3sum` prints it.
    pub hash: Hash,
    pub size: u64,
}

/// The text that a signature covers. `content` is `None` for a removal.
pub fn statement(
    cluster: &str,
    name: &ArtifactName,
    version: u64,
    content: Option<Content>,
) -> String {
    let content = match content {
        Some(Content { hash, size }) => format!("blake3: {hash}\nsize: {size}"),
        None => "removed".into(),
    };
    // The cluster's name is the only free text. It comes last, so it cannot pass for other fields.
    format!("redy artifact 1\nname: {name}\nversion: {version}\n{content}\ncluster: {cluster}\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_relative_names_are_valid() {
        for good in ["firmware", "rules/greenhouse", "_a/B-1.2.bin", &"a".repeat(MAX_LEN)] {
            assert_eq!(good.parse::<ArtifactName>().unwrap().as_str(), good);
        }
        for bad in ["", "/a", "a/", "a//b", "..", "a/../b", "-f", "a b", "a\\b", "a\n", "a\0", "é"]
        {
            assert_eq!(bad.parse::<ArtifactName>(), Err(InvalidName::Malformed(bad.into())));
        }
        assert_eq!("a".repeat(129).parse::<ArtifactName>(), Err(InvalidName::TooLong(129)));
    }
}
