//! `redy artifact put`.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd as _;
use std::path::{Path, PathBuf};

use tokio::fs::File;

use super::{Signing, print_artifacts, progress_bar, transfer_bar};
use crate::cli::{Failure, Global};
use crate::protocol::artifacts::ArtifactName;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The artifact's name, such as firmware or rules/greenhouse
    name: ArtifactName,
    /// The file with its content, or - for stdin
    file: PathBuf,
    #[command(flatten)]
    signing: Signing,
}

pub async fn run(Args { name, file: path, signing }: Args, global: &Global) -> Result<(), Failure> {
    let client = global.client()?;
    let (file, size) = open(&path)
        .map_err(|error| Failure::usage(format!("cannot read {}: {error}", path.display())))?;
    let artifact = match signing.key()? {
        None => {
            let content = transfer_bar(size).wrap_async_read(file);
            client.put_artifact(name.as_str(), content, size).await?
        }
        Some(key) => {
            let both_passes = size.map(|size| size.saturating_mul(2));
            let bar = progress_bar(both_passes, "[{wide_bar}] {percent}%, {eta} left");
            client.put_signed_artifact(name.as_str(), bar.wrap_async_read(file), &key).await?
        }
    };
    print_artifacts(&[artifact], global)
}

/// The content, and its size if that is known beforehand.
fn open(path: &Path) -> io::Result<(File, Option<u64>)> {
    if path == Path::new("-") {
        let stdin = std::fs::File::from(io::stdin().as_fd().try_clone_to_owned()?);
        return Ok((stdin.into(), None));
    }
    let file = std::fs::File::open(path)?;
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        return Err(ErrorKind::IsADirectory.into());
    }
    // Pipes, devices and the files in /proc all claim to be empty.
    Ok((file.into(), Some(metadata.len()).filter(|&size| size > 0)))
}
