//! Changes of the roster, and the operator's commands.

use super::super::status::Warning;
use super::super::*;
use super::script::*;
use crate::model::Qos;
use crate::protocol::rmp::Command;

fn command(script: &mut Script, site: usize, command: Command) -> Result<(), CommandError> {
    script.sites[site].rmp.command(script.now, command)?;
    script.run_until(|script| !script.sites[site].commands.is_empty());
    script.sites[site].commands.remove(0)
}

fn forget(name: &str) -> Command {
    Command::Forget { name: name.to_owned() }
}

#[test]
fn an_idle_token_parks() {
    let mut script = Script::ring(5);
    script.run(60_000);
    assert_eq!(script.sent.len(), 2 * 100, "an Ack and its answer at each heartbeat");
}

#[test]
fn forget_takes_only_a_voter_that_is_gone() {
    let mut script = Script::ring(3);
    assert!(matches!(command(&mut script, A, forget("Z")), Err(CommandError::UnknownVoter { .. })));
    assert!(matches!(command(&mut script, A, forget("C")), Err(CommandError::StillRunning { .. })));
    script.sites[C].running = false;
    assert_eq!(command(&mut script, A, forget("C")), Ok(()));
    assert_eq!(script.rmp(B).list().voter_names(), ["A", "B"]);
}

#[test]
fn a_voter_does_not_leave_the_roster_to_a_member_that_has_just_died() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.sites[C].running = false;
    assert!(command(&mut script, A, Command::Leave).is_err());
    assert!(script.rmp(B).has_quorum(script.now));
}

#[test]
fn of_the_last_two_voters_that_leave_at_once_one_is_refused_and_stays() {
    let mut script = Script::ring(2);
    for site in [A, B] {
        script.sites[site].rmp.command(script.now, Command::Leave).unwrap();
    }
    script.run_until(|script| script.sites.iter().all(|site| !site.commands.is_empty()));
    let (stayer, leaver) = if script.rmp(A).is_voter() { (A, B) } else { (B, A) };
    assert_eq!(script.sites[leaver].commands, [Ok(())]);
    assert_eq!(script.sites[stayer].commands, [Err(CommandError::Indispensable)]);
    assert!(!script.rmp(stayer).wants_out_of_roster());
}

#[test]
fn the_last_voter_cannot_leave() {
    assert_eq!(command(&mut Script::ring(1), A, Command::Leave), Err(CommandError::Indispensable));
}

#[test]
fn a_silent_voter_is_dropped_but_never_below_expect() {
    let brief =
        |site| Settings { voters: 4, forget_after: Duration::from_secs(5), ..settings(site, 3) };
    let mut script = Script::new((A..=D).map(brief));
    script.run(1000);
    script.sites[D].running = false;
    script.run(10_000);
    assert_eq!(script.rmp(A).list().voter_names(), ["A", "B", "C"]);
    script.sites[C].running = false;
    script.run(20_000);
    assert_eq!(script.rmp(A).list().voter_names(), ["A", "B", "C"]);
}

#[test]
fn a_silent_voter_is_replaced_by_a_listener() {
    let brief = |site| Settings { replace_after: Duration::from_secs(5), ..settings(site, 3) };
    let mut script = Script::new((A..=D).map(brief));
    script.run(1000);
    assert!(!script.rmp(D).is_voter());
    script.sites[C].running = false;
    script.run(10_000);
    assert_eq!(script.rmp(A).list().voter_names(), ["A", "B", "D"]);
}

#[test]
fn a_wiped_node_takes_its_old_place_but_a_running_one_is_left_alone() {
    let mut script = Script::ring(3);
    script.add(settings(C, 3));
    script.run(10_000);
    assert_eq!(script.rmp(D).warnings(script.now), [Warning::NameTaken("C".into())]);
    assert_eq!(script.rmp(A).head().seq, Seq(1));
    script.sites[C].running = false;
    script.run_until(|script| script.rmp(D).is_member());
    assert_eq!(script.rmp(D).list().voter_names(), ["A", "B", "C"]);
}

#[test]
fn a_site_that_keeps_dropping_out_waits_longer_each_time() {
    let mut script = Script::ring(3);
    let waits = [(); 6].map(|()| {
        script.sites[C].running = false;
        script.run_until(|script| script.rmp(A).list().members.len() == 2);
        let dropped = script.now;
        script.restart(C);
        script.run_until(|script| script.rmp(C).is_member());
        script.now.since(dropped)
    });
    assert!(waits.is_sorted() && waits[5] > waits[1] * 8, "{waits:?}");
}

#[test]
fn a_one_way_link_costs_one_member() {
    let mut script = Script::ring(5);
    script.pass_only(|hop| (hop.from, hop.to) != (A, B));
    script.run(5000);
    let settled = script.rmp(C).head();
    script.run(60_000);
    assert_eq!((script.rmp(C).head(), script.rmp(C).list().members.len()), (settled, 4));
}

#[test]
fn a_survivor_recovers_and_an_old_member_adopts_only_on_command() {
    let mut script = Script::ring(5);
    script.publish(A, Qos::Majority, "before");
    script.run(100);
    assert_eq!(command(&mut script, A, Command::Recover), Err(CommandError::HasQuorum));
    (B..=E).for_each(|site| script.sites[site].running = false);
    script.run(2000);
    assert_eq!(command(&mut script, A, Command::Recover), Ok(()));
    script.publish(A, Qos::Majority, "after");
    script.restart(B);
    script.run(5000);
    assert_ne!(script.rmp(B).identity.ring, script.rmp(A).identity.ring);

    script.sites[B].rmp.command(script.now, Command::Adopt).unwrap();
    script.run(5000);
    assert_eq!(script.sites[B].delivered, ["before", "after"]);
    assert_eq!(script.rmp(A).list().voter_names(), ["A", "B"]);
}
