//! The key file and the token file.

use std::fmt;
use std::path::Path;

use super::text::read_text;
use super::{Config, Error};

/// A cluster key.
pub type Key = [u8; 32];

/// The most keys in a key file. Rotating a key needs only two.
const MAX_KEYS: usize = 8;

/// The contents of the key file and the token file.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secrets {
    /// Datagrams are sealed with the first key, and opened with any. Empty only on loopback,
    /// without a key file.
    pub keys: Vec<Key>,
    /// Present whenever `api.listen` is.
    pub token: Option<String>,
}

/// A password or a token, which is never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Secret").finish_non_exhaustive()
    }
}

impl Secrets {
    pub(super) fn read(config: &Config) -> Result<Self, Error> {
        let keys = config.network.key_file.as_deref().map(read_keys).transpose()?;
        // Without `api.listen` only clients need the token, and the daemon may not be allowed to
        // read its file.
        let token_file = config.api.listen.and(config.api.token_file.as_deref());
        Ok(Self { keys: keys.unwrap_or_default(), token: token_file.map(read_token).transpose()? })
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}

/// The content of a key file that holds `key`.
pub fn key_file_text(key: &Key) -> String {
    format!(
        "# redy cluster keys, one a line. The first seals; all open. Keep this file secret.\n{}\n",
        hex::encode(key)
    )
}

fn read_keys(path: &Path) -> Result<Vec<Key>, Error> {
    const FIX: &str = "copy the file that `redy keygen` made";
    let text = read_text("key file", path)?;
    let mut keys = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let digits = line.split_once('#').map_or(line, |(before, _)| before).trim();
        if digits.is_empty() {
            continue;
        }
        let mut key = Key::default();
        hex::decode_to_slice(digits, &mut key).map_err(|_| {
            Error::at_line(path, number, format!("a key is 64 hexadecimal digits; {FIX}"))
        })?;
        if keys.len() == MAX_KEYS {
            let problem = format!("a key file holds at most {MAX_KEYS} keys; remove the oldest");
            return Err(Error::at_line(path, number, problem));
        }
        keys.push(key);
    }
    if keys.is_empty() {
        return Err(Error::in_file(path, format!("the key file holds no key; {FIX}")));
    }
    Ok(keys)
}

/// Reads a password: one line, without the spaces around it.
pub(super) fn read_password(path: &Path) -> Result<Secret, Error> {
    match read_text("password file", path)?.trim() {
        password if password.lines().count() == 1 => Ok(Secret(password.to_owned())),
        _ => Err(Error::in_file(path, "a password file holds one line; write just the password")),
    }
}

/// Reads a bearer token: one line that an HTTP header can carry.
pub fn read_token(path: &Path) -> Result<String, Error> {
    const FIX: &str = "write one line, such as the output of `openssl rand -hex 32`";
    let text = read_text("token file", path)?;
    let mut lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty());
    let (number, problem) = match (lines.next(), lines.next()) {
        (None, _) => return Err(Error::in_file(path, format!("the token file is empty; {FIX}"))),
        (_, Some((_, number))) => (number, "the token file has a second line"),
        (Some((token, _)), None) if token.bytes().all(|byte| byte.is_ascii_graphic()) => {
            return Ok(token.to_owned());
        }
        (Some((_, number)), None) => (number, "a token is printable ASCII without spaces"),
    };
    Err(Error::at_line(path, number, format!("{problem}; {FIX}")))
}
