//! A disk in memory that loses whatever a real one may lose, and fails on request.

mod contents;
#[cfg(test)]
mod tests;
mod tree;

use std::cell::{RefCell, RefMut};
use std::io::{self, ErrorKind};
use std::rc::Rc;

use rand::seq::IndexedRandom as _;
use rand::{RngExt as _, SeedableRng as _};

use self::tree::{Inode, Node, Tree};
use crate::model::Rng;
use crate::storage::{Disk, File};

/// A handle to a simulated disk. Its behaviour depends only on its seed and the calls made.
#[derive(Clone, Debug)]
pub struct SimDisk(Rc<RefCell<Device>>);

#[derive(Debug)]
pub struct SimFile {
    disk: SimDisk,
    inode: Inode,
}

/// The ways in which a disk is failing. The default is a healthy disk.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    /// The chance that a change to a file or a directory fails. A write may still do part of its
    /// work.
    pub writes: f64,
    /// The chance that a sync fails.
    pub syncs: f64,
    /// The disk is full once its files take this many bytes.
    pub capacity: Option<u64>,
}

/// Damage to what is already on the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rot {
    /// Flips a bit of the byte at this offset.
    Flip(usize),
    /// Cuts the file to this size.
    Truncate(usize),
    /// Fills the whole file with zeros.
    Zero,
}

/// What has been asked of a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Changes to files and directories.
    pub writes: u64,
    /// Syncs of files and directories.
    pub syncs: u64,
    pub bytes_read: u64,
}

#[derive(Debug)]
struct Device {
    tree: Tree,
    rng: Rng,
    faults: Faults,
    /// How many more writes and syncs happen before the machine stops.
    remaining: Option<u64>,
    stopped: bool,
    stats: Stats,
}

impl Device {
    /// Begins an operation that has this chance of failing, and returns whether it fails.
    fn attempt(&mut self, chance: f64) -> io::Result<bool> {
        self.stopped = self.remaining == Some(0);
        self.check_running()?;
        self.remaining = self.remaining.map(|operations| operations - 1);
        Ok(chance > 0.0 && self.rng.random_bool(chance))
    }

    fn attempt_write(&mut self) -> io::Result<bool> {
        self.stats.writes += 1;
        self.attempt(self.faults.writes)
    }

    fn attempt_sync(&mut self) -> io::Result<bool> {
        self.stats.syncs += 1;
        self.attempt(self.faults.syncs)
    }

    fn check_running(&self) -> io::Result<()> {
        if self.stopped { Err(io::Error::other("the simulated machine stopped")) } else { Ok(()) }
    }

    fn used(&self) -> u64 {
        self.tree.files().map(|(_, inode)| inode.borrow().bytes().len() as u64).sum()
    }
}

fn fail_if(fails: bool) -> io::Result<()> {
    if fails { Err(io::Error::other("simulated I/O error")) } else { Ok(()) }
}

impl SimDisk {
    /// An empty, healthy disk.
    pub fn new(seed: u64) -> Self {
        Self(Rc::new(RefCell::new(Device {
            tree: Tree::default(),
            rng: Rng::seed_from_u64(seed),
            faults: Faults::default(),
            remaining: None,
            stopped: false,
            stats: Stats::default(),
        })))
    }

    /// Makes the disk fail in these ways from now on, also after a restart.
    pub fn set_faults(&self, faults: Faults) {
        self.device().faults = faults;
    }

    /// Allows this many more writes and syncs. From the next one on, every call fails and does
    /// nothing, until [`Self::kill`] or [`Self::power_cut`].
    pub fn stop_after(&self, operations: u64) {
        self.device().remaining = Some(operations);
    }

    /// Whether a call has run into the limit of [`Self::stop_after`].
    #[cfg(test)]
    pub fn has_stopped(&self) -> bool {
        self.device().stopped
    }

    /// Ends the process. The next one finds the page cache as it was, unsynced.
    pub fn kill(&self) {
        let mut device = self.device();
        (device.remaining, device.stopped) = (None, false);
    }

    /// Ends the process, and keeps, drops or tears each unsynced change.
    pub fn power_cut(&self, rng: &mut Rng) {
        self.kill();
        self.device().tree.power_cut(rng);
    }

    /// Ends the process, and empties the disk.
    pub fn wipe(&self) {
        self.kill();
        self.device().tree = Tree::default();
    }

    /// Damages a file, which exists.
    pub fn rot(&self, path: &str, rot: Rot) {
        let inode = self.device().tree.file(path).expect("the file to damage exists");
        inode.borrow_mut().rot(|bytes| match rot {
            Rot::Flip(offset) if offset < bytes.len() => bytes[offset] ^= 1 << (offset % 8),
            Rot::Flip(_) => {}
            Rot::Truncate(size) => bytes.truncate(size),
            Rot::Zero => bytes.fill(0),
        });
    }

    /// Damages one of the files that `eligible` accepts, if there is one, and says what it did.
    pub fn rot_at_random(
        &self,
        rng: &mut Rng,
        eligible: impl Fn(&str) -> bool,
    ) -> Option<(String, Rot)> {
        let mut files = self.files();
        files.retain(|(path, size)| *size > 0 && eligible(path));
        let (path, size) = files.choose(rng)?;
        let offset = rng.random_range(0..*size) as usize;
        let rot = *[Rot::Flip(offset), Rot::Truncate(offset), Rot::Zero].choose(rng)?;
        self.rot(path, rot);
        Some((path.clone(), rot))
    }

    /// Gives this disk a durable copy of another's files.
    #[cfg(test)]
    pub fn copy_from(&self, original: &Self) -> io::Result<()> {
        for (path, _) in original.files() {
            self.create_dir(crate::storage::disk::parent(&path))?;
            self.sync_dir("")?;
            self.replace(&path, &original.read(&path)?.unwrap_or_default())?;
        }
        Ok(())
    }

    /// The path and size of every file, sorted.
    pub fn files(&self) -> Vec<(String, u64)> {
        let size = |inode: &Inode| inode.borrow().bytes().len() as u64;
        self.device().tree.files().map(|(path, inode)| (path.to_owned(), size(inode))).collect()
    }

    /// The bytes that all files take.
    pub fn used(&self) -> u64 {
        self.device().used()
    }

    #[cfg(test)]
    pub fn stats(&self) -> Stats {
        self.device().stats
    }

    fn device(&self) -> RefMut<'_, Device> {
        self.0.borrow_mut()
    }

    /// The device, for a call that changes nothing.
    fn reading(&self) -> io::Result<RefMut<'_, Device>> {
        let device = self.device();
        device.check_running()?;
        Ok(device)
    }

    /// The device, for a change that either happens or does not.
    fn writing(&self) -> io::Result<RefMut<'_, Device>> {
        let mut device = self.device();
        fail_if(device.attempt_write()?)?;
        Ok(device)
    }
}

impl Disk for SimDisk {
    type File = SimFile;

    fn create(&self, path: &str) -> io::Result<SimFile> {
        let mut device = self.writing()?;
        match device.tree.file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                device.tree.link(path, Node::File(Inode::default()), None)?;
            }
            inode => inode?.borrow_mut().resize(0),
        }
        Ok(SimFile { disk: self.clone(), inode: device.tree.file(path)? })
    }

    fn open(&self, path: &str) -> io::Result<SimFile> {
        Ok(SimFile { disk: self.clone(), inode: self.reading()?.tree.file(path)? })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut device = self.writing()?;
        let inode = device.tree.file(from)?;
        device.tree.link(to, Node::File(inode), Some(from))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let mut device = self.writing()?;
        match device.tree.file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            inode => inode.map(|_| device.tree.unlink(path)),
        }
    }

    fn create_dir(&self, path: &str) -> io::Result<()> {
        if self.reading()?.tree.is_dir(path) {
            return Ok(());
        }
        self.writing()?.tree.link(path, Node::Dir, None)
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        Ok(self.reading()?.tree.list(dir))
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        let mut device = self.device();
        fail_if(device.attempt_sync()?)?;
        if !device.tree.is_dir(dir) {
            return Err(ErrorKind::NotFound.into());
        }
        device.tree.sync(dir);
        Ok(())
    }

    fn free(&self) -> io::Result<u64> {
        let device = self.reading()?;
        Ok(device.faults.capacity.map_or(u64::MAX, |it| it.saturating_sub(device.used())))
    }

    fn salt(&self) -> io::Result<u64> {
        Ok(self.reading()?.rng.random())
    }
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        self.disk.reading()?;
        Ok(self.inode.borrow().bytes().len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.reading()?.stats.bytes_read += buffer.len() as u64;
        let contents = self.inode.borrow();
        let bytes = contents.bytes().get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let size = self.size()?;
        let mut device = self.disk.device();
        let fails = device.attempt_write()?;
        let room = device.faults.capacity.map_or(u64::MAX, |capacity| {
            (size + capacity.saturating_sub(device.used())).saturating_sub(offset)
        });
        let fits = room.min(bytes.len() as u64) as usize;
        let written = if fails { device.rng.random_range(0..=fits) } else { fits };
        self.inode.borrow_mut().write(offset as usize, &bytes[..written]);
        fail_if(fails)?;
        if written < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.disk.writing()?;
        self.inode.borrow_mut().resize(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut device = self.disk.device();
        let fails = device.attempt_sync()?;
        let mut contents = self.inode.borrow_mut();
        if fails {
            contents.sync_partly(&mut device.rng);
        } else {
            contents.sync();
        }
        fail_if(fails)
    }
}
