//! Content on its way out to a client.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::content::{Files, Paths};
use crate::protocol::artifacts::{Hash, Manifest};
use crate::storage::{Disk, File};

/// One version's content. Its files are held open, so a newer version does not disturb it.
#[derive(Debug)]
pub struct Reader<F> {
    manifest: Arc<Manifest>,
    hash: Hash,
    files: Files<F>,
}

impl<F: File> Reader<F> {
    pub(super) fn open(
        disk: &impl Disk<File = F>,
        manifest: &Arc<Manifest>,
    ) -> io::Result<Option<Self>> {
        let Some(content) = manifest.content else { return Ok(None) };
        let files = Paths::of(manifest).open(disk, manifest.layout())?;
        Ok(Some(Self { manifest: manifest.clone(), hash: content.hash, files }))
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// A verified chunk, or `None` if it is corrupt.
    pub fn chunk(&self, index: u64) -> io::Result<Option<Bytes>> {
        let span = self.files.read(self.hash, index)?;
        Ok(span.map(|span| Bytes::from(span).slice(self.manifest.layout().proof_len()..)))
    }
}
