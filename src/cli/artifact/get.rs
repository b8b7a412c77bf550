//! `redy artifact get`.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal as _, Write as _};
use std::os::unix::fs::PermissionsExt as _;
use std::path::{self, Path, PathBuf};

use indicatif::ProgressDrawTarget;
use tempfile::NamedTempFile;
use tokio::signal::unix::{SignalKind, signal};

use super::{print_artifacts, transfer_bar};
use crate::cli::output::print;
use crate::cli::{Failure, Global};
use crate::client::Download;
use crate::protocol::artifacts::ArtifactName;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The artifact's name
    name: ArtifactName,
    /// Replace this file in one step, once all is verified, instead of writing to stdout
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub async fn run(Args { name, out }: Args, global: &Global) -> Result<(), Failure> {
    if global.json && out.is_none() {
        return Err(Failure::usage("--json needs stdout for itself; pass --out for the content"));
    }
    let mut download = global.client()?.get_artifact(name.as_str()).await?;
    let Some(out) = out else {
        return copy(&mut download, !io::stdout().is_terminal(), |piece| print(piece)).await;
    };
    save(&mut download, &out).await?;
    print_artifacts(&[download.artifact().clone()], global)
}

async fn copy(
    download: &mut Download,
    show_progress: bool,
    mut write: impl FnMut(&[u8]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let bar = transfer_bar(Some(download.artifact().size));
    if !show_progress {
        bar.set_draw_target(ProgressDrawTarget::hidden());
    }
    while let Some(piece) = download.next().await? {
        write(&piece)?;
        bar.inc(piece.len() as u64);
    }
    Ok(())
}

async fn save(download: &mut Download, path: &Path) -> Result<(), Failure> {
    let unwritable = |error| Failure::failed(format!("cannot write {}: {error}", path.display()));
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        // A device or a pipe must be written to, not replaced.
        let mut special = File::options().write(true).open(path).map_err(unwritable)?;
        return copy(download, true, |piece| special.write_all(piece).map_err(unwritable)).await;
    }
    let replace = async {
        let mut draft = Draft::beside(path).map_err(unwritable)?;
        copy(download, true, |piece| draft.file.write_all(piece).map_err(unwritable)).await?;
        draft.finish().map_err(unwritable)
    };
    // Ending by a return, not by the signal, removes the draft.
    tokio::select! {
        biased;
        Ok(()) = interruption() => {
            Err(Failure::failed(format!("interrupted; {} is as it was", path.display())))
        }
        replaced = replace => replaced,
    }
}

async fn interruption() -> io::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}

/// A file that takes another's place when it is finished, and is removed if it is dropped.
struct Draft {
    file: NamedTempFile,
    directory: File,
    target: PathBuf,
}

impl Draft {
    /// It ends up with the mode and at the place that writing to `path` would give it.
    fn beside(path: &Path) -> io::Result<Self> {
        let target = fs::canonicalize(path).or_else(|_| path::absolute(path))?;
        let parent = target.parent().ok_or(io::ErrorKind::IsADirectory)?;
        let directory = File::open(parent)?;
        let kept = fs::metadata(&target).ok().map(|old| old.permissions().mode() & 0o777);
        let mode = Permissions::from_mode(kept.unwrap_or(0o666));
        let file = tempfile::Builder::new()
            .prefix(".redy-")
            .permissions(mode.clone())
            .tempfile_in(parent)?;
        if kept.is_some() {
            // The umask applies only to a new file.
            file.as_file().set_permissions(mode)?;
        }
        Ok(Self { file, directory, target })
    }

    fn finish(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        self.file.persist(&self.target)?;
        self.directory.sync_all()
    }
}
