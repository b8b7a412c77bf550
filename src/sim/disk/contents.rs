//! One file's bytes, in the page cache and on the medium.

use rand::RngExt as _;

use crate::model::Rng;

const SECTOR: usize = 512;

#[derive(Debug, Default)]
pub struct Contents {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

#[derive(Debug)]
enum Change {
    Write { offset: usize, bytes: Vec<u8> },
    Resize(usize),
}

impl Contents {
    /// What a read sees.
    pub fn bytes(&self) -> &[u8] {
        &self.cached
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            put(&mut self.cached, offset, bytes);
            self.unsynced.push(Change::Write { offset, bytes: bytes.to_vec() });
        }
    }

    pub fn resize(&mut self, size: usize) {
        self.cached.resize(size, 0);
        self.unsynced.push(Change::Resize(size));
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            match change {
                Change::Write { offset, bytes } => put(&mut self.durable, offset, &bytes),
                Change::Resize(size) => self.durable.resize(size, 0),
            }
        }
        self.durable.resize(self.cached.len(), 0);
    }

    /// Lets some of the unsynced changes reach the medium, and forgets that the others have not.
    pub fn sync_partly(&mut self, rng: &mut Rng) {
        for change in self.unsynced.drain(..) {
            match change {
                Change::Write { offset, bytes } => tear(&mut self.durable, offset, &bytes, rng),
                Change::Resize(size) if rng.random() => self.durable.resize(size, 0),
                Change::Resize(_) => {}
            }
        }
    }

    pub fn power_cut(&mut self, rng: &mut Rng) {
        self.sync_partly(rng);
        self.cached.clone_from(&self.durable);
    }

    /// Changes the bytes behind the file system's back.
    pub fn rot(&mut self, change: impl Fn(&mut Vec<u8>)) {
        change(&mut self.cached);
        change(&mut self.durable);
    }
}

fn put(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    extend(file, offset);
    let (over, beyond) = bytes.split_at(bytes.len().min(file.len() - offset));
    file[offset..][..over.len()].copy_from_slice(over);
    file.extend_from_slice(beyond);
}

fn extend(file: &mut Vec<u8>, size: usize) {
    file.resize(size.max(file.len()), 0);
}

/// Applies all of a write, none of it, a prefix, or any choice of its sectors.
fn tear(file: &mut Vec<u8>, offset: usize, bytes: &[u8], rng: &mut Rng) {
    let end = offset + bytes.len();
    match rng.random_range(0..5u32) {
        0 => {}
        1 => put(file, offset, bytes),
        2 => put(file, offset, &bytes[..rng.random_range(0..bytes.len())]),
        // The new size reached the medium, and the data did not.
        3 => extend(file, end),
        _ => {
            for sector in (offset / SECTOR..end.div_ceil(SECTOR)).filter(|_| rng.random()) {
                let (from, to) = (offset.max(sector * SECTOR), end.min((sector + 1) * SECTOR));
                put(file, from, &bytes[from - offset..to - offset]);
            }
        }
    }
}
