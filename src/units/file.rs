//! Files as sensors and actuators, such as those under `/sys`.

use std::fs::{File, OpenOptions};
use std::io::{self, Read as _, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::OFlags;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::Fence;
use crate::governance::MAX_RAW;

/// A file that is used by one call at a time. A device may block a call for ever, and it cannot be
/// cancelled. The lock limits the cost of that to one thread, and keeps a late write from landing
/// after a newer one.
pub struct Handle(Arc<Mutex<PathBuf>>);

impl Handle {
    pub fn new(path: PathBuf) -> Self {
        Self(Arc::new(Mutex::new(path)))
    }

    /// Its content, up to one byte more than a reading may have.
    pub async fn read(&self) -> Result<Bytes, String> {
        self.with_path(|path| {
            let mut content = Vec::new();
            open(path, File::options().read(true))
                .and_then(|file| file.take(MAX_RAW as u64 + 1).read_to_end(&mut content))
                .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
            Ok(content.into())
        })
        .await
    }

    /// Writes in place, since the kernel's files cannot be replaced.
    pub async fn write(&self, value: String, fence: Fence) -> Result<(), String> {
        self.with_path(move |path| {
            fence.pass()?;
            open(path, File::options().write(true).create(true).truncate(true))
                .and_then(|mut file| file.write_all(value.as_bytes()))
                .map_err(|error| format!("cannot write {}: {error}", path.display()))
        })
        .await
    }

    async fn with_path<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> T + Send + 'static,
    ) -> T {
        let path = self.0.clone().lock_owned().await;
        spawn_blocking(move || work(&path)).await.expect("reading and writing do not panic")
    }
}

/// Opens a file without blocking on a pipe, and without making a serial port the controlling
/// terminal.
fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    options.custom_flags((OFlags::NONBLOCK | OFlags::NOCTTY).bits().cast_signed()).open(path)
}
