//! Sealing and opening datagrams.

use std::fmt;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use super::header::{Flags, Header, KeyId, Rejection};
use crate::model::BootId;

const TAG_LEN: usize = 16;

/// How much longer a datagram is than its body.
pub const OVERHEAD: usize = Header::LEN + TAG_LEN;

/// The secret that the nodes of a cluster share.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

impl Key {
    /// Stands in where no key is configured, so that loopback runs the same code as a network.
    const PUBLIC: Self = Self([0; 32]);

    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// A key bound to a cluster's name.
struct ClusterKey {
    id: KeyId,
    secret: [u8; 32],
}

impl ClusterKey {
    fn new(cluster: &str, key: &Key) -> Self {
        let material = [&key.0, cluster.as_bytes()].concat();
        let [a, b, ..] = blake3::derive_key("redy wire 1 cluster id", cluster.as_bytes());
        let [c, d, e, f, ..] = blake3::derive_key("redy wire 1 key id", &material);
        Self {
            id: KeyId {
                cluster: u16::from_be_bytes([a, b]),
                key: u32::from_be_bytes([c, d, e, f]),
            },
            secret: blake3::derive_key("redy wire 1 cluster key", &material),
        }
    }

    /// Derives the cipher of one boot. That costs one BLAKE3 compression, too little to be worth a
    /// cache.
    fn cipher(&self, boot: BootId) -> LessSafeKey {
        let key = blake3::keyed_hash(&self.secret, &boot.0.to_be_bytes());
        LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, key.as_bytes()).expect("32 bytes"))
    }
}

/// The cluster's keys. Datagrams are sealed with the first, and opened with any.
pub struct Keyring(Vec<ClusterKey>);

impl Keyring {
    pub fn new(cluster: &str, keys: &[Key]) -> Self {
        let keys = if keys.is_empty() { &[Key::PUBLIC] } else { keys };
        Self(keys.iter().map(|key| ClusterKey::new(cluster, key)).collect())
    }

    pub fn ids(&self) -> impl Iterator<Item = u32> {
        self.0.iter().map(|key| key.id.key)
    }

    /// Seals in place a body that has room for the header before it and for the tag after it.
    /// A boot must never use a counter twice.
    pub fn seal(&self, flags: Flags, boot: BootId, counter: u64, datagram: &mut [u8]) {
        let key = &self.0[0];
        let (header, rest) = datagram.split_at_mut(Header::LEN);
        let (body, tag) = rest.split_at_mut(rest.len() - TAG_LEN);
        header.copy_from_slice(&Header { flags, key: key.id, boot, counter }.encode());
        let sealed =
            key.cipher(boot).seal_in_place_separate_tag(nonce(counter), Aad::from(header), body);
        tag.copy_from_slice(sealed.expect("a datagram is within the cipher's limit").as_ref());
    }

    /// Verifies and decrypts in place the datagram that `header` was decoded from.
    pub fn open<'a>(&self, header: &Header, datagram: &'a mut [u8]) -> Result<&'a [u8], Rejection> {
        if datagram.len() < OVERHEAD {
            return Err(Rejection::Truncated);
        }
        if header.key.cluster != self.0[0].id.cluster {
            return Err(Rejection::OtherCluster);
        }
        let key = self.0.iter().find(|key| key.id == header.key).ok_or(Rejection::UnknownKey)?;
        let (clear, sealed) = datagram.split_at_mut(Header::LEN);
        match key.cipher(header.boot).open_in_place(nonce(header.counter), Aad::from(clear), sealed)
        {
            Ok(body) => Ok(body),
            Err(_) => Err(Rejection::BadTag),
        }
    }
}

fn nonce(counter: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[NONCE_LEN - 8..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}
