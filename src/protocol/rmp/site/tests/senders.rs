//! A ring that has seen more outboxes than its table of senders holds.

use super::super::*;
use super::script::{A, B, Script, settings};
use crate::model::Qos;
use crate::protocol::rmp::assembly::fragments;
use crate::protocol::rmp::{Batch, Packet, PacketId, PublisherId, Role, Sender, Submission};

fn order_outboxes(script: &mut Script, streams: std::ops::Range<u64>) {
    let mut batch = Batch::default();
    batch.push("topic", b"queued", None);
    let packet = Packet::new("gone", Qos::Majority, Seq(0), batch);
    for stream in streams {
        let id = PacketId { sender: Sender::outbox(stream), counter: 1 };
        let fragment = fragments(packet.encoded(), 0..usize::MAX, 1000).next();
        let data = Kind::Data(pb::Data { id: id.into(), fragment, ..pb::Data::default() });
        script.inject(B, A, data);
        if stream % 16 == 0 {
            script.run(3);
        }
    }
    script.run(100);
}

/// Publishes two packets before either is ordered, and says which are confirmed.
fn publish_two(script: &mut Script, publisher: u64, raise: bool) -> [bool; 2] {
    let tickets = [raise, false].map(|raise| {
        let mut batch = Batch::default();
        batch.push("topic", b"ordinary", None);
        batch.raise_level(if raise { FeatureLevel::MACHINES } else { FeatureLevel::FIRST });
        let (publisher, timeout) = (PublisherId(publisher), Duration::from_secs(1));
        let submission = Submission { publisher, qos: Qos::Majority, batch, queue: false, timeout };
        script.sites[A].rmp.submit(script.now, submission)
    });
    script.run(2000);
    tickets.map(|ticket| matches!(script.sites[A].outcomes[&ticket], Outcome::Confirmed(_)))
}

#[test]
fn it_fails_ordinary_publishes_only_until_its_level_rises() {
    let voter = Settings { feature_level: FeatureLevel::LATEST, ..settings(A, 1) };
    let mut script = Script::new([voter, Settings { role: Role::Listener, ..settings(B, 1) }]);
    script.run(1000);
    order_outboxes(&mut script, 0..4096);
    assert_eq!(publish_two(&mut script, 1, false), [true, false]);
    assert_eq!(publish_two(&mut script, 2, true), [true, true]);
    order_outboxes(&mut script, 4096..4200);
    assert_eq!(publish_two(&mut script, 3, false), [true, true]);
}
