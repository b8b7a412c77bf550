//! The pair of files that hold one version's content.

use std::io::{self, ErrorKind};

use blake3::hazmat::{self, ChainingValue, Mode};

use super::DIR;
use crate::protocol::artifacts::{CHUNK, HASH_LEN, Hash, Layout, Manifest, Subtree};
use crate::storage::{Disk, File};

/// Where the files are.
#[derive(Debug)]
pub struct Paths {
    pub data: String,
    pub tree: String,
}

impl Paths {
    pub fn new(stem: &str) -> Self {
        Self { data: format!("{DIR}/{stem}.data"), tree: format!("{DIR}/{stem}.tree") }
    }

    pub fn of(manifest: &Manifest) -> Self {
        Self::new(&manifest.id().to_hex())
    }

    /// Removes both files. An error is only logged, since it just wastes space until the next
    /// start.
    pub fn remove(&self, disk: &impl Disk) {
        remove_file(disk, &self.data);
        remove_file(disk, &self.tree);
    }

    pub fn rename(&self, disk: &impl Disk, to: &Self, layout: Layout) -> io::Result<()> {
        if layout.is_large() {
            disk.rename(&self.tree, &to.tree)?;
        }
        disk.rename(&self.data, &to.data)
    }

    /// Makes whichever files are missing.
    pub fn create(&self, disk: &impl Disk, layout: Layout) -> io::Result<()> {
        for path in [&self.data].into_iter().chain(layout.is_large().then_some(&self.tree)) {
            match disk.open(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => disk.create(path)?,
                file => file?,
            };
        }
        Ok(())
    }

    pub fn open<D: Disk>(&self, disk: &D, layout: Layout) -> io::Result<Files<D::File>> {
        let tree = layout.is_large().then(|| disk.open(&self.tree)).transpose()?;
        Ok(Files { layout, data: disk.open(&self.data)?, tree })
    }
}

pub fn remove_file(disk: &impl Disk, path: &str) {
    if let Err(error) = disk.remove(path) {
        tracing::warn!(path, %error, "cannot remove a file that is no longer needed");
    }
}

/// Whether an error from reading means that the bytes are gone, and not just out of reach for now.
pub fn is_loss(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof)
        || error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}

#[derive(Debug)]
pub struct Files<F> {
    layout: Layout,
    pub data: F,
    tree: Option<F>,
}

impl<F: File> Files<F> {
    /// A chunk, preceded by its proof. `None` if it is missing or does not match `hash`.
    pub fn read(&self, hash: Hash, index: u64) -> io::Result<Option<Vec<u8>>> {
        let mut span = vec![0; self.layout.span_len(index)];
        match self.read_into(index, &mut span) {
            Ok(()) => Ok(self.layout.verify(hash, index, &span).then_some(span)),
            Err(error) if is_loss(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Keeps a chunk that has been verified, and its proof, which is needed to serve it.
    pub fn write(&self, index: u64, span: &[u8]) -> io::Result<()> {
        let (proof, data) = span.split_at(self.layout.proof_len());
        if let Some(tree) = &self.tree {
            for (sibling, hash) in self.layout.siblings(index).iter().zip(proof.chunks(HASH_LEN)) {
                tree.write_at(sibling.offset(), hash)?;
            }
        }
        self.data.write_at(index * CHUNK as u64, data)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.tree.iter().chain([&self.data]).try_for_each(File::sync)
    }

    fn read_into(&self, index: u64, span: &mut [u8]) -> io::Result<()> {
        let (proof, data) = span.split_at_mut(self.layout.proof_len());
        self.data.read_at(index * CHUNK as u64, data)?;
        let Some(tree) = &self.tree else { return Ok(()) };
        let mut steps = self.layout.siblings(index).into_iter().zip(proof.chunks_mut(HASH_LEN));
        steps.try_for_each(|(sibling, hash)| tree.read_at(sibling.offset(), hash))
    }
}

/// Fills in a tree of which only the leaves are written, and returns the content's hash.
pub fn finish_tree(tree: &impl File, layout: Layout) -> io::Result<Hash> {
    let (left, right) = layout.root().children().expect("only large content has a tree");
    Ok(hazmat::merge_subtrees_root(&fill(tree, &left)?, &fill(tree, &right)?, Mode::Hash))
}

fn fill(tree: &impl File, subtree: &Subtree) -> io::Result<ChainingValue> {
    let mut hash = ChainingValue::default();
    if let Some((left, right)) = subtree.children() {
        hash =
            hazmat::merge_subtrees_non_root(&fill(tree, &left)?, &fill(tree, &right)?, Mode::Hash);
        tree.write_at(subtree.offset(), &hash)?;
    } else {
        tree.read_at(subtree.offset(), &mut hash)?;
    }
    Ok(hash)
}

/// Counts writes, so that a large file is synced as it grows. One sync of gigabytes at the end
/// would hold up the log, which shares the disk.
#[derive(Debug, Default)]
pub struct Unsynced(u32);

impl Unsynced {
    const MAX_CHUNKS: u32 = 64;

    /// Counts a chunk that has been written, and returns whether to sync now.
    pub fn add_chunk(&mut self) -> bool {
        self.0 = (self.0 + 1) % Self::MAX_CHUNKS;
        self.0 == 0
    }
}
