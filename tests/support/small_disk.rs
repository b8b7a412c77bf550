//! A file system that a test can fill, and that vanishes with the test.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::Process;
use super::namespace::Namespace;

/// A tmpfs that is mounted only in a namespace of its own, and reached through `/proc`.
pub struct SmallDisk {
    path: PathBuf,
    _namespace: Namespace,
    _mount_point: TempDir,
}

impl SmallDisk {
    /// An empty one of so many bytes.
    pub fn new(size: u64) -> Self {
        let (namespace, mount_point) = (Namespace::with_own_mounts(), TempDir::new().unwrap());
        let mut mount = namespace.command("nsenter");
        mount.arg(format!("--target={}", namespace.id()));
        mount.args(["--mount", "mount", "-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"]);
        Process::spawn(mount.arg(mount_point.path())).finish().exits(0);
        let path = format!("/proc/{}/root{}", namespace.id(), mount_point.path().display());
        Self { path: path.into(), _namespace: namespace, _mount_point: mount_point }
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
