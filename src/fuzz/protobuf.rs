//! Protobuf messages as lists of fields, whatever their schema.

use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};

#[derive(Clone, Debug)]
pub struct Field {
    pub tag: u32,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    Varint(u64),
    Fixed(u64),
    /// Perhaps another message.
    Bytes(Vec<u8>),
}

/// The fields of a message, if it is one.
pub fn decode(mut message: &[u8]) -> Option<Vec<Field>> {
    let mut fields = Vec::new();
    while !message.is_empty() {
        let (tag, wire_type) = decode_key(&mut message).ok()?;
        let value = match wire_type {
            WireType::Varint => Value::Varint(decode_varint(&mut message).ok()?),
            WireType::SixtyFourBit => {
                Value::Fixed(u64::from_le_bytes(message.split_off(..8)?.try_into().ok()?))
            }
            WireType::LengthDelimited => {
                let length = decode_varint(&mut message).ok()?.try_into().ok()?;
                Value::Bytes(message.split_off(..length)?.to_vec())
            }
            _ => return None,
        };
        fields.push(Field { tag, value });
    }
    Some(fields)
}

pub fn encode(fields: &[Field]) -> Vec<u8> {
    let mut message = Vec::new();
    for Field { tag, value } in fields {
        match value {
            Value::Varint(number) => {
                encode_key(*tag, WireType::Varint, &mut message);
                encode_varint(*number, &mut message);
            }
            Value::Fixed(number) => {
                encode_key(*tag, WireType::SixtyFourBit, &mut message);
                message.extend(number.to_le_bytes());
            }
            Value::Bytes(bytes) => prost::encoding::bytes::encode(*tag, bytes, &mut message),
        }
    }
    message
}

/// The fields of a message and of its nested messages. Each field comes before those nested in it.
pub fn flatten(message: &[u8]) -> Vec<Field> {
    let with_inner = |field: Field| {
        let inner = if let Value::Bytes(bytes) = &field.value { flatten(bytes) } else { vec![] };
        [field].into_iter().chain(inner)
    };
    decode(message).into_iter().flatten().flat_map(with_inner).collect()
}
