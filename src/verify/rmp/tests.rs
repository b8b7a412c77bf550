//! The code as it ships passes, and each property fails for some bug.

use super::*;
use crate::protocol::rmp::Bug;
use crate::verify::{Report, Verdict, replay};

const NONE: Budget = Budget {
    total: 1,
    losses: 0,
    duplicates: 0,
    delays: 0,
    crashes: 0,
    isolations: 0,
    early_cues: 0,
};
const LOSS: Budget = Budget { losses: 1, ..NONE };
const ANY: Budget = Budget {
    total: 1,
    losses: 1,
    duplicates: 1,
    delays: 1,
    crashes: 1,
    isolations: 1,
    early_cues: 1,
};

fn bounds(script: Script, budget: Budget) -> Bounds {
    Bounds {
        scripts: vec![script],
        budget,
        calm: Duration::from_secs(1),
        seed: 0,
        max_states: None,
    }
}

fn assert_holds(report: &Report) {
    assert!(report.properties.iter().all(|it| it.verdict == Verdict::Holds), "{report}");
}

/// Finds the bug by that property, replays the route with it, and returns the diagram.
fn catch(bug: Bug, property: Property, bounds: Bounds) -> String {
    let planted = || {
        let mut model = RmpModel::new(bounds.clone());
        for world in &mut model.starts {
            world.audit.only = Some(property);
            world.sites.iter_mut().for_each(|site| site.plant(Some(bug)));
        }
        model
    };
    let report = planted().search();
    let finding = report.violation().unwrap_or_else(|| panic!("{bug:?} was missed:\n{report}"));
    assert_eq!((finding.name, report.complete), (property.name(), false));
    let example = finding.example.as_ref().unwrap();
    println!("{report}");

    let again = replay(&planted(), &example.route.to_string().parse().unwrap()).unwrap();
    assert_eq!(again.violation().unwrap().example.as_ref().unwrap().diagram, example.diagram);
    example.diagram.clone()
}

#[test]
fn messages_survive_any_one_fault() {
    assert_holds(&RmpModel::new(bounds(Script::Messages, ANY)).search());
}

#[test]
fn joins_and_departures_survive_a_loss() {
    for script in [Script::JoinLeave, Script::Stop, Script::FarJoin] {
        assert_holds(&RmpModel::new(bounds(script, LOSS)).search());
    }
}

#[test]
fn a_search_that_is_cut_short_claims_nothing() {
    let report =
        RmpModel::new(Bounds { max_states: Some(500), ..bounds(Script::Messages, ANY) }).search();
    assert!(!report.complete);
    assert!(report.properties.iter().all(|it| it.verdict == Verdict::NoViolationFound));
}

#[test]
fn the_papers_perpetual_getting_is_found() {
    let bounds = bounds(Script::Messages, Budget { total: 2, losses: 2, ..NONE });
    let diagram = catch(Bug::PerpetualGetting, Property::TokenSurvives, bounds);
    assert!(diagram.contains(": Getting") && diagram.contains("--x"), "{diagram}");
}

#[test]
fn the_papers_time_to_live_livelock_is_found_with_its_cycle() {
    let diagram = catch(
        Bug::OneWayJoin,
        Property::NoLivelock,
        Bounds { calm: Duration::from_secs(3), ..bounds(Script::FarJoin, NONE) },
    );
    let (_, cycle) = diagram.split_once("loop").unwrap();
    assert!(cycle.contains("ring A B C\n") && cycle.contains("ring A B\n"), "{diagram}");
}

#[test]
fn the_papers_early_leaver_is_found() {
    catch(Bug::LeaverCountsTimestamps, Property::LeaverWaits, bounds(Script::Stop, LOSS));
}

#[test]
fn a_commit_without_a_majority_loses_an_entry_and_splits_the_order() {
    for property in [Property::NothingLost, Property::OneOrder] {
        let bounds = bounds(Script::Messages, Budget { isolations: 1, ..NONE });
        catch(Bug::CommitWithoutMajority, property, bounds);
    }
}

#[test]
fn taking_a_repeated_token_makes_two() {
    let bounds = bounds(Script::Messages, Budget { duplicates: 1, ..NONE });
    catch(Bug::RepeatedToken, Property::OneToken, bounds);
}

#[test]
fn without_reformation_a_crash_is_a_deadlock() {
    let bounds = bounds(Script::Messages, Budget { crashes: 1, ..NONE });
    catch(Bug::NoReformation, Property::NoDeadlock, bounds);
}
