//! Packing frames into datagrams, and reading them back.

use std::collections::VecDeque;
use std::iter;

use prost::encoding::{encode_varint, encoded_len_varint};
use prost::{DecodeError, Message};

use super::Destination;
use super::fragments::{self, MAX_FRAME};
use super::header::Header;
use super::proto::frame::Frame;
use super::proto::frame::frame::Control;
use super::report::Dropped;
use super::sealing::OVERHEAD;

/// The kernel takes a batch as one UDP datagram, so it has that limit.
pub const MAX_BATCH: usize = 65_507;
/// The most padding that is added to a datagram to keep it in a batch.
const MAX_PADDING: usize = 64;
const MAX_QUEUED_BYTES: usize = 8 << 20;
const MAX_QUEUED_FRAMES: usize = 1 << 16;
const MAX_SPARE_LANES: usize = 4;

/// The frames of an opened datagram. Their bytes fields are copies, so a frame that is kept for
/// long holds on to no receive buffer.
pub fn unpack(mut body: &[u8]) -> impl Iterator<Item = Result<Frame, DecodeError>> {
    iter::from_fn(move || {
        body = &body[body.iter().position(|&byte| byte != 0)?..];
        Some(Frame::decode_length_delimited(&mut body).inspect_err(|_| body = &[]))
    })
}

impl From<Control> for Frame {
    fn from(control: Control) -> Self {
        Self { kind: None, control: Some(control) }
    }
}

/// Frames waiting to be sent. They are encoded only once, straight into the datagram.
pub struct SendQueue {
    mtu: usize,
    /// One lane for each destination with waiting frames. The lane whose first frame has waited
    /// longest is in front.
    lanes: VecDeque<Lane>,
    /// Emptied lanes, kept for their allocations.
    spare: Vec<VecDeque<Queued>>,
    bytes: usize,
    frames: usize,
    next_ticket: u64,
}

struct Lane {
    destination: Destination,
    frames: VecDeque<Queued>,
}

struct Queued {
    frame: Frame,
    len: usize,
    ticket: u64,
}

impl Queued {
    fn packed_len(&self) -> usize {
        encoded_len_varint(self.len as u64) + self.len
    }
}

impl SendQueue {
    pub fn new(mtu: usize) -> Self {
        Self { mtu, lanes: VecDeque::new(), spare: Vec::new(), bytes: 0, frames: 0, next_ticket: 0 }
    }

    /// The room in a datagram's body for a protocol's frame, after the outer frame's length, and
    /// the inner frame's tag and length.
    pub fn frame_room(&self) -> usize {
        let body = self.mtu - OVERHEAD;
        body - 1 - 2 * encoded_len_varint(body as u64)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, destination: Destination, frame: Frame, dropped: &mut Dropped) {
        let len = frame.encoded_len();
        if len > MAX_FRAME {
            dropped.oversized += 1;
        } else if self.bytes + len > MAX_QUEUED_BYTES || self.frames >= MAX_QUEUED_FRAMES {
            dropped.overflow += 1;
        } else if OVERHEAD + encoded_len_varint(len as u64) + len <= self.mtu {
            self.append(destination, frame, len);
        } else {
            let id = self.next_ticket as u32;
            for fragment in fragments::split(id, frame.encode_to_vec().into(), self.frame_room()) {
                let frame = Frame::from(Control::Fragment(fragment));
                let len = frame.encoded_len();
                self.append(destination, frame, len);
            }
        }
    }

    fn append(&mut self, destination: Destination, frame: Frame, len: usize) {
        let lane = self.lanes.iter().position(|lane| lane.destination == destination);
        let lane = lane.unwrap_or_else(|| {
            let frames = self.spare.pop().unwrap_or_default();
            self.lanes.push_back(Lane { destination, frames });
            self.lanes.len() - 1
        });
        self.lanes[lane].frames.push_back(Queued { frame, len, ticket: self.next_ticket });
        self.next_ticket += 1;
        self.bytes += len;
        self.frames += 1;
    }

    /// Who the next batch is for.
    pub fn next_destination(&self) -> Option<Destination> {
        self.lanes.front().map(|lane| lane.destination)
    }

    /// Drops all that waits for the next destination, and returns how many frames that was.
    pub fn discard_next(&mut self) -> usize {
        let mut lane = self.lanes.pop_front().expect("a next destination");
        let count = lane.frames.len();
        self.frames -= count;
        self.bytes -= lane.frames.drain(..).map(|queued| queued.len).sum::<usize>();
        self.put_back(lane);
        count
    }

    /// Fills `buffer` with unsealed datagrams for the next destination. All but the last have the
    /// size that is returned, and the last is no longer.
    pub fn pack_next(&mut self, buffer: &mut Vec<u8>, max_segments: usize) -> usize {
        let mut lane = self.lanes.pop_front().expect("a next destination");
        let (segments, segment_size) = plan_batch(lane.datagram_sizes(self.mtu), max_segments);
        buffer.clear();
        for segment in 0..segments {
            let start = segment * segment_size;
            // Zeros pad the datagram before, and leave room for its tag and for this header.
            buffer.resize(start + Header::LEN, 0);
            let mut size = OVERHEAD;
            while let Some(queued) = lane.frames.front()
                && size + queued.packed_len() <= self.mtu
            {
                size += queued.packed_len();
                encode_varint(queued.len as u64, buffer);
                queued.frame.encode_raw(buffer);
                self.bytes -= queued.len;
                self.frames -= 1;
                lane.frames.pop_front();
            }
            buffer.resize(start + size, 0);
        }
        self.put_back(lane);
        segment_size
    }

    fn put_back(&mut self, lane: Lane) {
        if let Some(first) = lane.frames.front() {
            let place = self.lanes.partition_point(|other| other.frames[0].ticket < first.ticket);
            self.lanes.insert(place, lane);
        } else if self.spare.len() < MAX_SPARE_LANES {
            self.spare.push(lane.frames);
        }
    }
}

impl Lane {
    /// The sizes of the datagrams that the frames fill, before padding.
    fn datagram_sizes(&self, mtu: usize) -> impl Iterator<Item = usize> {
        let mut lens = self.frames.iter().map(Queued::packed_len).peekable();
        iter::from_fn(move || {
            let mut size = OVERHEAD + lens.next()?;
            while let Some(len) = lens.next_if(|len| size + len <= mtu) {
                size += len;
            }
            Some(size)
        })
    }
}

/// How many of the datagrams can leave as one batch, and its segment size.
fn plan_batch(sizes: impl Iterator<Item = usize>, max_segments: usize) -> (usize, usize) {
    let (mut count, mut smallest, mut largest) = (0, usize::MAX, 0);
    for size in sizes.take(max_segments.max(1)) {
        // The last datagram is never padded, so only those before it have to be near in size.
        let segment_size = largest.max(size);
        if segment_size.saturating_sub(smallest) > MAX_PADDING
            || (count + 1) * segment_size > MAX_BATCH
        {
            break;
        }
        (count, smallest, largest) = (count + 1, smallest.min(size), segment_size);
    }
    (count, largest)
}
