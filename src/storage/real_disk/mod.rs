//! A data directory on the machine's file system.

mod directory;
#[cfg(test)]
mod tests;

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{
    Advice, AtFlags, Dir, FlockOperation, Mode, OFlags, fadvise, flock, fstatvfs, mkdirat, openat,
    renameat, unlinkat,
};
use rustix::io::Errno;

pub use self::directory::Changed;
use self::directory::Directory;
use super::{Disk, File};

const PRIVATE_FILE: Mode = Mode::RUSR.union(Mode::WUSR);
const PRIVATE_DIR: Mode = Mode::RWXU;

/// A data directory, locked against other daemons until its last clone and file are dropped.
#[derive(Clone, Debug)]
pub struct RealDisk {
    directory: Arc<Directory>,
}

/// An open file of a [`RealDisk`].
#[derive(Debug)]
pub struct RealFile {
    file: fs::File,
    path: String,
    directory: Arc<Directory>,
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
        let path = std::path::absolute(root).map_err(unusable)?;
        create_durably(&path).map_err(unusable)?;
        // Locking the directory itself leaves no lock file that someone could delete.
        let handle = fs::File::open(&path).map_err(unusable)?;
        match flock(&handle, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => {
                Ok(Self { directory: Directory::new(path, handle).map_err(unusable)?.into() })
            }
            Err(Errno::WOULDBLOCK) => Err(LockError::InUse(root.to_owned())),
            Err(errno) => Err(unusable(errno.into())),
        }
    }

    /// Whether someone else has changed the directory. If so, every call fails from now on, and so
    /// does every sync. This blocks, and writes nothing.
    pub fn changed(&self) -> Option<Changed> {
        self.directory.changed()
    }

    fn open_with(&self, path: &str, flags: OFlags) -> io::Result<fs::File> {
        let path = if path.is_empty() { "." } else { path };
        Ok(openat(self.directory.handle()?, path, flags | OFlags::CLOEXEC, PRIVATE_FILE)?.into())
    }

    fn open_file(&self, path: &str, flags: OFlags) -> io::Result<RealFile> {
        // Recording the time of a read is a write, so the check of the log would wear an idle card.
        // Only a file's owner may turn that off.
        let file = match self.open_with(path, flags | OFlags::RDWR | OFlags::NOATIME) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                self.open_with(path, flags | OFlags::RDWR)
            }
            file => file,
        }?;
        Ok(RealFile { file, path: path.to_owned(), directory: self.directory.clone() })
    }

    fn open_dir(&self, path: &str) -> io::Result<fs::File> {
        self.open_with(path, OFlags::RDONLY | OFlags::DIRECTORY)
    }
}

/// Makes a directory and its missing ancestors, such that a power cut keeps them.
fn create_durably(dir: &Path) -> io::Result<()> {
    let Some(parent) = dir.parent().filter(|_| !dir.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    match DirBuilder::new().mode(PRIVATE_DIR.bits()).create(dir) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && dir.is_dir() => {}
        result => result?,
    }
    fs::File::open(parent)?.sync_all()
}

impl Disk for RealDisk {
    type File = RealFile;

    fn create(&self, path: &str) -> io::Result<RealFile> {
        self.open_file(path, OFlags::CREATE | OFlags::TRUNC)
    }

    fn open(&self, path: &str) -> io::Result<RealFile> {
        self.open_file(path, OFlags::empty())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.directory.change_names(&[from, to], |root| Ok(renameat(root, from, root, to)?))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.directory.change_names(&[path], |root| match unlinkat(root, path, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            result => Ok(result?),
        })
    }

    fn create_dir(&self, path: &str) -> io::Result<()> {
        match mkdirat(self.directory.handle()?, path, PRIVATE_DIR) {
            Err(Errno::EXIST) => self.open_dir(path).map(drop),
            result => Ok(result?),
        }
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let entries = match self.open_dir(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            dir => Dir::new(dir?)?,
        };
        let mut names = Vec::new();
        for entry in entries {
            // A name that is not UTF-8 is not one of ours.
            names.extend(entry?.file_name().to_str().map(String::from));
        }
        names.retain(|name| name != "." && name != "..");
        names.sort();
        Ok(names)
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        self.open_dir(dir)?.sync_all()
    }

    fn free(&self) -> io::Result<u64> {
        let found = fstatvfs(self.directory.handle()?)?;
        // Some file systems, such as ramfs, keep no count.
        Ok(if found.f_blocks == 0 {
            u64::MAX
        } else {
            found.f_bavail.saturating_mul(found.f_frsize)
        })
    }

    fn salt(&self) -> io::Result<u64> {
        getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
    }
}

impl File for RealFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        // Check the directory first, since a backup may have been copied over this very file.
        self.directory.handle()?;
        self.file.write_all_at(bytes, offset)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.directory.handle()?;
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        self.directory.check_holds(&self.file, &self.path)
    }

    fn drop_cache(&self) {
        // It is only advice, which not every file system takes.
        fadvise(&self.file, 0, None, Advice::DontNeed).ok();
    }
}
