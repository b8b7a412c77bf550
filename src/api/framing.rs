//! Cutting a stream of bytes into lines or length-delimited messages, and writing such streams.

use std::fmt::Display;

use bytes::{Buf as _, BufMut as _, Bytes, BytesMut};
use serde::{Serialize, Serializer};

use crate::model::MAX_PAYLOAD;

pub const PROTOBUF: &str = "application/x-protobuf";
pub const JSON_LINES: &str = "application/x-ndjson";
pub const EVENT_STREAM: &str = "text/event-stream";

/// Past this many bytes, what is waiting to be written goes out in more than one piece.
pub const CHUNK: usize = 128 * 1024;

/// The bytes of a stream that have arrived and not yet been taken.
#[derive(Debug, Default)]
pub struct Splitter {
    buffer: BytesMut,
    /// How much of the buffer is known to hold no newline.
    searched: usize,
}

/// The next line or message is over the limit. This is known before it has all arrived.
#[derive(Debug, PartialEq, Eq)]
pub struct TooLong;

impl Splitter {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    pub fn len(&self) -> usize {
        self.buffer.len()
    }

    /// Moves what it holds to a buffer of this size. A buffer never shrinks by itself, and grows by
    /// doubling.
    pub fn resize(&mut self, capacity: usize) {
        let held = std::mem::replace(&mut self.buffer, BytesMut::with_capacity(capacity));
        self.push(&held);
    }

    /// Says that no more will come, so that a last line without a newline is still a line.
    pub fn end_last_line(&mut self) {
        if self.buffer.last().is_some_and(|&last| last != b'\n') {
            self.buffer.put_u8(b'\n');
        }
    }

    /// The next whole line, without its `\n` and otherwise untouched.
    pub fn next_line(&mut self) -> Result<Option<Bytes>, TooLong> {
        let newline = memchr::memchr(b'\n', &self.buffer[self.searched..]);
        self.searched = newline.map_or(self.buffer.len(), |offset| self.searched + offset);
        if self.searched > MAX_PAYLOAD {
            return Err(TooLong);
        }
        Ok(newline.map(|_| {
            let line = self.buffer.split_to(std::mem::take(&mut self.searched));
            self.buffer.advance(1);
            line.freeze()
        }))
    }

    /// The next whole length-delimited message, if it is at most `limit` bytes long.
    pub fn next_delimited(&mut self, limit: usize) -> Result<Option<Bytes>, TooLong> {
        const LONGEST_VARINT: usize = 10;
        let mut rest = &self.buffer[..];
        match prost::decode_length_delimiter(&mut rest) {
            Ok(length) if length > limit => Err(TooLong),
            Ok(length) if length > rest.len() => Ok(None),
            Ok(length) => {
                self.buffer.advance(self.buffer.len() - rest.len());
                Ok(Some(self.buffer.split_to(length).freeze()))
            }
            Err(_) if self.buffer.len() < LONGEST_VARINT => Ok(None),
            Err(_) => Err(TooLong),
        }
    }
}

/// Appends a message, preceded by its length.
pub fn write_delimited(message: &impl prost::Message, out: &mut Vec<u8>) {
    out.reserve(message.encoded_len() + size_of::<u32>());
    message.encode_length_delimited(out).expect("a vector grows as needed");
}

/// Appends a value as one line of JSON.
pub fn write_json_line(value: &impl Serialize, out: &mut Vec<u8>) {
    serde_json::to_writer(&mut *out, value).expect("the API's types are all valid JSON");
    out.push(b'\n');
}

/// Serializes as the string that it displays as, without allocating one.
pub struct Text<T>(pub T);

impl<T: Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn lines_do_not_depend_on_where_the_input_is_cut(
            input in vec(prop::sample::select(&b"a\n\r\xff"[..]), 0..60),
            piece in 1..20usize,
        ) {
            let mut splitter = Splitter::default();
            let mut lines = Vec::new();
            for bytes in input.chunks(piece) {
                splitter.push(bytes);
                lines.extend(iter::from_fn(|| splitter.next_line().unwrap()));
            }
            splitter.end_last_line();
            lines.extend(splitter.next_line().unwrap());
            let expected = input
                .split_inclusive(|&byte| byte == b'\n')
                .map(|line| line.strip_suffix(b"\n").unwrap_or(line));
            prop_assert_eq!(lines, expected.collect::<Vec<_>>());
        }

        #[test]
        fn messages_do_not_depend_on_where_the_input_is_cut(
            sent in vec(vec(any::<u8>(), 0..300), 0..8),
            piece in 1..200usize,
        ) {
            let mut input = Vec::new();
            for message in &sent {
                prost::encode_length_delimiter(message.len(), &mut input).unwrap();
                input.extend(message);
            }
            let mut splitter = Splitter::default();
            let mut received = Vec::new();
            for bytes in input.chunks(piece) {
                splitter.push(bytes);
                received.extend(iter::from_fn(|| splitter.next_delimited(300).unwrap()));
            }
            prop_assert_eq!(received, sent);
        }
    }

    #[test]
    fn a_line_is_too_long_before_it_ends() {
        let mut splitter = Splitter::default();
        splitter.push(&vec![b'x'; MAX_PAYLOAD]);
        assert_eq!(splitter.next_line(), Ok(None));
        splitter.push(b"x");
        assert_eq!(splitter.next_line(), Err(TooLong));
    }

    #[test]
    fn a_message_is_too_long_by_its_length_alone() {
        for prefix in [&[101][..], &[0xff; 10]] {
            let mut splitter = Splitter::default();
            splitter.push(prefix);
            assert_eq!(splitter.next_delimited(100), Err(TooLong));
        }
    }
}
