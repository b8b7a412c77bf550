use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use prost::Message as _;

use super::*;
use crate::api::framing::Splitter;
use crate::api::{Event, Message};
use crate::front::http::stand_in::{cursor, ordered, packet};
use crate::model::Qos;

fn encoder(format: Format) -> Encoder {
    Encoder::new("a/#".parse().unwrap(), format)
}

fn encode(format: Format, mut delivery: Delivery) -> Vec<u8> {
    let (mut encoder, mut all) = (encoder(format), Vec::new());
    loop {
        let mut piece = Vec::new();
        let is_done = encoder.write(&mut delivery, &mut piece).unwrap();
        assert!(piece.len() < 3 * PIECE && (is_done || piece.len() >= PIECE), "{}", piece.len());
        all.extend(piece);
        if is_done {
            return all;
        }
    }
}

fn decode(frames: &[u8]) -> Vec<Event> {
    let (mut input, mut events) = (Splitter::default(), Vec::new());
    input.push(frames);
    while let Some(frame) = input.next_delimited(usize::MAX).unwrap() {
        Event::unpack(pb::Event::decode(frame).unwrap(), |event| events.push(event)).unwrap();
    }
    assert!(input.is_empty());
    events
}

/// Text with characters of every length and with escapes, or bytes that are no text.
fn payload() -> impl Strategy<Value = Vec<u8>> {
    let unit = prop_oneof![
        "[a\"\\\\\n\u{1}é€😀]{1,5}".prop_map(String::into_bytes),
        vec(any::<u8>(), 1..5)
    ];
    (unit, prop_oneof![0..3usize, 0..2000usize, 0..20_000usize]).prop_map(|(it, n)| it.repeat(n))
}

proptest! {
    #[test]
    fn pieces_add_up_to_the_events_in_every_format(
        sent in vec((prop::sample::select(&["a/1", "a/\"", "b"]), payload()), 1..12),
        is_early: bool,
    ) {
        let messages = Vec::from_iter(sent.iter().map(|(topic, it)| (*topic, &it[..])));
        let packet = packet(Qos::Reliable, &messages);
        let delivery = match is_early {
            true => Delivery::Early { id: PacketId::default(), packet, cursor: cursor(4) },
            false => ordered(5, 5, packet, vec![]),
        };
        let matching = (5..).zip(messages).filter(|(_, (topic, _))| *topic != "b");
        let events = Vec::from_iter(matching.map(|(seq, (topic, payload))| {
            Event::Message(Message {
                seq: (!is_early).then_some(seq),
                sender: "pi-1".into(),
                topic: topic.into(),
                qos: Qos::Reliable,
                payload: Bytes::copy_from_slice(payload),
                cursor: cursor(if is_early { 4 } else { seq }),
            })
        }));
        let (mut lines, mut stream) = (Vec::new(), Vec::new());
        for event in &events {
            event.write_json(&mut lines);
            stream.extend(format!("id: {}\ndata: ", event.cursor()).bytes());
            event.write_json(&mut stream);
            stream.push(b'\n');
        }
        prop_assert!(decode(&encode(Format::Protobuf, delivery.clone())) == events);
        prop_assert!(encode(Format::JsonLines, delivery.clone()) == lines);
        prop_assert!(encode(Format::EventStream, delivery) == stream);
    }
}

#[test]
fn nothing_else_is_written_into_the_middle_of_a_message() {
    let mut encoder = encoder(Format::JsonLines);
    let mut large = ordered(1, 1, packet(Qos::All, &[("a", &[b'x'; 2 * PIECE])]), vec![]);
    assert_eq!(encoder.write(&mut large, &mut Vec::new()), Ok(false));
    let mut gap = Delivery::Gap { from: Seq(1), to: Seq(1), cursor: cursor(1) };
    assert_eq!(encoder.write(&mut gap, &mut Vec::new()), Err(Interrupted));
}
