//! The checkers are shown histories that break each promise.

use std::sync::Arc;

use super::*;
use crate::model::{Cursor, Epoch, NodeId, RingId};
use crate::protocol::rmp::{Entry, Holdings, List, Member, PacketId, Refusal, Voter};

const RING: RingId = RingId(1);

/// An audit of two hosts, with this many submissions on one connection.
fn audit(submissions: usize) -> Audit {
    let mut audit = Audit::new(2);
    (0..submissions).for_each(|_| _ = audit.submitted(0, 1, Publication::default()));
    audit
}

fn entry(epoch: u64, seq: u64, submission: usize) -> Entry {
    let batch = batch(submission, "topic", Publication::PLAIN);
    let packet = Arc::new(Packet::new("n0", Qos::Majority, Seq(0), batch));
    let body = Body::Packet { id: PacketId::default(), packet, repeats: Vec::new() };
    Entry { epoch: Epoch { counter: epoch, coordinator: NodeId(1) }, first: Seq(seq), body }
}

/// Appends a log, and gives it to a host's subscriber.
fn deliver(audit: &mut Audit, host: HostId, log: &[Entry]) -> Result<(), Violation> {
    let mut head = Position::default();
    for entry in log {
        audit.history.appended(std::mem::replace(&mut head, entry.last()), entry)?;
        audit.delivered(
            host,
            Delivery::Entry { ring: RING, entry: entry.clone(), from: entry.first },
        )?;
    }
    Ok(())
}

fn confirmed(seq: Option<u64>, qos: Qos) -> Outcome {
    Outcome::Confirmed(Receipt { first: seq.map(Seq), repeats: Vec::new(), qos })
}

#[test]
fn two_entries_at_one_position_are_caught() {
    let mut audit = audit(2);
    deliver(&mut audit, 0, &[entry(1, 1, 0)]).unwrap();
    assert!(matches!(deliver(&mut audit, 1, &[entry(1, 1, 1)]), Err(Violation::TwoOrders { .. })));
}

#[test]
fn a_replaced_committed_entry_is_caught() {
    let mut audit = audit(2);
    deliver(&mut audit, 0, &[entry(1, 1, 0)]).unwrap();
    assert_eq!(
        deliver(&mut audit, 1, &[entry(2, 1, 1)]),
        Err(Violation::Disagreement { seq: Seq(1) })
    );
}

#[test]
fn a_retracted_committed_entry_is_caught() {
    let mut audit = audit(1);
    deliver(&mut audit, 0, &[entry(1, 1, 0)]).unwrap();
    let cursor = Cursor { ring: RING, position: Position::default() };
    assert!(audit.delivered(0, Delivery::Retracted { from: Seq(1), to: Seq(1), cursor }).is_err());
}

#[test]
fn a_skipped_entry_is_caught() {
    let (mut audit, log) = (audit(2), [entry(1, 1, 0), entry(1, 2, 1)]);
    deliver(&mut audit, 0, &log).unwrap();
    let second = Delivery::Entry { ring: RING, entry: log[1].clone(), from: Seq(2) };
    assert_eq!(audit.delivered(1, second), Err(Violation::OutOfOrder { seq: Seq(1) }));
}

#[test]
fn a_duplicate_is_caught() {
    let log = [entry(1, 1, 0), entry(1, 2, 0)];
    assert_eq!(deliver(&mut audit(1), 0, &log), Err(Violation::Duplicate { submission: 0 }));
}

#[test]
fn a_broken_sender_order_is_caught() {
    let mut audit = audit(2);
    deliver(&mut audit, 0, &[entry(1, 1, 1), entry(1, 2, 0)]).unwrap();
    assert_eq!(audit.finish(true), Err(Violation::SenderOrder { submission: 1 }));
}

#[test]
fn a_false_word_to_a_publisher_is_caught() {
    let (mut audit, only) = (audit(2), entry(1, 1, 0));
    deliver(&mut audit, 0, std::slice::from_ref(&only)).unwrap();
    let mut tell = |submission, outcome| audit.concluded(submission, outcome, (RING, only.last()));
    assert_eq!(tell(1, confirmed(Some(1), Qos::Majority)), Err(Violation::Lost { submission: 1 }));
    assert_eq!(
        tell(0, confirmed(Some(1), Qos::K(1))),
        Err(Violation::TooFewCopies { submission: 0 })
    );
    tell(0, Outcome::Refused(Refusal::NoQuorum)).unwrap();
    assert_eq!(audit.finish(true), Err(Violation::Unwanted { submission: 0 }));
}

#[test]
fn a_lost_queued_message_is_caught() {
    let mut audit = audit(0);
    let submission = audit.submitted(0, 1, Publication { queue: true, ..Publication::default() });
    audit.concluded(submission, confirmed(None, Qos::Majority), Default::default()).unwrap();
    assert_eq!(audit.finish(true), Err(Violation::Lost { submission }));
}

/// The first entry of a log: the voters 1 to 3, all in the ring.
fn founding(recovered: bool) -> Entry {
    let ids = (1..=3).map(NodeId);
    let voters = ids.clone().map(|id| Voter { id, name: "n".into(), address: None }).collect();
    let members = ids.map(|id| Member { id, boot: 1 }).collect();
    let list = List { voters, members, expect: 3, recovered };
    Entry { body: Body::List(list.into()), ..entry(1, 1, 0) }
}

#[test]
fn too_few_copies_are_caught_at_every_level_and_listeners_do_not_count() {
    for (qos, needed) in [(Qos::K(1), 1), (Qos::K(3), 3), (Qos::Majority, 2), (Qos::All, 3)] {
        let (mut audit, message) = (audit(1), entry(1, 2, 0));
        deliver(&mut audit, 0, &[founding(false), message.clone()]).unwrap();
        (4..9).for_each(|listener| audit.history.synced(NodeId(listener), message.last()));
        let tell =
            |audit: &mut Audit| audit.concluded(0, confirmed(Some(2), qos), (RING, message.last()));
        for voter in 1..=needed {
            assert_eq!(tell(&mut audit), Err(Violation::TooFewCopies { submission: 0 }));
            audit.history.synced(NodeId(voter), message.last());
        }
        assert_eq!(tell(&mut audit), Ok(()));
    }
}

#[test]
fn a_gap_or_a_deletion_that_retention_does_not_explain_is_caught() {
    let (mut audit, log) = (audit(2), [entry(1, 1, 0), entry(1, 2, 1)]);
    deliver(&mut audit, 0, &log).unwrap();
    let cursor = Cursor { ring: RING, position: log[1].last() };
    let gap = Delivery::Gap { from: Seq(1), to: Seq(2), cursor };
    let unretained = |seq| Err(Violation::Unretained { host: 1, seq: Seq(seq) });
    assert_eq!(audit.delivered(1, gap.clone()), unretained(2));
    let trimmed = |seq, bytes| {
        let holdings = Holdings { trimmed: Seq(seq), ..Holdings::default() };
        Synced {
            jobs: 0,
            holdings,
            bytes,
            wants_snapshot: false,
            has_more: false,
            damage: Vec::new(),
        }
    };
    assert_eq!(audit.synced(1, &trimmed(1, 1000), 1 << 20), unretained(1));
    assert_eq!(audit.synced(1, &trimmed(2, 1 << 20), 1 << 20), Ok(()));
    assert_eq!(audit.delivered(1, gap), Ok(()));
}

#[test]
fn a_second_founding_that_no_one_asked_for_is_caught() {
    for (recovered, expected) in [(false, Err(Violation::Refounded { host: 0 })), (true, Ok(true))]
    {
        let mut audit = audit(0);
        audit.shelves[0].knows_used_ring = true;
        assert_eq!(audit.appended(0, (RING, Position::default()), &founding(recovered)), expected);
    }
}

#[test]
fn a_message_that_no_one_published_is_caught() {
    let mut audit = audit(0);
    deliver(&mut audit, 0, &[entry(1, 1, 7)]).unwrap();
    assert_eq!(audit.finish(true), Err(Violation::Corrupt));
}
