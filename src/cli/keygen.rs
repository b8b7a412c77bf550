//! `redy keygen`.

use std::fs::Permissions;
use std::io::{self, ErrorKind, Write as _};
use std::os::unix::fs::PermissionsExt as _;
use std::path::{self, Path, PathBuf};

use tempfile::NamedTempFile;

use super::output::print_json;
use super::stderr::note;
use super::{Failure, Global};
use crate::config::{Key, key_file_text};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file to create, readable by its owner alone
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub fn run(Args { out }: Args, global: &Global) -> Result<(), Failure> {
    let key = random_key()?;
    let name = out.display().to_string();
    create(&out, &key_file_text(&key)).map_err(|error| {
        Failure::failed(match error.kind() {
            ErrorKind::AlreadyExists => {
                format!("{name} exists, and a key is never overwritten; choose another file")
            }
            cause => format!("cannot create {name}: {cause}; choose a directory you can write to"),
        })
    })?;
    if global.json {
        return print_json(&serde_json::json!({ "key_file": name }));
    }
    note(format_args!("Wrote {name}. Copy it to every node, and set `network.key_file` to it."));
    Ok(())
}

pub fn random_key() -> Result<Key, Failure> {
    let mut key = Key::default();
    getrandom::fill(&mut key)
        .map_err(|error| Failure::failed(format!("the system has no random numbers: {error}")))?;
    Ok(key)
}

/// The file appears whole or not at all, so that a failed attempt does not block the next.
fn create(path: &Path, text: &str) -> io::Result<()> {
    let path = path::absolute(path)?;
    let mut file = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    file.as_file().set_permissions(Permissions::from_mode(0o600))?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_file_is_private_and_never_overwritten() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("cluster.key");
        create(&path, "first").unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);

        assert_eq!(create(&path, "second").unwrap_err().kind(), ErrorKind::AlreadyExists);
        assert_eq!(fs::read_to_string(&path).unwrap(), "first");
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }
}
