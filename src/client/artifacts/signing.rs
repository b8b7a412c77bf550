//! minisign's secret keys.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use minisign::SecretKey;

use crate::client::Error;

/// A minisign secret key, to sign artifacts with.
#[derive(Clone)]
pub struct SigningKey(SecretKey);

impl SigningKey {
    /// Reads the text of a key file, as `minisign -G` writes it. If the key is encrypted,
    /// `password` is called, and decrypting blocks for about a second and takes 1 GiB of memory.
    pub fn parse(
        text: &str,
        password: impl FnOnce() -> std::io::Result<String>,
    ) -> Result<Self, Error> {
        // The crate's own parser wants a checksum that `minisign -G -W` does not write.
        let read = |line| {
            let bytes = STANDARD.decode(line).ok().filter(|bytes| bytes.starts_with(b"Ed"))?;
            Some((line, SecretKey::from_bytes(&bytes).ok()?))
        };
        let (line, key) = text.lines().map(str::trim).find_map(read).ok_or_else(|| {
            Error::invalid("it is not a minisign secret key; make one with `minisign -G`")
        })?;
        if !key.is_encrypted() {
            return Ok(Self(key));
        }
        let locked =
            |cause: &dyn fmt::Display| Error::invalid(format!("cannot unlock it: {cause}"));
        let password = password().map_err(|error| locked(&error))?;
        let key = SecretKey::from_box(format!("untrusted comment:\n{line}").into(), Some(password));
        key.map(Self).map_err(|error| locked(&error))
    }

    pub(super) fn sign(&self, statement: &str) -> Result<String, Error> {
        minisign::sign(None, &self.0, statement.as_bytes(), None, None)
            .map(minisign::SignatureBox::into_string)
            .map_err(|error| Error::invalid(format!("cannot sign with this key: {error}")))
    }
}

/// The crate's `Debug` prints the secret.
impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningKey").finish_non_exhaustive()
    }
}
