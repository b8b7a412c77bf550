//! A file system that a test can fill, and that vanishes with the test.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::Mounts;

/// A tmpfs that is mounted only in a namespace of its own.
pub struct SmallDisk {
    path: PathBuf,
    _mounts: Mounts,
}

impl SmallDisk {
    /// An empty one of so many bytes.
    pub fn new(size: u64) -> Self {
        let mounts = Mounts::new(&format!("mkdir disk; mount -t tmpfs -o size={size} tmpfs disk"));
        Self { path: mounts.path("disk"), _mounts: mounts }
    }

    /// Its root.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Takes up all the room that is left.
    pub fn fill(&self) {
        let mut ballast = File::create(self.path.join("ballast")).unwrap();
        let error =
            io::copy(&mut io::Read::take(io::repeat(0), 1 << 28), &mut ballast).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    /// Gives that room back.
    pub fn free(&self) {
        fs::remove_file(self.path.join("ballast")).unwrap();
    }
}
