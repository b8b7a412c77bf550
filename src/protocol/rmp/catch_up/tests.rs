//! A fetcher and a server, with nothing else of RMP between them.

use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::*;
use crate::model::{Epoch, NodeId, Rng, Seq, Time};
use crate::protocol::Context;
use crate::protocol::rmp::log::Log;
use crate::protocol::rmp::state::State;
use crate::protocol::rmp::{
    Batch, Body, Entry, FeatureLevel, Holdings, List, Member, Packet, PacketId, Record, Sections,
    Voter,
};
use crate::sim::registers::{Registers, Write};
use crate::state::Machine;
use crate::wire::proto::rmp::frame::Kind;

const SERVER: NodeId = NodeId(1);
const CLIENT: NodeId = NodeId(2);
const PATIENCE: Duration = Duration::from_millis(300);

/// A log of the latest level, which has deleted its first entry.
fn trimmed_log() -> Log {
    let voters = vec![Voter { id: SERVER, name: "a".into(), address: None }];
    let list = List { voters, members: vec![Member { id: SERVER, boot: 1 }], ..List::default() };
    let mut batch = Batch::default();
    batch.push_command(9, b"", None);
    batch.raise_level(FeatureLevel::LATEST);
    let packet = Arc::new(Packet::new("a", Default::default(), Seq(0), batch));
    let rise = Body::Packet { id: PacketId::default(), packet, repeats: Vec::new() };
    let mut log = Log::new(0, FeatureLevel::LATEST);
    for (seq, body) in (1..).zip([Body::List(list.into()), rise]) {
        log.append(Entry {
            epoch: Epoch { counter: 1, coordinator: SERVER },
            first: Seq(seq),
            body,
        });
    }
    log.commit(Seq(2));
    log.deliver(Seq(2));
    log
}

/// Fetches a snapshot of `sections` over a link that loses, repeats and reorders frames.
fn fetch(sections: &Sections, rng: &mut Rng) -> Vec<Record> {
    let (theirs, ours) = (trimmed_log(), Log::default());
    let holdings = Holdings { trimmed: Seq(2), spans: Vec::new(), last: Seq(2) };
    let (mut server, mut fetcher) = (Server::new(2000, 500), Fetcher::default());
    let (mut link, mut records) = (Vec::new(), Vec::new());
    for millis in 0..100_000 {
        let cx = &mut Context::new(Time::ZERO + Duration::from_millis(millis), rng, &[]);
        fetcher.start(SERVER);
        link.extend(fetcher.poll(cx, &ours, PATIENCE).map(|(_, request)| request));
        let frame =
            (!link.is_empty()).then(|| link.swap_remove(cx.rng.random_range(0..link.len())));
        link.extend(frame.clone().filter(|_| cx.rng.random_ratio(1, 10)));
        match frame.filter(|_| cx.rng.random_ratio(4, 5)) {
            Some(Kind::Fetch(fetch)) => {
                server.handle_fetch(
                    cx,
                    (&theirs, &holdings),
                    (CLIENT, FeatureLevel::LATEST),
                    fetch,
                );
                server.handle_sections(&theirs, sections);
            }
            Some(Kind::More(more)) => server.handle_more(cx.now, CLIENT, &more),
            Some(Kind::Piece(piece)) => {
                if let Fetched::Batch { batch, .. } =
                    fetcher.handle_piece(cx.now, (SERVER, piece), PATIENCE)
                {
                    let head = State::decode(
                        batch.previous.into(),
                        batch.state.clone(),
                        FeatureLevel::LATEST,
                    );
                    fetcher.receive_snapshot((SERVER, *batch), head.unwrap(), false);
                }
            }
            _ => {}
        }
        while let Some(Served::Piece(_, piece)) = server.poll() {
            link.push(Kind::Piece(piece));
        }
        if let Some(part) = fetcher.poll_part() {
            records.retain(|_| !part.is_first);
            records.extend(part.records);
            if part.is_last {
                return records;
            }
        }
    }
    panic!("the snapshot never ends");
}

#[test]
fn each_record_of_a_snapshot_arrives_once_and_in_order_over_a_bad_link() {
    let mut registers = Registers::default();
    for register in 0..40 {
        registers.apply(Seq(1), "a", &Write { register, size: 300, tag: 0 }.encode());
    }
    let sections = Sections([7, 8].map(|id| (id, registers.freeze())).into());
    let whole =
        trimmed_log().snapshot(sections.clone(), FeatureLevel::LATEST).part(None, usize::MAX);
    assert_eq!(whole.records.len(), 82);
    for seed in 0..20 {
        assert!(fetch(&sections, &mut Rng::seed_from_u64(seed)) == whole.records, "seed {seed}");
    }
}
