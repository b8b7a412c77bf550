//! Splitting a frame that is too large for a datagram, and putting it together again.
//!
//! Nothing is repeated here: one lost piece loses the frame, and its protocol sends it again.

use std::collections::VecDeque;

use bytes::Bytes;

use super::proto::frame::Fragment;
use super::report::Dropped;
use crate::model::BootId;

/// The largest encoded frame: 64 KiB from a protocol, with its tag and length.
pub const MAX_FRAME: usize = (64 << 10) + 4;
/// More than the largest frame needs at the smallest MTU.
const MAX_PIECES: u32 = 256;
const MAX_PARTIAL: usize = 64;
/// The most that a fragment's fields add to its data.
const FIELDS: usize = 6 + 3 + 3 + 4;

/// Cuts `frame` into fragments that each encode to at most `room` bytes.
pub fn split(id: u32, frame: Bytes, room: usize) -> impl Iterator<Item = Fragment> {
    let size = room - FIELDS;
    let count = frame.len().div_ceil(size);
    (0..count).map(move |index| Fragment {
        id,
        index: index as u32,
        count: count as u32,
        data: frame.slice(index * size..frame.len().min((index + 1) * size)),
    })
}

/// Frames of which some pieces have arrived, oldest first.
#[derive(Default)]
pub struct Reassembly(VecDeque<Partial>);

struct Partial {
    id: (BootId, u32),
    /// Empty where a piece is missing.
    pieces: Vec<Bytes>,
    len: usize,
}

impl Reassembly {
    /// Returns the encoded frame if this was its last missing piece.
    pub fn insert(
        &mut self,
        boot: BootId,
        fragment: Fragment,
        dropped: &mut Dropped,
    ) -> Option<Vec<u8>> {
        let Fragment { id, index, count, data } = fragment;
        if index >= count || count > MAX_PIECES {
            dropped.malformed += 1;
            return None;
        }
        let id = (boot, id);
        let place = self.0.iter().position(|partial| partial.id == id).unwrap_or_else(|| {
            if self.0.len() == MAX_PARTIAL {
                self.0.pop_front();
                dropped.incomplete += 1;
            }
            self.0.push_back(Partial { id, pieces: vec![Bytes::new(); count as usize], len: 0 });
            self.0.len() - 1
        });
        let partial = &mut self.0[place];
        partial.len += data.len();
        if partial.pieces.len() != count as usize || partial.len > MAX_FRAME {
            self.0.remove(place);
            dropped.malformed += 1;
            return None;
        }
        partial.pieces[index as usize] = data;
        if partial.pieces.iter().any(Bytes::is_empty) {
            return None;
        }
        self.0.remove(place).map(|whole| whole.pieces.concat())
    }
}
