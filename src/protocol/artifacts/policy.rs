//! Which artifacts a node accepts.

use std::io::Cursor;
use std::str::FromStr;

use minisign::{PublicKey, SignatureBox};

use super::{Manifest, statement};

/// The most names that a node keeps. Removed artifacts count, since their tombstones stay.
pub const MAX_ARTIFACTS: usize = 1024;

#[derive(Clone, Debug)]
pub struct Policy {
    /// The cluster's name, which signatures cover.
    pub cluster: String,
    pub max_size: u64,
    /// If there are any, only what one of them signed is accepted.
    pub trusted_keys: Vec<TrustedKey>,
}

/// A minisign public key, parsed from its line of base64.
#[derive(Clone, Debug)]
pub struct TrustedKey(PublicKey);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a minisign public key; use the second line of the .pub file, which starts with RW")]
pub struct InvalidKey;

/// Why a node does not take a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it has {size} bytes and the limit is {limit}; raise artifacts.max_size")]
    TooLarge { size: u64, limit: u64 },
    #[error("it is not signed and artifacts.trusted_keys is set; sign it with --sign")]
    Unsigned,
    #[error(
        "no key in artifacts.trusted_keys signed it for this cluster; sign it with one of them"
    )]
    BadSignature,
    #[error("the node has {MAX_ARTIFACTS} artifacts, removed ones included; reuse a name")]
    TooMany,
}

impl FromStr for TrustedKey {
    type Err = InvalidKey;

    fn from_str(text: &str) -> Result<Self, InvalidKey> {
        PublicKey::from_base64(text.trim()).map(Self).map_err(|_| InvalidKey)
    }
}

impl Policy {
    /// The signature is checked first, so that any other refusal is of a genuine version.
    pub(super) fn check(&self, manifest: &Manifest) -> Result<(), Refusal> {
        if !self.trusted_keys.is_empty() {
            self.check_signature(manifest)?;
        }
        match manifest.size() {
            size if size > self.max_size => Err(Refusal::TooLarge { size, limit: self.max_size }),
            _ => Ok(()),
        }
    }

    fn check_signature(&self, manifest: &Manifest) -> Result<(), Refusal> {
        let signature = manifest.signature.as_deref().ok_or(Refusal::Unsigned)?;
        let signature = SignatureBox::from_string(signature).map_err(|_| Refusal::BadSignature)?;
        let signed = statement(&self.cluster, &manifest.name, manifest.version, manifest.content);
        let (quiet, print_data, allow_legacy) = (true, false, true);
        let verifies = |TrustedKey(key): &TrustedKey| {
            let signed = Cursor::new(&signed);
            minisign::verify(key, &signature, signed, quiet, print_data, allow_legacy).is_ok()
        };
        self.trusted_keys.iter().any(verifies).then_some(()).ok_or(Refusal::BadSignature)
    }
}
