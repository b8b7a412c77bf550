use super::*;
use crate::verify::{Example, Verdict};

const EFFORT: Effort = Effort { seed: 1, walks: 100_000, max_states: 1_000_000 };

fn grid(nodes: usize, property: Property, rule: Rule) -> Scenario {
    Scenario::new(Topology::grid(nodes, false), property, rule)
}

/// Finds a witness, and checks that its route alone gives it again.
fn witness(scenario: &Scenario) -> Example {
    let example = |mut report: Report| report.properties.remove(0).example;
    let found =
        example(search(scenario, EFFORT)).unwrap_or_else(|| panic!("none for {scenario:?}"));
    assert_eq!(example(replay(scenario, &found.route).unwrap()).unwrap().diagram, found.diagram);
    found
}

fn verdict(scenario: &Scenario, effort: Effort) -> (Verdict, bool) {
    let report = search(scenario, effort);
    (report.properties[0].verdict, report.complete)
}

#[test]
fn both_properties_are_reachable_at_every_size_in_the_papers_table() {
    let shapes = (3..=9).map(|nodes| (nodes, false)).chain([(7, true)]);
    for (nodes, is_seventh_far) in shapes {
        for rule in [Rule::Paper, Rule::Rfc] {
            let ending = |property| {
                let scenario = Scenario::new(Topology::grid(nodes, is_seventh_far), property, rule);
                witness(&scenario).diagram.trim_end().rsplit(": ").next().unwrap().to_owned()
            };
            assert_eq!(ending(Property::Updated), "none");
            assert!(ending(Property::Outdated).ends_with(&nodes.to_string()));
        }
    }
}

#[test]
fn the_scenario_of_figure_7() {
    let scenario = Scenario { all_started: true, ..grid(4, Property::Figure7, Rule::Paper) };
    let diagram = witness(&scenario).diagram;
    for neighbour in ["p1", "p2"] {
        let mut lines = diagram.lines();
        for (who, what) in [
            (format!("p0->>{neighbour}"), "hears new, and is updated, I=8"),
            (format!("p3->>{neighbour}"), "hears old, and disagrees, I=8"),
            (format!("p0->>{neighbour}"), "hears new, and agrees"),
            (format!("over {neighbour}"), "is suppressed"),
        ] {
            assert!(lines.any(|line| line.contains(&who) && line.contains(what)), "{diagram}");
        }
    }
    assert!(diagram.ends_with("outdated: 4\n"), "{diagram}");
}

/// The watched node has nothing new to saturate the gateway with. But by the RFC a new version does
/// not clear the counter during an interval of Imin, so the old version can have done it.
#[test]
fn only_a_complete_search_says_unreachable() {
    let (pair, effort) = (grid(2, Property::Outdated, Rule::Paper), Effort { walks: 0, ..EFFORT });
    assert_eq!(verdict(&pair, effort), (Verdict::Unreachable, true));
    assert_eq!(verdict(&pair, Effort { max_states: 100, ..effort }), (Verdict::NotReached, false));
    assert_eq!(verdict(&Scenario { rule: Rule::Rfc, ..pair }, effort).0, Verdict::Reachable);
}

#[test]
fn a_node_can_be_starved_for_ever_under_either_rule() {
    let square = |rule| (grid(4, Property::Starved, rule), 1000);
    let line = Scenario { doublings: 0, delay: 0, ..grid(3, Property::Starved, Rule::Rfc) };
    for (scenario, walks) in [square(Rule::Paper), square(Rule::Rfc), (line, 0)] {
        let report = search(&scenario, Effort { walks, ..EFFORT });
        let Example { route, diagram } = report.properties[0].example.as_ref().unwrap();
        assert!(diagram.split_once("loop").unwrap().1.contains("is suppressed"), "{diagram}");

        let mut open = route.clone();
        open.choices.pop();
        assert_eq!(replay(&scenario, &open).unwrap().properties[0].verdict, Verdict::NotReached);
    }
}

/// With Imax = Imin and no delay. By the RFC the worst is a gateway that hears the old version and
/// gets the new one as an interval begins: it is silent for those 8 ticks, and sends 7 later. By
/// the paper's rule the other node restarts it just before its t of 7 ticks. That can be done four
/// times running, as the other's own t falls from 7 to 4.
#[test]
fn between_two_nodes_the_rule_decides() {
    for (rule, ticks) in [(Rule::Rfc, 8 + 7), (Rule::Paper, 5 * 7)] {
        let scenario = Scenario { doublings: 0, delay: 0, ..grid(2, Property::Starved, rule) };
        let report = search(&scenario, Effort { walks: 100, ..EFFORT });
        assert_eq!((report.complete, &report.figures["longest_ticks"]), (true, &ticks.into()));
        assert!((1..=ticks).contains(&report.figures["random_ticks"]["max"].as_u64().unwrap()));
    }
}

/// The witness's own times, at three ticks to the unit, as a solver would print them.
fn own_times(scenario: &Scenario, route: &Route) -> Vec<(String, u32)> {
    let moves = route.walk(&Ticked(scenario.clone())).unwrap().actions;
    let (events, run) = run::events(scenario, &moves);
    let clock = |time: crate::model::Time| scenario.in_ticks(time.since(Default::default()));
    let mut values = [("Imin", 8), ("Imax", 16), ("end", clock(run.network.now))]
        .map(|(name, ticks)| (name.to_owned(), ticks))
        .to_vec();
    for (event, number) in events.iter().zip(1..) {
        values.push((format!("at_{number}"), clock(event.at)));
        values.extend(event.began.map(|it| (format!("t_{number}"), scenario.in_ticks(it.t))));
        if event.input == network::Input::Start {
            values.push((format!("start_{}", event.node + 1), clock(event.at)));
        }
    }
    values
}

#[test]
fn a_solution_replays_and_every_value_in_it_is_checked() {
    let scenario = grid(4, Property::Outdated, Rule::Paper);
    let route = witness(&scenario).route;
    let check = |values: &[(String, u32)]| {
        let pairs = values.iter().map(|(name, ticks)| format!("({name} (/ {ticks}.0 3.0))\n"));
        check_solution(&scenario, &route, &format!("sat\n({})", pairs.collect::<String>()))
    };
    let values = own_times(&scenario, &route);
    assert_eq!(check(&values).unwrap().moved, 0);

    let condition = path_condition(&scenario, &route).unwrap();
    assert_eq!(condition.matches("declare-const").count(), values.len());
    for index in 0..values.len() {
        let mut wrong = values.clone();
        wrong[index].1 += 100;
        assert!(matches!(check(&wrong), Err(Refusal::Differs(_))), "{:?}", wrong[index]);
        let (name, _) = wrong.remove(index);
        assert!(condition.contains(&format!("(declare-const {name} Real)")));
        assert_eq!(check(&wrong).unwrap_err(), Refusal::Missing(name));
    }

    let mut brief = values;
    brief[2].1 -= 1;
    assert!(matches!(check(&brief), Err(Refusal::Differs(_))), "{:?}", brief[2]);
}
