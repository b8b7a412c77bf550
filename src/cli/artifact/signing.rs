//! The options that sign a put or a removal.

use std::fs::File;
use std::io::{self, Read as _};
use std::path::{Path, PathBuf};

use crate::cli::Failure;
use crate::client::SigningKey;
use crate::config::{decode_text, read_text};

#[derive(Debug, clap::Args)]
pub struct Signing {
    /// Sign with this minisign secret key; its password, if any, is asked for on the terminal
    #[arg(long, value_name = "KEY")]
    sign: Option<PathBuf>,
    /// Take the key's password from the first line of this file
    #[arg(long, value_name = "FILE", requires = "sign")]
    password_file: Option<PathBuf>,
}

impl Signing {
    pub fn key(&self) -> Result<Option<SigningKey>, Failure> {
        let Some(path) = &self.sign else { return Ok(None) };
        let unusable = |cause: &dyn std::error::Error| {
            Failure::usage(format!("cannot sign with {}: {cause}", path.display()))
        };
        let text = read_start(path).map_err(|error| unusable(&error))?;
        let key = SigningKey::parse(&text, || self.password(path));
        key.map(Some).map_err(|error| unusable(&error))
    }

    fn password(&self, key: &Path) -> io::Result<String> {
        match &self.password_file {
            Some(path) => read_text("password file", path)
                .map(|text| text.lines().next().unwrap_or_default().to_owned())
                .map_err(io::Error::other),
            None => rpassword::prompt_password(format!("Password for {}: ", key.display()))
                .map_err(|_| io::Error::other("no password was typed; pass --password-file")),
        }
    }
}

/// Reads no more than a key can take, in case the path is that of the artifact.
fn read_start(path: &Path) -> io::Result<String> {
    const LIMIT: u64 = 16 << 10;
    let mut bytes = Vec::new();
    File::open(path)?.take(LIMIT).read_to_end(&mut bytes)?;
    // Only the comment can be in another encoding, and it does not matter.
    Ok(decode_text("key", path, &bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into()))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::config::tests::encodings;

    #[test]
    fn a_key_and_its_password_read_the_same_however_they_were_saved() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let path = file.path().to_owned();
        let signing = Signing { sign: Some(path.clone()), password_file: Some(path.clone()) };
        let keys = minisign::KeyPair::generate_unencrypted_keypair().unwrap();
        let key = keys.sk.to_box(None).unwrap().into_string();
        let bare = key.lines().nth(1).unwrap().as_bytes();
        let others = [format!("\n{key}").into(), bare.into(), [b"K\xfcche\n", bare].concat()];
        for content in encodings(&key).into_iter().chain(others) {
            fs::write(&path, &content).unwrap();
            assert!(matches!(signing.key(), Ok(Some(_))), "{content:?}");
        }
        // Spaces may be part of a password, so they are kept.
        for content in encodings("sésame\n") {
            fs::write(&path, content).unwrap();
            assert_eq!(signing.password(&path).unwrap().trim_matches(' '), "sésame");
        }
    }
}
