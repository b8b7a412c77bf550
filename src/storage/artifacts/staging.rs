//! Content on its way in from a client.

use std::collections::BTreeMap;
use std::io;

use super::content::{self, Paths, Unsynced};
use super::room::Room;
use crate::protocol::artifacts::{CHUNK, Content, Layout, StageId, Staged, Subtree};
use crate::storage::{Disk, File};

const MAX_STAGES: usize = 16;

/// Why content could not be staged. Whatever had been staged of it is gone.
#[derive(Debug, thiserror::Error)]
pub enum StageError {
    #[error("{MAX_STAGES} puts are under way on this node; try again when one has finished")]
    TooMany,
    #[error("the artifact has more than {limit} bytes; raise artifacts.max_size")]
    TooLarge { limit: u64 },
    #[error("the content is no longer staged; put it again")]
    Gone,
    #[error("cannot store the artifact: {0}; check that the disk has room and is healthy")]
    Io(#[from] io::Error),
}

#[derive(Debug, Default)]
pub struct Staging {
    stages: BTreeMap<StageId, Stage>,
    last_id: u64,
}

#[derive(Debug, Default)]
struct Stage {
    limit: u64,
    /// How many chunks are on disk.
    written: u64,
    /// The next chunk. It is held until more follows, because an only chunk is hashed differently.
    pending: Vec<u8>,
    unsynced: Unsynced,
    finished: Option<Content>,
    /// Not used since the last sweep.
    idle: bool,
}

pub fn paths(id: StageId) -> Paths {
    Paths::new(&format!("staged-{}", id.0))
}

impl Staging {
    pub fn begin(&mut self, limit: u64) -> Result<StageId, StageError> {
        if self.stages.len() == MAX_STAGES {
            return Err(StageError::TooMany);
        }
        self.last_id += 1;
        self.stages.insert(StageId(self.last_id), Stage { limit, ..Stage::default() });
        Ok(StageId(self.last_id))
    }

    pub fn write(
        &mut self,
        disk: &impl Disk,
        room: &Room,
        id: StageId,
        bytes: &[u8],
    ) -> Result<(), StageError> {
        let (stage, more) = (self.unfinished(id)?, bytes.len() as u64);
        let fits = room.check(disk, stage.size() + more, more).map_err(StageError::Io);
        let result = fits.and_then(|()| stage.write(disk, &paths(id), bytes));
        result.inspect_err(|_| self.discard(disk, id))
    }

    pub fn finish(&mut self, disk: &impl Disk, id: StageId) -> Result<Staged, StageError> {
        let result = self.unfinished(id)?.finish(disk, &paths(id));
        let content = result.inspect_err(|_| self.discard(disk, id))?;
        Ok(Staged { id, content })
    }

    pub fn get(&self, id: StageId) -> Option<Staged> {
        Some(Staged { id, content: self.stages.get(&id)?.finished? })
    }

    pub fn discard(&mut self, disk: &impl Disk, id: StageId) {
        if self.stages.remove(&id).is_some() {
            paths(id).remove(disk);
        }
    }

    pub fn sweep(&mut self, disk: &impl Disk) {
        self.stages.retain(|&id, stage| {
            if stage.idle {
                paths(id).remove(disk);
            }
            !std::mem::replace(&mut stage.idle, true)
        });
    }

    fn unfinished(&mut self, id: StageId) -> Result<&mut Stage, StageError> {
        let stage = self.stages.get_mut(&id).filter(|stage| stage.finished.is_none());
        let stage = stage.ok_or(StageError::Gone)?;
        stage.idle = false;
        Ok(stage)
    }
}

impl Stage {
    fn size(&self) -> u64 {
        self.written * CHUNK as u64 + self.pending.len() as u64
    }

    fn write(
        &mut self,
        disk: &impl Disk,
        paths: &Paths,
        mut bytes: &[u8],
    ) -> Result<(), StageError> {
        if self.size() + bytes.len() as u64 > self.limit {
            return Err(StageError::TooLarge { limit: self.limit });
        }
        while !bytes.is_empty() {
            if self.pending.len() == CHUNK {
                self.write_leaf(disk, paths)?;
            }
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(CHUNK - self.pending.len()));
            self.pending.extend_from_slice(part);
        }
        Ok(())
    }

    /// Writes the pending chunk of content that has more than one. Returns the data and the tree.
    fn write_leaf<D: Disk>(&mut self, disk: &D, paths: &Paths) -> io::Result<(D::File, D::File)> {
        let index = self.written;
        let open = |path| if index == 0 { disk.create(path) } else { disk.open(path) };
        let (data, tree) = (open(&paths.data)?, open(&paths.tree)?);
        data.write_at(index * CHUNK as u64, &self.pending)?;
        tree.write_at(Subtree::leaf(index).offset(), &Layout::hash_leaf(index, &self.pending))?;
        if self.unsynced.add_chunk() {
            data.sync()?;
        }
        self.written += 1;
        self.pending.clear();
        Ok((data, tree))
    }

    fn finish(&mut self, disk: &impl Disk, paths: &Paths) -> io::Result<Content> {
        let size = self.size();
        let layout = Layout::new(size);
        let hash = if layout.is_large() {
            let (data, tree) = self.write_leaf(disk, paths)?;
            let hash = content::finish_tree(&tree, layout)?;
            tree.sync()?;
            data.sync()?;
            hash
        } else {
            let data = disk.create(&paths.data)?;
            data.write_at(0, &self.pending)?;
            data.sync()?;
            blake3::hash(&self.pending)
        };
        self.pending = Vec::new();
        Ok(*self.finished.insert(Content { hash, size }))
    }
}
