//! The example and the three bugs of Callahan and Montgomery's paper on verifying RMP (1996).

use super::super::status::Warning;
use super::super::*;
use super::script::*;
use crate::model::Qos;
use crate::protocol::rmp::{Command, PacketId, Role};

/// The paper's token goes from B to A to C, so its names are these sites'.
const NAMES: [&str; 3] = ["C", "B", "A"];
const PAPER_A: usize = 2;
const PAPER_B: usize = 1;
const PAPER_C: usize = 0;

fn name(id: NodeId) -> &'static str {
    NAMES[id.0 as usize - 1]
}

fn packet_name(id: PacketId) -> String {
    format!("({},{})", name(id.sender.node), id.counter)
}

/// A site's ordering queue from timestamp 1 on, in the columns of the paper's tables.
fn ordering_queue(site: &Rmp) -> Vec<String> {
    let mut rows = Vec::new();
    for ack in site.queue.between(1..u64::MAX) {
        rows.push(format!(
            "Ack  {} {} -> {} {}",
            ack.timestamp,
            name(ack.from),
            name(ack.next.id),
            ack.packet_count()
        ));
        for (id, timestamp) in ack.packets().zip(ack.timestamp + 1..) {
            let held = site.log.packet(id).or(site.pool.get(id).and_then(|slot| slot.packet()));
            rows.push(format!(
                "Data {timestamp} {}",
                held.map_or("missing".to_owned(), |_| packet_name(id))
            ));
        }
    }
    rows
}

/// What went over the network, in the notation of the paper's figure.
fn events(script: &Script) -> Vec<String> {
    let event = |(from, kind): &(usize, Kind)| match kind {
        Kind::Data(data) => Some(format!("Data{}", packet_name(data.id.into()))),
        Kind::Nack(nack) => {
            Some(format!("Nack({},{})", NAMES[*from], packet_name(nack.wants[0].id.into())))
        }
        Kind::Ack(ack) => {
            let packets: Vec<_> =
                ack.runs.iter().map(|run| packet_name(run.first.into())).collect();
            let packets = if packets.is_empty() { "NULL".to_owned() } else { packets.join(",") };
            Some(format!("Ack({packets},{},{})", name(NodeId(ack.next.unwrap().id)), ack.timestamp))
        }
        _ => None,
    };
    script.sent.iter().filter_map(event).collect()
}

#[test]
fn figure_1_gives_tables_1_and_2() {
    let mut script = Script::new((0..3).map(|site| settings(site, 3)));
    script.run_until(|script| script.rmp(PAPER_B).mode == Mode::TokenSite);
    script.sent.clear();

    script.publish(PAPER_A, Qos::Total, "a1");
    script.step(PAPER_A);
    script.publish(PAPER_B, Qos::Total, "b1");
    script.pass_only(|hop| !(hop.to == PAPER_C && matches!(hop.kind, Kind::Data(_))));
    script.step(PAPER_B);
    script.heal();
    script.step(PAPER_A);
    script.step(PAPER_C);
    assert_eq!(
        ordering_queue(script.rmp(PAPER_C)),
        ["Ack  1 B -> A 2", "Data 2 (A,1)", "Data 3 missing"]
    );

    script.now += Duration::from_millis(1);
    script.step(PAPER_A);
    script.step(PAPER_C);
    assert_eq!(script.rmp(PAPER_C).mode, Mode::Getting);
    script.step(PAPER_B);
    script.publish(PAPER_A, Qos::Total, "a2");
    script.step(PAPER_A);
    script.step(PAPER_C);

    let table_2 = [
        "Ack  1 B -> A 2",
        "Data 2 (A,1)",
        "Data 3 (B,1)",
        "Ack  4 A -> C 0",
        "Ack  5 C -> B 1",
        "Data 6 (A,2)",
    ];
    assert_eq!(ordering_queue(script.rmp(PAPER_C)), table_2);
    let figure_1 = [
        "Data(A,1)",
        "Data(B,1)",
        "Ack((A,1),(B,1),A,1)",
        "Nack(C,(B,1))",
        "Ack(NULL,C,4)",
        "Data(B,1)",
        "Data(A,2)",
        "Ack((A,2),B,5)",
    ];
    assert_eq!(events(&script), figure_1);
    assert_eq!(script.sites[PAPER_C].delivered, ["a1", "b1", "a2"]);
}

/// B is passed the token by A, with an Ack of a packet that it does not have and cannot get.
fn b_is_getting() -> Script {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.pass_only(|hop| !(hop.from == A && matches!(hop.kind, Kind::Data(_) | Kind::Piece(_))));
    script.publish(A, Qos::Majority, "one");
    script.run(10);
    assert_eq!(script.rmp(B).mode, Mode::Getting);
    script
}

/// Section 4.1: the code never looked at the queue again once it was in Getting.
#[test]
fn a_site_does_not_stay_in_getting_once_it_has_the_packets() {
    let mut script = b_is_getting();
    let epoch = script.rmp(B).head().epoch;
    script.heal();
    script.run(100);
    assert_ne!(script.rmp(B).mode, Mode::Getting);
    assert_eq!(script.sites[C].delivered, ["one"]);
    assert_eq!(script.rmp(B).head().epoch, epoch, "it took no reformation");
}

#[test]
fn a_site_does_not_stay_in_getting_for_a_packet_that_died_with_its_sender() {
    let mut script = b_is_getting();
    script.sites[A].running = false;
    script.publish(B, Qos::Majority, "two");
    script.run(500);
    assert_eq!(script.sites[C].delivered, ["two"]);
}

/// Section 4.2: the ring admitted a site that it heard but that could not hear it, and then had to
/// reform without it, over and over.
#[test]
fn a_far_site_that_cannot_hear_the_ring_is_not_admitted_and_expelled_for_ever() {
    let mut script = Script::ring(3);
    let epoch = script.rmp(A).head().epoch;
    script.add(Settings { role: Role::Voter, ..settings(D, 3) });
    script.pass_only(|hop| hop.to != D || (hop.from == A && !hop.multicast));
    script.run(20_000);
    assert!(script.has_sent(D, |kind| matches!(kind, Kind::Join(_))));
    assert_eq!(script.rmp(A).head(), Position { epoch, seq: Seq(1) }, "the ring never changed");
    assert_eq!(
        script.rmp(D).warnings(script.now),
        [Warning::Unreachable(vec!["B".into(), "C".into()])]
    );

    // With unicast both ways it is admitted, and stays, though it still hears no multicast.
    script.pass_only(|hop| hop.to != D || !hop.multicast);
    script.run_until(|script| script.rmp(D).is_member());
    script.publish(B, Qos::All, "near and far");
    script.run(20_000);
    assert_eq!(script.sites[D].delivered, ["near and far"]);
    assert_eq!(script.rmp(A).head(), Position { epoch, seq: Seq(3) });
}

/// Section 4.3: a leaver went after as many timestamps as there were sites, but packets take
/// timestamps too.
#[test]
fn a_leaver_counts_acks_and_not_timestamps() {
    let mut script = Script::ring(4);
    script.park_at(D);
    script.pass_only(|hop| !(hop.to == C && matches!(hop.kind, Kind::Data(_) | Kind::Piece(_))));
    script.sites[D].rmp.begin_stop();
    script.step(D);
    let left_at = script.rmp(D).queue.latest().unwrap().timestamp;
    for _ in 0..8 {
        script.publish(A, Qos::Total, "filler");
    }
    script.run(20);
    assert!(!script.rmp(D).is_member());
    assert!(script.rmp(D).queue.latest().unwrap().timestamp > left_at + 8);
    assert_eq!(script.rmp(C).mode, Mode::Getting);
    assert!(!script.rmp(D).may_stop(), "C has not yet had its turn");

    script.heal();
    script.run(100);
    assert!(script.rmp(D).may_stop());
}

#[test]
fn leaving_the_roster_also_waits_for_a_whole_turn() {
    let mut script = Script::ring(3);
    script.sites[C].rmp.command(script.now, Command::Leave).unwrap();
    script.run_until(|script| !script.sites[C].commands.is_empty());
    assert_eq!(script.sites[C].commands, [Ok(())]);
    let after_list = script
        .sent
        .iter()
        .skip_while(|(_, kind)| !matches!(kind, Kind::Ack(ack) if ack.list.is_some()));
    let acked: Vec<_> = after_list
        .skip(1)
        .filter(|(_, kind)| matches!(kind, Kind::Ack(_)))
        .map(|(from, _)| *from)
        .collect();
    assert!(acked.contains(&A) && acked.contains(&B), "{acked:?}");
    assert_eq!(script.rmp(A).list().voter_names(), ["A", "B"]);
}
