//! Puts pieces together into chunks.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Layout;
use crate::model::Ranges;

/// How many chunks with holes are kept in memory.
const MAX_UNFINISHED: usize = 12;

/// What has arrived of one stream. Pieces may have any size, since sources differ in their MTU.
#[derive(Debug)]
pub struct Assembly {
    layout: Layout,
    missing: Ranges,
    unfinished: BTreeMap<u64, Vec<u8>>,
}

impl Assembly {
    pub fn new(layout: Layout) -> Self {
        let missing = std::iter::once(0..layout.stream_len()).collect();
        Self { layout, missing, unfinished: BTreeMap::new() }
    }

    pub fn missing(&self) -> &Ranges {
        &self.missing
    }

    /// Takes in a piece, and returns the chunks that it finishes.
    pub fn add(&mut self, offset: u64, mut data: &[u8]) -> Vec<(u64, Bytes)> {
        let mut finished = Vec::new();
        let end = offset.saturating_add(data.len() as u64);
        if end > self.layout.stream_len() {
            return finished;
        }
        for (index, within) in self.layout.split(offset..end) {
            let part;
            (part, data) = data.split_at(within.len());
            let span = self.layout.span(index);
            let range = offset.max(span.start)..end.min(span.end);
            if !self.missing.overlaps(range.clone()) {
                continue;
            }
            let mut chunk = self
                .unfinished
                .remove(&index)
                .unwrap_or_else(|| vec![0; self.layout.span_len(index)]);
            chunk[within].copy_from_slice(part);
            self.missing.remove(range);
            if self.missing.overlaps(span) {
                self.unfinished.insert(index, chunk);
            } else {
                finished.push((index, chunk.into()));
            }
        }
        self.keep_unfinished(MAX_UNFINISHED);
        finished
    }

    /// Marks a chunk as received, because it is on disk already.
    pub fn skip(&mut self, index: u64) {
        self.missing.remove(self.layout.span(index));
    }

    /// Marks a chunk as missing, so that it is fetched again.
    pub fn reject(&mut self, index: u64) {
        self.missing.insert(self.layout.span(index));
    }

    /// Frees all but the lowest `count` chunks with holes, which sources repair first.
    pub fn keep_unfinished(&mut self, count: usize) {
        while self.unfinished.len() > count
            && let Some((index, _)) = self.unfinished.pop_last()
        {
            self.reject(index);
        }
    }
}
