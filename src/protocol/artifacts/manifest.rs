//! What identifies one version of an artifact.

use bytes::Bytes;

use super::Layout;
use crate::model::artifact::{ArtifactName, Content, statement};
use crate::wire::proto::artifacts as proto;

pub use blake3::Hash;

/// The longest signature, in bytes. minisign's are about 300, plus their comments.
pub const MAX_SIGNATURE: usize = 1024;

/// One version of an artifact.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    pub name: ArtifactName,
    /// Counts from 1.
    pub version: u64,
    /// `None` makes this a tombstone.
    pub content: Option<Content>,
    /// The text of a minisign signature over the [`statement`].
    pub signature: Option<String>,
}

/// A short name for a manifest, in frames. Content is checked against the full hash, so a
/// collision could only waste time.
pub type Fingerprint = u64;

/// The first 8 bytes of a hash.
pub fn shorten(hash: Hash) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
}

impl Manifest {
    /// Whether this wins over `other`: by version, then by hash, then by being signed.
    pub fn supersedes(&self, other: &Self) -> bool {
        let rank = |manifest: &Self| {
            let content = manifest.content.map(|content| (*content.hash.as_bytes(), content.size));
            (manifest.version, content, manifest.signature.is_some())
        };
        rank(self) > rank(other)
    }

    /// A hash that is equal for two manifests of one artifact exactly when neither supersedes the
    /// other. The signature's text is left out, because anyone can edit its untrusted comment.
    pub fn id(&self) -> Hash {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&[self.signature.is_some().into()]);
        hasher.update(statement("", &self.name, self.version, self.content).as_bytes());
        hasher.finalize()
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        shorten(self.id())
    }

    /// The size of the content. A tombstone has none.
    pub fn size(&self) -> u64 {
        self.content.map_or(0, |content| content.size)
    }

    pub fn layout(&self) -> Layout {
        Layout::new(self.size())
    }

    pub fn encode(&self) -> proto::Manifest {
        proto::Manifest {
            name: self.name.to_string(),
            signature: self.signature.clone(),
            ..encode_version(self.version, self.content)
        }
    }

    /// `None` if the manifest is invalid.
    pub fn decode(manifest: proto::Manifest) -> Option<Self> {
        let (version, content) = decode_version(&manifest)?;
        let name = manifest.name.parse().ok()?;
        let signature = manifest.signature;
        let fits = signature.as_ref().is_none_or(|signature| signature.len() <= MAX_SIGNATURE);
        fits.then_some(Self { name, version, content, signature })
    }
}

pub fn encode_version(version: u64, content: Option<Content>) -> proto::Manifest {
    let (hash, size) = content
        .map(|content| (Bytes::copy_from_slice(content.hash.as_bytes()), content.size))
        .unwrap_or_default();
    proto::Manifest { version, hash, size, ..Default::default() }
}

pub fn decode_version(manifest: &proto::Manifest) -> Option<(u64, Option<Content>)> {
    let &proto::Manifest { version, size, .. } = manifest;
    if manifest.hash.is_empty() {
        return (version > 0 && size == 0).then_some((version, None));
    }
    let hash = Hash::from_slice(&manifest.hash).ok()?;
    // Empty content has no chunk, so its hash is checked nowhere but here.
    let possible = size <= Layout::MAX_SIZE && (size > 0 || hash == blake3::hash(&[]));
    (version > 0 && possible).then_some((version, Some(Content { hash, size })))
}
