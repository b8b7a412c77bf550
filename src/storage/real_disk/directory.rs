//! Holds a data directory open, and notices when someone else changes it.
//!
//! An operator may mount a disk over the directory of a running node, or unmount, move, delete or
//! restore it. What the node went on to write would then spoil another log, or be gone at the next
//! start although it was confirmed. So from the first sign of such a change, every call fails.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd as _, BorrowedFd};
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::SystemTime;

use crate::storage::log::MANIFEST;

/// The data directory is no longer the one that the daemon started on.
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "{0} was deleted, moved, replaced or mounted over while the daemon ran; start it again once \
     the right data is in place, and always stop it before you change its data directory"
)]
pub struct Changed(PathBuf);

#[derive(Debug)]
pub struct Directory {
    path: PathBuf,
    handle: fs::File,
    /// Emptying the directory, or restoring a backup into it, changes this file but not the
    /// directory's inode. `None` until there is a log.
    manifest: Mutex<Option<Manifest>>,
    changed: OnceLock<Changed>,
}

/// The log's manifest, as this process found or left it.
#[derive(Debug)]
struct Manifest {
    /// Held open, so that its inode number cannot pass to a file that takes its place.
    file: fs::File,
    /// Reveals an overwrite in place, as by `cp`. A change of owner or mode does not affect it.
    modified: SystemTime,
}

impl Manifest {
    fn find(directory: &Path) -> io::Result<Option<Self>> {
        match fs::File::open(directory.join(MANIFEST)) {
            Ok(file) => Ok(Some(Self { modified: file.metadata()?.modified()?, file })),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        Ok(leads_to(path, &self.file)? && self.file.metadata()?.modified()? == self.modified)
    }
}

impl Directory {
    /// `handle` is the directory at `path`, which is absolute.
    pub fn new(path: PathBuf, handle: fs::File) -> io::Result<Self> {
        let manifest = Mutex::new(Manifest::find(&path)?);
        Ok(Self { path, handle, manifest, changed: OnceLock::new() })
    }

    /// The handle to resolve paths from, or an error if the directory has changed. A call that uses
    /// it reaches this directory even if another takes its place just after the check.
    pub fn handle(&self) -> io::Result<BorrowedFd<'_>> {
        self.check(&self.manifest())?;
        Ok(self.handle.as_fd())
    }

    /// Runs `change`, which renames or removes `paths`, without mistaking it for an outside change.
    pub fn change_names(
        &self,
        paths: &[&str],
        change: impl FnOnce(BorrowedFd) -> io::Result<()>,
    ) -> io::Result<()> {
        if !paths.contains(&MANIFEST) {
            return change(self.handle()?);
        }
        // Locked throughout, or another thread could compare the new file with the old.
        let mut manifest = self.manifest();
        self.check(&manifest)?;
        *manifest = None;
        let result = change(self.handle.as_fd());
        *manifest = Manifest::find(&self.path)?;
        result
    }

    /// Fails unless the next start would find `file`, which was opened as `path`.
    pub fn check_holds(&self, file: &fs::File, path: &str) -> io::Result<()> {
        if file.metadata()?.nlink() == 0 {
            self.note_change(self.path.join(path));
        }
        self.check(&self.manifest())
    }

    /// Looks for a change, and returns the first that was ever seen.
    pub fn changed(&self) -> Option<Changed> {
        // Any other error is a disk fault, which the stores report and retry themselves.
        self.check(&self.manifest()).ok();
        self.changed.get().cloned()
    }

    fn check(&self, manifest: &Option<Manifest>) -> io::Result<()> {
        let manifest_path = self.path.join(MANIFEST);
        if !leads_to(&self.path, &self.handle)? {
            self.note_change(self.path.clone());
        } else if let Some(manifest) = manifest
            && !manifest.is_at(&manifest_path)?
        {
            self.note_change(manifest_path);
        }
        match self.changed.get() {
            Some(_) => Err(io::Error::other("it was changed while the daemon ran")),
            None => Ok(()),
        }
    }

    fn note_change(&self, path: PathBuf) {
        self.changed.get_or_init(|| Changed(path));
    }

    fn manifest(&self) -> MutexGuard<'_, Option<Manifest>> {
        self.manifest.lock().expect("nothing panics while it holds the lock")
    }
}

/// Whether opening `path` now would give `file`.
fn leads_to(path: &Path, file: &fs::File) -> io::Result<bool> {
    let identity = |metadata: Metadata| (metadata.dev(), metadata.ino());
    match fs::metadata(path) {
        Ok(found) => Ok(identity(found) == identity(file.metadata()?)),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
