//! The options that sign a put or a removal.

use std::fs::File;
use std::io::{self, Read as _};
use std::path::{Path, PathBuf};

use crate::cli::Failure;
use crate::client::SigningKey;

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
            Some(path) => read_start(path)
                .map(|text| text.lines().next().unwrap_or_default().to_owned())
                .map_err(|error| io::Error::other(format!("{}: {error}", path.display()))),
            None => rpassword::prompt_password(format!("Password for {}: ", key.display()))
                .map_err(|_| io::Error::other("no password was typed; pass --password-file")),
        }
    }
}

/// Reads no more than a key or a password can take, in case the path is that of the artifact.
fn read_start(path: &Path) -> io::Result<String> {
    const LIMIT: u64 = 16 << 10;
    let mut bytes = Vec::new();
    File::open(path)?.take(LIMIT).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
