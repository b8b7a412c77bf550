//! The mode table in `docs/rmp.md` is the code's, and every row of it can happen.

use std::collections::BTreeSet;

use super::super::*;
use super::script::*;
use crate::model::Qos;
use crate::protocol::rmp::Role;
use crate::protocol::rmp::mode::{Event, TAKEN, Transition};
use crate::verify::trace::{Ruling, mode_table};

fn situation(Transition { mode, event, .. }: &Transition) -> [String; 3] {
    let (event, condition) = event.words();
    [format!("{mode:?}"), event.to_owned(), condition.to_owned()]
}

fn documented() -> BTreeMap<[String; 3], Ruling> {
    let rows = mode_table().into_iter();
    rows.map(|(it, ruling)| ([it.mode, it.event, it.condition].map(str::to_owned), ruling))
        .collect()
}

#[test]
fn the_table_rules_on_every_pair_as_the_code_does() {
    use {Event::*, Mode::*};
    let bits = [(false, false), (false, true), (true, false), (true, true)];
    let events = bits
        .into_iter()
        .flat_map(|(a, b)| [Ack { named: a, consistent: b }, Data { consistent: a, work: b }])
        .chain([PassAlarm, RepeatAlarm, Accepted, Promise, Win, RingSilent]);
    let (table, mut pairs) = (documented(), BTreeSet::new());
    for event in events {
        for mode in [Reforming, NotTokenSite, Getting, TokenSite, Passing] {
            let code = Transition::new(mode, event);
            let ruling = table.get(&situation(&code)).unwrap_or_else(|| panic!("no row: {code:?}"));
            if let Ruling::Leads { next, action } = ruling {
                let outcome = format!("{:?} {:?}", code.next, code.action);
                assert_eq!(format!("{next} {action}"), outcome, "{code:?}");
            }
            pairs.insert(situation(&code));
        }
    }
    assert_eq!(pairs, table.into_keys().collect());
}

#[test]
fn every_row_is_taken_and_no_other_pair() {
    TAKEN.take();
    for size in [2, 3] {
        a_repair(size);
    }
    for mode in [Mode::NotTokenSite, Mode::Getting, Mode::TokenSite, Mode::Passing] {
        an_election_meets(mode);
    }
    a_ring_falls_silent_before_its_first_entry_has_spread();

    let taken: BTreeSet<_> = TAKEN.take().iter().map(situation).collect();
    let rows = documented().into_iter().filter(|(_, it)| matches!(it, Ruling::Leads { .. }));
    let rows: BTreeSet<_> = rows.map(|(situation, _)| situation).collect();
    let differences: Vec<_> = rows.symmetric_difference(&taken).collect();
    assert!(differences.is_empty(), "never taken, or not a row: {differences:?}");
}

fn only_acks(hop: &Hop) -> bool {
    matches!(hop.kind, Kind::Ack(_))
}

fn a_repair(size: usize) {
    let mut script = Script::ring(size);
    script.park_at(A);
    script.pass_only(only_acks);
    script.publish(B, Qos::Majority, "one");
    script.run_until(|script| script.sites.iter().any(|site| site.rmp.mode == Mode::Getting));
    script.run(20);
    script.heal();
    script.run_until(|script| script.sites[A].delivered == ["one"]);
}

fn an_election_meets(mode: Mode) {
    let mut script = Script::ring(3);
    script.park_at(A);
    match mode {
        Mode::Getting => script.pass_only(only_acks),
        Mode::Passing => script.pass_only(|hop| hop.from != C),
        _ => {}
    }
    script.publish(A, Qos::Majority, "one");
    script.run_until(|script| script.rmp(B).mode == mode);
    let elect = pb::Elect { epoch: script.rmp(C).next_epoch().into(), asked: Vec::new() };
    script.inject(C, B, Kind::Elect(elect));
    script.step(B);
    assert_eq!(script.rmp(B).mode, Mode::Reforming);
}

/// C is passed the token, D overhears that, and E is only told that there is a ring.
fn a_ring_falls_silent_before_its_first_entry_has_spread() {
    let role = |site| if site < D { Role::Auto } else { Role::Listener };
    let mut script =
        Script::new((A..=E).map(|site| Settings { role: role(site), ..settings(site, 3) }));
    script.pass_only(|hop| match hop.kind {
        Kind::Seek(_) => true,
        Kind::Ack(ack) if ack.list.is_none() => hop.to != E,
        _ => hop.to < C,
    });
    script.run_until(|script| script.rmp(C).mode == Mode::Getting);
    script.pass_only(|hop| match hop.kind {
        Kind::Seek(_) => hop.from == E,
        Kind::Announce(_) => hop.to == E,
        _ => false,
    });
    script.run_until(|script| script.rmp(E).identity.ring.is_some());
    script.pass_only(|_| false);
    script.run_until(|script| (C..=E).all(|site| script.rmp(site).identity.ring.is_none()));
}
