//! How content is cut into chunks, and how one chunk is proved to belong to it.
//!
//! BLAKE3 is a tree hash, and each chunk here is one of its subtrees. A chunk's proof is the hashes
//! of its siblings on the way to the root, so a node can check any chunk, in any order, knowing
//! only the plain hash of the whole.

use std::ops::Range;

use blake3::Hash;
use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};

/// The bytes of content in every chunk but the last.
pub const CHUNK: usize = 64 << 10;

/// The bytes in one hash of a proof.
pub const HASH_LEN: usize = blake3::OUT_LEN;

/// The shape of content of a given size, and of the stream that carries it: each chunk, preceded
/// by its proof. Proofs are padded with zeros to one length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    size: u64,
}

/// A node of the hash tree, named by the chunks below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subtree(Range<u64>);

impl Subtree {
    pub fn leaf(index: u64) -> Self {
        Self(index..index + 1)
    }

    /// The left child is the largest power of two that leaves something for the right.
    pub fn children(&self) -> Option<(Self, Self)> {
        let Range { start, end } = self.0;
        let middle = start + (end - start).next_power_of_two() / 2;
        (middle > start).then_some((Self(start..middle), Self(middle..end)))
    }

    /// Where its hash is in a file that lists the whole tree from left to right.
    pub fn offset(&self) -> u64 {
        let slot = self.children().map_or(2 * self.0.start, |(left, _)| 2 * left.0.end - 1);
        slot * HASH_LEN as u64
    }
}

impl Layout {
    /// The largest content: more than any disk holds, but small enough that no offset overflows.
    pub const MAX_SIZE: u64 = 1 << 56;

    pub fn new(size: u64) -> Self {
        Self { size }
    }

    pub fn chunks(self) -> u64 {
        self.size.div_ceil(CHUNK as u64)
    }

    /// Whether there is more than one chunk, and so a tree.
    pub fn is_large(self) -> bool {
        self.chunks() > 1
    }

    pub fn root(self) -> Subtree {
        Subtree(0..self.chunks())
    }

    pub fn proof_len(self) -> usize {
        self.chunks().next_power_of_two().ilog2() as usize * HASH_LEN
    }

    pub fn stream_len(self) -> u64 {
        self.size + self.chunks() * self.proof_len() as u64
    }

    /// Where a chunk, with its proof, is in the stream.
    pub fn span(self, index: u64) -> Range<u64> {
        index * self.stride()..self.stream_len().min((index + 1) * self.stride())
    }

    /// The length of a chunk with its proof.
    pub fn span_len(self, index: u64) -> usize {
        let span = self.span(index);
        (span.end - span.start) as usize
    }

    /// Splits a range of the stream by chunk: its index, and the range within its span.
    pub fn split(self, range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
        (range.start / self.stride()..range.end.div_ceil(self.stride())).map(move |index| {
            let span = self.span(index);
            let within = |offset: u64| (offset.clamp(span.start, span.end) - span.start) as usize;
            (index, within(range.start)..within(range.end))
        })
    }

    /// The subtrees whose hashes make a chunk's proof, from the root down.
    pub fn siblings(self, index: u64) -> Vec<Subtree> {
        let mut siblings = Vec::new();
        let mut subtree = self.root();
        while let Some((left, right)) = subtree.children() {
            let (own, sibling) = if index < left.0.end { (left, right) } else { (right, left) };
            siblings.push(sibling);
            subtree = own;
        }
        siblings
    }

    /// The hash of one chunk, for content that has several.
    pub fn hash_leaf(index: u64, data: &[u8]) -> ChainingValue {
        blake3::Hasher::new()
            .set_input_offset(index * CHUNK as u64)
            .update(data)
            .finalize_non_root()
    }

    /// Whether `span` is chunk `index` of the content with this hash, preceded by its proof.
    pub fn verify(self, hash: Hash, index: u64, span: &[u8]) -> bool {
        if index >= self.chunks() || span.len() != self.span_len(index) {
            return false;
        }
        let (proof, data) = span.split_at(self.proof_len());
        if !self.is_large() {
            return blake3::hash(data) == hash;
        }
        let mut own = Self::hash_leaf(index, data);
        let steps = self.siblings(index).into_iter().zip(proof.as_chunks().0);
        for (depth, (sibling, other)) in steps.enumerate().rev() {
            let (left, right) = if index < sibling.0.start { (&own, other) } else { (other, &own) };
            own = match depth {
                0 => hazmat::merge_subtrees_root(left, right, Mode::Hash).into(),
                _ => hazmat::merge_subtrees_non_root(left, right, Mode::Hash),
            };
        }
        hash == own
    }

    fn stride(self) -> u64 {
        (self.proof_len() + CHUNK) as u64
    }
}
