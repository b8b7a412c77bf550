//! Conversions to and from the frames of `proto/cyclon.proto`.

use super::Entry;
use crate::model::{MAX_NAME, NodeId};
use crate::wire::proto::cyclon::{self as pb, frame::Kind};
use crate::wire::proto::{decode_address, encode_address};

pub fn hello(answer_one_in: u32) -> Kind {
    Kind::Hello(pb::Hello { answer_one_in })
}

pub fn request(entries: &[&Entry], room: usize) -> Kind {
    Kind::Request(pb::Request { entries: encode(entries), room: room as u32 })
}

pub fn reply(entries: &[&Entry], received: &[Entry]) -> Kind {
    let received = received.iter().map(|entry| entry.id.0).collect();
    Kind::Reply(pb::Reply { entries: encode(entries), received })
}

fn encode(entries: &[&Entry]) -> Vec<pb::Entry> {
    let encode = |entry: &&Entry| pb::Entry {
        node: entry.id.0,
        name: entry.name.to_string(),
        address: encode_address(entry.address),
        age: entry.age,
    };
    entries.iter().map(encode).collect()
}

pub fn decode(entry: &pb::Entry) -> Option<Entry> {
    let address = decode_address(&entry.address)?;
    let is_sound = entry.name.len() <= MAX_NAME
        && !entry.name.contains(char::is_control)
        && !address.ip().is_multicast()
        && !address.ip().is_unspecified();
    let name = is_sound.then(|| entry.name.as_str().into())?;
    Some(Entry { id: NodeId(entry.node), name, address, age: entry.age })
}
