//! The file operations that storage is built on, so that the simulator can stand in for the disk.

use std::io;

/// A data directory. Every call blocks, and a clone is another handle to the same directory.
///
/// Paths are relative to it and separated by `/`; `""` is the directory itself. A file's contents
/// are durable only after [`File::sync`], and its name only after [`Disk::sync_dir`].
pub trait Disk: Clone {
    type File: File;

    /// Opens a new, empty file for reading and writing. One that exists is emptied.
    fn create(&self, path: &str) -> io::Result<Self::File>;

    /// Opens a file that exists, for reading and writing.
    fn open(&self, path: &str) -> io::Result<Self::File>;

    /// Renames a file in one atomic step, replacing any that is called `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file. It is no error if there is none.
    fn remove(&self, path: &str) -> io::Result<()>;

    /// Makes a directory whose parent exists. It is no error if it is there already.
    fn create_dir(&self, path: &str) -> io::Result<()>;

    /// The names in a directory, sorted. A directory that does not exist has none.
    fn list(&self, dir: &str) -> io::Result<Vec<String>>;

    /// Makes the creations, renames and removals in a directory durable.
    fn sync_dir(&self, dir: &str) -> io::Result<()>;

    /// A random number for a new file. No user can guess it, so no payload can pass for one of the
    /// file's records.
    fn salt(&self) -> io::Result<u64>;

    /// How many more bytes the file system takes.
    fn free(&self) -> io::Result<u64>;

    /// The contents of a file, or `None` if there is none.
    #[cfg(any(test, fuzzing))]
    fn read(&self, path: &str) -> io::Result<Option<Vec<u8>>> {
        let file = match self.open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let size = usize::try_from(file.size()?).map_err(|_| io::ErrorKind::FileTooLarge)?;
        let mut contents = vec![0; size];
        file.read_at(0, &mut contents)?;
        Ok(Some(contents))
    }

    /// Durably replaces a file: after a crash it holds the old contents or the new. The crash may
    /// leave `<path>.new` behind, which the next replacement reuses.
    fn replace(&self, path: &str, contents: &[u8]) -> io::Result<()> {
        let draft = format!("{path}.new");
        let file = self.create(&draft)?;
        if let Err(error) = file.write_at(0, contents).and_then(|()| file.sync()) {
            // On a full disk, a partial draft would take the last of the room from other files.
            self.remove(&draft).ok();
            return Err(error);
        }
        self.rename(&draft, path)?;
        self.sync_dir(parent(path))
    }
}

/// An open file.
pub trait File {
    /// Its length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Fills `buffer`, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes`. After an error, any part of them may have been written.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Cuts the file, or extends it with zeros.
    fn set_size(&self, size: u64) -> io::Result<()>;

    /// Makes the contents and the size durable.
    ///
    /// After an error, what was written since the last sync still reads back, but a later sync does
    /// not make it durable unless it is written again.
    fn sync(&self) -> io::Result<()>;

    /// Asks that the next reads come from the medium, and not from a cache.
    fn drop_cache(&self) {}
}

/// The directory that holds `path`.
pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(dir, _)| dir)
}
