//! A data directory on the machine's file system.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::{Disk, File};

const PRIVATE_FILE: u32 = 0o600;
const PRIVATE_DIR: u32 = 0o700;

/// A data directory, locked against other daemons until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct RealDisk {
    root: Arc<Path>,
    _lock: Arc<fs::File>,
}

/// Why a data directory cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error(
        "another redy daemon is using the data directory {0}; stop it, or give this one its own \
         with --data-dir"
    )]
    InUse(PathBuf),
    #[error(
        "cannot use the data directory {0}: {1}; check its owner and permissions, or choose \
         another with --data-dir"
    )]
    Unusable(PathBuf, io::Error),
}

impl RealDisk {
    /// Locks the directory, after making it if need be.
    pub fn lock(root: &Path) -> Result<Self, LockError> {
        let unusable = |error| LockError::Unusable(root.to_owned(), error);
        create_durably(&std::path::absolute(root).map_err(unusable)?).map_err(unusable)?;
        // Locking the directory itself leaves no lock file that someone could delete.
        let lock = fs::File::open(root).map_err(unusable)?;
        match flock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(Self { root: root.into(), _lock: Arc::new(lock) }),
            Err(Errno::WOULDBLOCK) => Err(LockError::InUse(root.to_owned())),
            Err(errno) => Err(unusable(errno.into())),
        }
    }
}

/// Makes a directory and its missing ancestors, such that a power cut keeps them.
fn create_durably(dir: &Path) -> io::Result<()> {
    let Some(parent) = dir.parent().filter(|_| !dir.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    create_private(dir)?;
    fs::File::open(parent)?.sync_all()
}

fn create_private(dir: &Path) -> io::Result<()> {
    match DirBuilder::new().mode(PRIVATE_DIR).create(dir) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && dir.is_dir() => Ok(()),
        result => result,
    }
}

impl Disk for RealDisk {
    type File = fs::File;

    fn create(&self, path: &str) -> io::Result<fs::File> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(true).mode(PRIVATE_FILE);
        options.open(self.root.join(path))
    }

    fn open(&self, path: &str) -> io::Result<fs::File> {
        OpenOptions::new().read(true).write(true).open(self.root.join(path))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        match fs::remove_file(self.root.join(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn create_dir(&self, path: &str) -> io::Result<()> {
        create_private(&self.root.join(path))
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let entries = match fs::read_dir(self.root.join(dir)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut names = Vec::new();
        for entry in entries {
            // A name that is not UTF-8 is not one of ours.
            names.extend(entry?.file_name().into_string());
        }
        names.sort();
        Ok(names)
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        fs::File::open(self.root.join(dir))?.sync_all()
    }

    fn salt(&self) -> io::Result<u64> {
        getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_directory_serves_one_daemon_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let first = RealDisk::lock(dir.path()).unwrap();
        assert!(matches!(RealDisk::lock(dir.path()), Err(LockError::InUse(_))));
        drop(first);
    }

    #[test]
    fn what_it_makes_is_private() {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().join("state/redy");
        let disk = RealDisk::lock(&root).unwrap();
        disk.create_dir("a").unwrap();
        disk.replace("a/b", b"secret").unwrap();
        assert_eq!(disk.list("a").unwrap(), ["b"]);
        assert_eq!(disk.read("a/b").unwrap().unwrap(), b"secret");
        for path in ["", "a", "a/b"] {
            let mode = fs::metadata(root.join(path)).unwrap().permissions().mode();
            assert_eq!(mode & 0o077, 0, "{path:?}");
        }
    }
}
