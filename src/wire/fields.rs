//! Protobuf fields by hand, for users' messages. A generated type would cost each of them a copy or
//! a reference count.

use std::iter;

use bytes::BufMut;
use prost::encoding::{
    DecodeContext, WireType, decode_key, decode_varint, encode_key, encode_varint,
    encoded_len_varint, skip_field,
};

/// The bytes are not protobuf.
#[derive(Debug, PartialEq, Eq)]
pub struct Undecodable;

/// What a field with a tag below 16 takes, if its content is `len` bytes long.
#[inline]
pub fn nested_len(len: usize) -> usize {
    1 + encoded_len_varint(len as u64) + len
}

/// Begins a field whose `len` bytes of content are to follow.
#[inline]
pub fn begin_nested(tag: u32, len: usize, out: &mut impl BufMut) {
    encode_key(tag, WireType::LengthDelimited, out);
    encode_varint(len as u64, out);
}

/// What [`write_message`] writes.
pub fn message_len(topic: &[u8], payload: &[u8]) -> usize {
    [topic, payload].iter().filter(|it| !it.is_empty()).map(|it| nested_len(it.len())).sum()
}

/// Writes fields 1 and 2, which are a message's topic and payload in every schema.
pub fn write_message(topic: &[u8], payload: &[u8], out: &mut impl BufMut) {
    for (tag, value) in [(1, topic), (2, payload)] {
        if !value.is_empty() {
            begin_nested(tag, value.len(), out);
            out.put_slice(value);
        }
    }
}

/// The fields with the tags 1 to `N`, which are all bytes. One that is absent is empty.
#[inline]
pub fn read_bytes<const N: usize>(encoded: &[u8]) -> Result<[&[u8]; N], Undecodable> {
    let mut values = [&[][..]; N];
    for field in read_nested(encoded) {
        let (tag, value) = field?;
        values.get_mut(tag as usize - 1).into_iter().for_each(|slot| *slot = value);
    }
    Ok(values)
}

/// The tag and content of each length-delimited field. Other fields are skipped.
pub fn read_nested(mut encoded: &[u8]) -> impl Iterator<Item = Result<(u32, &[u8]), Undecodable>> {
    iter::from_fn(move || next_nested(&mut encoded).inspect_err(|_| encoded = &[]).transpose())
}

/// Every message is read several times on its way to a subscriber. So the usual field, with a tag
/// below 16 and content below 16 KiB, is read without the general decoder.
#[inline]
fn next_nested<'a>(rest: &mut &'a [u8]) -> Result<Option<(u32, &'a [u8])>, Undecodable> {
    let is_nested =
        |key: u8| (8..0x80).contains(&key) && key & 7 == WireType::LengthDelimited as u8;
    let (key, len, after) = match **rest {
        [] => return Ok(None),
        [key, len @ ..0x80, ref after @ ..] if is_nested(key) => (key, usize::from(len), after),
        [key, low, high @ ..0x80, ref after @ ..] if is_nested(key) => {
            (key, usize::from(low & 0x7f) | usize::from(high) << 7, after)
        }
        _ => return next_of_any_size(rest),
    };
    let (content, after) = after.split_at_checked(len).ok_or(Undecodable)?;
    *rest = after;
    Ok(Some(((key >> 3).into(), content)))
}

fn next_of_any_size<'a>(rest: &mut &'a [u8]) -> Result<Option<(u32, &'a [u8])>, Undecodable> {
    while !rest.is_empty() {
        let (tag, wire_type) = decode_key(rest).map_err(|_| Undecodable)?;
        if wire_type == WireType::LengthDelimited {
            let len = decode_varint(rest).ok().and_then(|len| usize::try_from(len).ok());
            let content = len.and_then(|len| rest.split_off(..len)).ok_or(Undecodable)?;
            return Ok(Some((tag, content)));
        }
        skip_field(wire_type, tag, rest, DecodeContext::default()).map_err(|_| Undecodable)?;
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use prost::Message as _;

    use super::*;
    use crate::wire::proto::api as pb;

    proptest! {
        #[test]
        fn it_agrees_with_the_generated_code(
            topic in vec(any::<u8>(), 0..3),
            payload in vec(any::<u8>(), 0..300),
            seq in any::<u64>(),
        ) {
            let message = pb::Message { topic: topic.clone().into(), payload: payload.clone().into(), seq };
            let mut written = Vec::new();
            write_message(&topic, &payload, &mut written);
            prop_assert_eq!(written.len(), message_len(&topic, &payload));
            prop_assert_eq!(written, pb::Message { seq: 0, ..message.clone() }.encode_to_vec());
            let encoded = message.encode_to_vec();
            prop_assert_eq!(read_bytes(&encoded), Ok([&topic[..], &payload[..]]));
        }

        #[test]
        fn the_short_cut_reads_what_the_general_decoder_does(
            header in vec(prop_oneof![0..24u8, any::<u8>()], 0..4),
            len in 0..600usize,
        ) {
            let encoded = [header, vec![1; len]].concat();
            prop_assert_eq!(next_nested(&mut &encoded[..]), next_of_any_size(&mut &encoded[..]));
        }

        #[test]
        fn it_reads_whatever_the_generated_code_does(encoded in vec(0..24u8, 0..8)) {
            if let (read, Ok(it)) = (read_bytes(&encoded), pb::Publish::decode(&encoded[..])) {
                prop_assert_eq!(read, Ok([&it.topic[..], &it.payload[..], &it.id[..]]));
            }
        }
    }

    #[test]
    fn a_field_that_is_cut_short_is_an_error() {
        assert_eq!(read_bytes::<2>(&[0x12, 5, 1]), Err(Undecodable));
    }
}
