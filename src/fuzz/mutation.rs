//! Small changes to an input, of the kinds that get past a parser.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::protobuf::{self, Field, Value};
use crate::model::Rng;

const EDGES: &[u64] =
    &[0, 1, 2, 3, 33, 255, 1 << 16, 1 << 20, 1 << 31, (1 << 32) - 1, 1 << 63, !1, !0];

/// Tokens that mean something in TOML, in CEL, in a setting or in a reading.
const WORDS: &str = "\" ' [ ] { } ( ) . , = # - + * / % ! ? : \\ \n \r \0 é \u{feff} 0 1 0.0 1e999 \
    nan inf 4294967296 9223372036854775807 18446744073709551615 true null 0s 1ns 584y 16EiB \
    && || == .exists(x, .all(x, size( int( string( has( remote. [[rule]]";

/// Flips a bit, or removes or repeats a few bytes.
pub fn bytes(input: &[u8], choice: u64) -> Vec<u8> {
    let (rng, mut output) = (&mut Rng::seed_from_u64(choice), input.to_vec());
    let start = rng.random_range(0..=input.len());
    let end = input.len().min(start + rng.random_range(1..16));
    match rng.random_range(0..5) {
        0 => drop(output.drain(start..end)),
        1 => drop(output.splice(start..start, input[start..end].iter().copied())),
        _ if start < end => output[start] ^= 1 << rng.random_range(0..8),
        _ => output.push(rng.random()),
    }
    output
}

/// Puts a word in the place of another, or before it.
pub fn text(input: &[u8], choice: u64) -> Vec<u8> {
    let rng = &mut Rng::seed_from_u64(choice);
    let is_wordy = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let mut words: Vec<_> = input.chunk_by(|a, b| is_wordy(a) && is_wordy(b)).collect();
    let known: Vec<_> = WORDS.split(' ').map(str::as_bytes).collect();
    let source = if rng.random() { &known } else { &words };
    let word = source.choose(rng).copied();
    let start = rng.random_range(0..=words.len());
    let end = words.len().min(start + rng.random_range(0..=1));
    words.splice(start..end, word);
    words.concat()
}

/// Changes, removes, repeats or adds one field, at any depth, and keeps the lengths around it
/// right.
pub fn message(input: &[u8], choice: u64) -> Vec<u8> {
    let (rng, all) = (&mut Rng::seed_from_u64(choice), protobuf::flatten(input));
    if all.is_empty() {
        return bytes(input, choice);
    }
    let place = rng.random_range(0..all.len());
    change_at(input, place, &all, rng)
}

/// `place` counts as [`protobuf::flatten`] does.
fn change_at(message: &[u8], mut place: usize, all: &[Field], rng: &mut Rng) -> Vec<u8> {
    let mut fields = protobuf::decode(message).expect("it has a field at that place");
    for index in 0..fields.len() {
        if place == 0 {
            change(&mut fields, index, all, rng);
            break;
        }
        place -= 1;
        if let Value::Bytes(inner) = &mut fields[index].value {
            let within = protobuf::flatten(inner).len();
            if place < within {
                *inner = change_at(inner, place, all, rng);
                break;
            }
            place -= within;
        }
    }
    protobuf::encode(&fields)
}

fn change(fields: &mut Vec<Field>, index: usize, all: &[Field], rng: &mut Rng) {
    let edge = *EDGES.choose(rng).expect("there are edges");
    // Ids are random, so a valid id can only be copied from elsewhere in the input.
    let other = all.choose(rng).expect("there is this field").value.clone();
    let tag = rng.random_range(1..=14);
    match (rng.random_range(0..10), &mut fields[index].value) {
        (0, _) => drop(fields.remove(index)),
        (1, _) => fields.insert(index, fields[index].clone()),
        // Protobuf omits a field that is zero, so changing such a field means adding it.
        (2, _) => fields.push(Field { tag, value: Value::Varint(edge) }),
        (3, _) => fields.push(Field { tag, value: other }),
        (4, value) => *value = other,
        (5..8, Value::Varint(number) | Value::Fixed(number)) => *number = edge,
        (_, Value::Varint(number) | Value::Fixed(number)) => {
            *number = number.wrapping_add_signed(rng.random_range(-3..=3));
        }
        (5..8, Value::Bytes(inner)) => *inner = text(inner, rng.random()),
        (_, Value::Bytes(inner)) => *inner = bytes(inner, rng.random()),
    }
}
