//! Datagrams that are wrong, foreign or from the future.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::wire::proto::frame::frame::Control;
use crate::wire::report::Dropped;

fn encoded(frame: Frame) -> Vec<u8> {
    pb::Frame { kind: Some(frame), control: None }.encode_length_delimited_to_vec()
}

#[test]
fn the_format_does_not_change() {
    let datagram = Net::new(1).record(0, Destination::Group).remove(0).bytes;
    let header = "7279 01 01 9210 fce6232a 00000000000000000000000000000001 0000000000000001";
    let sealed = "72be97 8f289f358fe9b04f609fb18ead87d79a";
    assert_eq!(hex::encode(datagram), [header, sealed].concat().replace(' ', ""));
}

#[test]
fn every_truncation_and_every_flipped_byte_is_dropped_and_counted() {
    let mut net = Net::ring(2);
    let good = net.record(0, Destination::Node(id(1))).remove(0);
    for at in 0..good.bytes.len() {
        let (mut cut, mut flipped) = (good.clone(), good.clone());
        cut.bytes.truncate(at);
        flipped.bytes[at] ^= 0x80;
        net.deliver(&[cut, flipped]);
    }
    assert_eq!(net.settle(), 0);
    let expected = Dropped {
        junk: 2 + 2,
        truncated: 48,
        unknown_version: 1,
        other_cluster: 2,
        unknown_key: 4,
        bad_tag: 3 + 44,
        ..Dropped::default()
    };
    assert_eq!(net.link(1).stats().dropped, expected);
    assert_eq!(expected.by_cause().map(|(_, n)| n).sum::<u64>(), 2 * good.bytes.len() as u64);
    let version = Warning::UnknownVersion { from: address(0), version: 0x81 };
    assert!(net.warnings(1).contains(&version));
    net.deliver(&[good]);
    assert_eq!(net.received(), [0, 1]);
}

#[test]
fn another_key_or_cluster_is_named_and_gets_no_reply() {
    let other_key = Settings { keys: vec![], ..settings() };
    let other_cluster = Settings { cluster: "other".into(), ..settings() };
    let mut net = Net::with(vec![settings(), other_key, other_cluster]);
    net.link(1).send(Destination::Group, hello());
    net.link(2).send(Destination::Group, hello());
    assert_eq!(net.settle(), 2);
    assert_eq!(
        net.warnings(0),
        [Warning::UnknownKey { from: address(1) }, Warning::OtherCluster { from: address(2) }]
    );

    net.restart(1);
    assert_eq!(net.say(1, Destination::Group), [1, 0, 0]);
    assert_eq!(net.warnings(0), [Warning::OtherCluster { from: address(2) }]);
    net.now += 600 * SECOND;
    assert_eq!(net.warnings(0), []);
}

#[test]
fn keys_rotate_one_node_at_a_time() {
    let mut net = Net::ring(2);
    for keys in [&[1, 2][..], &[2, 1], &[2]] {
        for host in 0..2 {
            let link = net.link(host);
            link.settings.keys = keys.iter().map(|key| Key::new([*key; 32])).collect();
            link.keyring =
                crate::wire::link::Keyring::new(&link.settings.cluster, &link.settings.keys);
            assert_eq!(net.say(0, Destination::Group), [0, 1]);
            assert_eq!(net.say(1, Destination::Group), [1, 0]);
        }
    }
    net.restart(0);
    assert_eq!(net.say(0, Destination::Group), [0, 0]);
    assert_eq!(format!("{:?}", Key::new([7; 32])), "Key(..)");
}

#[test]
fn an_unknown_frame_is_skipped_and_a_malformed_one_ends_the_datagram() {
    let mut net = Net::ring(2);
    let unknown = [4, 0xa2, 0x06, 1, 0];
    let malformed = [2, 0x0a, 9];
    let body = [&unknown[..], &encoded(hello()), &malformed, &encoded(hello())].concat();
    let datagram = net.forge(0, 1, &body);
    net.deliver(&[datagram]);
    assert_eq!(net.received(), [0, 1]);
    let dropped = &net.link(1).stats().dropped;
    assert_eq!((dropped.unknown_frame, dropped.malformed), (1, 1));
}

/// Well-formed controls with values that an honest node would not send, or noise.
fn hostile_frame() -> impl Strategy<Value = Vec<u8>> {
    let number = || prop_oneof![0..4u64, Just(u64::MAX), any::<u64>()];
    let noise = || vec(any::<u8>(), 0..24);
    let fragment = (0..2u32, number(), number(), noise()).prop_map(|(id, index, count, data)| {
        let (index, count) = (index as u32, count as u32);
        Control::Fragment(pb::Fragment { id, index, count, data: data.into() })
    });
    let advertise = prop_oneof![Just(vec![]), noise()];
    let handshake = ([number(), number(), number(), number()], advertise).prop_map(
        |([nonce, node, floor, micros], advertise)| {
            Control::Handshake(pb::Handshake {
                challenge: Some(pb::Challenge { nonce, memory_micros: micros }),
                response: Some(pb::Response {
                    challenger: 2u128.to_be_bytes().to_vec().into(),
                    nonce,
                    node,
                    name: "x".repeat(micros as usize % 80),
                    advertise: advertise.into(),
                    floor,
                    uptime_micros: micros,
                    voter: floor % 2 == 0,
                }),
                heard_multicast: nonce % 2 == 0,
            })
        },
    );
    let hearing = any::<bool>().prop_map(|hears| Control::Hearing(pb::Hearing { hears }));
    let control = prop_oneof![fragment, handshake, hearing];
    let frame = control.prop_map(|it| pb::Frame::from(it).encode_length_delimited_to_vec());
    prop_oneof![4 => frame, 1 => noise()]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_input_panics_or_disturbs_another_peer(
        steps in vec((0..8u8, 0..3000u32, vec(hostile_frame(), 0..4)), 0..60),
    ) {
        let mut net = Net::ring(3);
        for (action, pause, frames) in steps {
            net.now += pause * MS;
            let mut datagram = net.forge(0, 1, &frames.concat());
            match action {
                0 => net.restart(0),
                1 => datagram.bytes = frames.concat(),
                2 => datagram.to = Target::Group,
                3 => drop(net.say(1, Destination::Voters)),
                _ => {}
            }
            net.deliver(&[datagram]);
            net.warnings(1);
        }
        net.received();
        prop_assert_eq!(net.say(2, Destination::Address(address(1)))[1], 1);
    }
}

#[test]
fn a_node_of_an_unknown_version_is_refused_by_name_and_no_other_is() {
    let mut net = Net::ring(3);
    let mut upgraded = net.record(0, Destination::Group);
    upgraded[0].bytes[2] += 1;
    // One node knows the sender from before the upgrade, and the other only from the roster.
    net.restart(2);
    net.link(2).set_roster(true, [(address(0), "pi-0".into())].into());
    net.deliver(&upgraded);
    assert_eq!(net.received(), [0, 0, 0]);
    for host in [1, 2] {
        let [warning] = &net.warnings(host)[..] else { panic!("not one warning") };
        let text = net.link(host).describe(warning);
        assert!(text.starts_with("pi-0 at 192.0.2.0:7474 speaks format version 2"), "{text}");
    }
    net.now += MS;
    assert_eq!(net.say(1, Destination::Node(id(2))), [0, 0, 1]);
}

#[test]
fn a_stream_of_wrong_keys_is_logged_once_a_minute() {
    let mut incidents = Incidents::default();
    let is_logged = |&tick: &u32| {
        let from = address(tick as usize % 5);
        incidents.record(Time::ZERO + 100 * MS * tick, from, Warning::UnknownKey { from })
    };
    assert_eq!(Vec::from_iter((0..1500).filter(is_logged)), [0, 600, 1200]);
}
