//! How every file begins, and the checksummed frame that holds each message in it.

use std::io::{self, ErrorKind};

use bytes::Bytes;
use prost::Message;

use super::{Damage, Disk, Error, File};
use crate::protocol::rmp::FeatureLevel;
use crate::wire::proto::storage as pb;

/// The magic, the version and a checksum of both, which tells a later format from a damaged file.
pub const PREAMBLE: usize = 16;

/// The length and the checksum that come before a message.
pub const FRAME_HEADER: usize = 8;

/// The first message in a kind of file.
pub trait Head: Message + Default {
    const MAGIC: &[u8; 8];
    /// The latest version of its format. This release reads all up to that one.
    const VERSION: u32 = 1;
}

/// A manifest's version is the feature level of its ring, so a release that lacks that level
/// refuses the log and leaves it unchanged.
impl Head for pb::Manifest {
    const MAGIC: &[u8; 8] = b"redy-man";
    const VERSION: u32 = FeatureLevel::LATEST.0;
}

impl Head for pb::Segment {
    const MAGIC: &[u8; 8] = b"redy-seg";
}

/// A snapshot's version is the feature level of its state.
impl Head for pb::Snapshot {
    const MAGIC: &[u8; 8] = b"redy-snp";
    const VERSION: u32 = FeatureLevel::LATEST.0;
}

impl Head for pb::Outbox {
    const MAGIC: &[u8; 8] = b"redy-out";
}

impl Head for pb::Peers {
    const MAGIC: &[u8; 8] = b"redy-prs";
}

/// Where a frame belongs: its file's salt, and its offset. The checksum covers both, so a copy of
/// the frame is not valid elsewhere.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub salt: u64,
    pub offset: u64,
}

impl Place {
    const HEAD: Self = Self { salt: 0, offset: PREAMBLE as u64 };

    pub fn checksum(self, body: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.salt.to_le_bytes());
        hasher.update(&self.offset.to_le_bytes());
        hasher.update(body);
        hasher.finalize().to_le_bytes()
    }

    /// Encodes `message` as a frame for this place, and appends the frame to `buffer`.
    pub fn encode(self, message: &impl Message, buffer: &mut Vec<u8>) {
        let start = buffer.len();
        buffer.extend([0; FRAME_HEADER]);
        message.encode(buffer).expect("a vector grows to fit");
        let (header, body) = buffer[start..].split_at_mut(FRAME_HEADER);
        let length = u32::try_from(body.len()).expect("messages are far below 4 GiB");
        header[..4].copy_from_slice(&length.to_le_bytes());
        header[4..].copy_from_slice(&self.checksum(body));
    }

    /// The message in a frame that was read here, unless the frame is bad.
    pub fn decode<M: Message + Default>(
        self,
        header: [u8; FRAME_HEADER],
        body: Vec<u8>,
    ) -> Option<M> {
        (header[4..] == self.checksum(&body)).then(|| M::decode(Bytes::from(body)).ok())?
    }
}

/// The length of the message that follows a frame's header.
pub fn body_length([a, b, c, d, ..]: [u8; FRAME_HEADER]) -> u64 {
    u32::from_le_bytes([a, b, c, d]).into()
}

pub fn preamble(magic: &[u8; 8], version: u32) -> Vec<u8> {
    let mut bytes = [&magic[..], &version.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// The beginning of a file of the first version.
pub fn encode<H: Head>(head: &H) -> Vec<u8> {
    encode_as(1, head)
}

pub fn encode_as<H: Head>(version: u32, head: &H) -> Vec<u8> {
    let mut bytes = preamble(H::MAGIC, version);
    Place::HEAD.encode(head, &mut bytes);
    bytes
}

/// A file whose head is sound.
pub struct Found<F, H> {
    pub file: F,
    pub version: u32,
    pub head: H,
    /// Where the head ends.
    pub end: u64,
    pub size: u64,
}

/// Opens a file and reads its head. Damage is the inner error, since the caller can recover from
/// it.
pub fn open<D: Disk, H: Head>(
    disk: &D,
    path: &str,
) -> Result<Result<Found<D::File, H>, Damage>, Error> {
    let file = match disk.open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Err(Damage::missing(path))),
        file => file?,
    };
    let size = file.size()?;
    let damage = || Damage::at(path, 0);
    let Some(version) = read_version::<H>(&file, size)? else { return Ok(Err(damage())) };
    if !(1..=H::VERSION).contains(&version) {
        return Err(Error::UnknownVersion { path: path.to_owned(), version });
    }
    let head = read_head(&file, size)?;
    Ok(head.map(|(head, end)| Found { file, version, head, end, size }).ok_or_else(damage))
}

fn read_version<H: Head>(file: &impl File, size: u64) -> io::Result<Option<u32>> {
    if size < PREAMBLE as u64 {
        return Ok(None);
    }
    let mut bytes = [0; PREAMBLE];
    file.read_at(0, &mut bytes)?;
    let [.., a, b, c, d, _, _, _, _] = bytes;
    let version = u32::from_le_bytes([a, b, c, d]);
    Ok((preamble(H::MAGIC, version) == bytes).then_some(version))
}

fn read_head<H: Head>(file: &impl File, size: u64) -> io::Result<Option<(H, u64)>> {
    let start = (PREAMBLE + FRAME_HEADER) as u64;
    if size < start {
        return Ok(None);
    }
    let mut header = [0; FRAME_HEADER];
    file.read_at(Place::HEAD.offset, &mut header)?;
    let end = start + body_length(header);
    if size < end {
        return Ok(None);
    }
    let mut body = vec![0; body_length(header) as usize];
    file.read_at(start, &mut body)?;
    Ok(Place::HEAD.decode(header, body).map(|head| (head, end)))
}
