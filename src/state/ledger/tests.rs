use serde_json::{Value, json};

use super::*;

#[derive(Default)]
struct Log {
    ledger: Ledger,
    seq: Seq,
}

impl Log {
    /// Appends a message from the node `sender`, and returns its seq.
    fn add(&mut self, sender: &str, subsystem: &str, mut message: Value) -> u64 {
        message["subsystem"] = subsystem.into();
        self.seq = self.seq.next();
        self.ledger.apply(self.seq, sender, message.to_string().as_bytes());
        self.seq.0
    }

    fn claim(&mut self, node: &str, subsystem: &str, replaces: u64, lease_ms: u64) -> u64 {
        let claim = json!({"event": "principal", "node": node, "node_id": "1", "id": "2",
                           "replaces": replaces, "lease_ms": lease_ms, "reads": ["air"]});
        self.add(node, subsystem, claim)
    }

    fn read(&mut self, node: &str, subsystem: &str, unit: &str, value: Value) -> u64 {
        self.add(
            node,
            subsystem,
            json!({"event": "reading", "unit": unit, "value": value, "id": "3"}),
        )
    }

    fn decide(&mut self, subsystem: &str, term: u64, state: &str, id: &str) -> u64 {
        let decision = json!({"event": "decision", "term": term, "rule": "r", "state": state, "forward": true,
                              "after": self.seq, "cause": "reading", "action": "fan", "value": 1, "inputs": {}, "id": id});
        self.add("a", subsystem, decision)
    }

    fn get(&self, subsystem: &str) -> &Subsystem {
        self.ledger.subsystem(subsystem).unwrap()
    }
}

#[test]
fn the_first_claim_wins_and_voids_its_predecessors_word() {
    let mut log = Log::default();
    let first = log.claim("a", "s", 0, 100);
    log.claim("b", "s", 0, 100);
    log.decide("s", first, "active", "a1");
    let second = log.claim("b", "s", first, 100);
    log.decide("s", first, "idle", "a2");
    log.read("a", "s", "air", json!(1));
    log.read("a", "s", "door", json!(2));

    let subsystem = log.get("s");
    assert_eq!((subsystem.term(), subsystem.states["r"].phase), (Seq(second), Phase::Active));
    assert_eq!(Vec::from_iter(subsystem.orders.iter().map(|it| it.order.id)), [Id(0xa1)]);
    assert_eq!(Vec::from_iter(subsystem.inputs.latest_values().into_keys()), ["door"]);
}

#[test]
fn a_long_lease_is_waited_for_until_a_successor_has_acted() {
    let mut log = Log::default();
    let wait = |log: &Log| log.get("s").principal.as_ref().unwrap().wait_ms;
    let mut term = log.claim("a", "s", 0, 9000);
    assert_eq!(wait(&log), 0);
    for _ in 0..2 {
        term = log.claim("b", "s", term, 100);
        assert_eq!(wait(&log), 9000);
    }
    let done = json!({"event": "action", "term": term, "action": "fan", "outcome": "done", "value": 1, "rule": "r", "id": "1"});
    log.add("b", "s", done);
    log.claim("a", "s", term, 100);
    assert_eq!(wait(&log), 100);
}

#[test]
fn a_watcher_learns_how_a_rule_stands_and_then_each_change() {
    let mut log = Log::default();
    let (source, watcher) = (log.claim("a", "s", 0, 1), log.claim("b", "w", 0, 1));
    log.decide("s", source, "active", "1");
    let rules = json!({"event": "rules", "term": watcher, "version": 0, "from_file": true, "watches": ["remote.s.r"], "text": ""});
    log.add("b", "w", rules);
    for state in ["idle", "idle", "stale"] {
        log.decide("s", source, state, "2");
    }
    let remotes = log.get("w").inputs.backlog().filter_map(|(_, input)| match input {
        Input::Remote(remote) => Some((remote.active, remote.id.is_some())),
        _ => None,
    });
    assert_eq!(Vec::from_iter(remotes), [(Some(true), false), (Some(false), true), (None, true)]);
}

#[test]
fn a_snapshot_holds_everything() {
    let mut log = Log::default();
    let term = log.claim("a", "s", 0, 100);
    log.read("a", "s", "air", json!(0.1 + 0.2));
    log.add("a", "s", json!({"event": "stale", "term": term, "unit": "air", "after": 2}));
    log.read("a", "s", "door", json!({"open": [null]}));
    log.decide("s", term, "active", "1");
    let mut copy = Ledger::default();
    copy.restore(b"", &log.ledger.freeze().whole()).unwrap();
    assert_eq!(copy.state, log.ledger.state);

    // The same a record at a time, each time going on after the last.
    let (frozen, mut copy, mut after) = (log.ledger.freeze(), Ledger::default(), None);
    let before = log.ledger.state.clone();
    log.ledger.apply(Seq(99), "a", br#"{"subsystem":"late","event":"member","node":"a"}"#);
    while let Some((key, value)) = frozen.records(after.as_deref()).next() {
        copy.restore(&key, &value).unwrap();
        after = Some(key);
    }
    assert!(copy.state == before && before != log.ledger.state);
    assert!(copy.subsystem("s").unwrap().inputs.values["air"].stale);
}

#[test]
fn what_it_does_not_know_is_skipped() {
    let mut log = Log::default();
    log.add("a", "s", json!({"event": "from-a-later-release"}));
    log.ledger.apply(Seq(2), "a", b"\xff");
    assert_eq!(log.ledger.state, State::default());
    log.add("a", "s", json!({"event": "member", "node": "a", "from-a-later-release": 1}));
    assert_eq!(log.get("s").members.len(), 1);
}

#[test]
fn the_quietest_subsystems_are_forgotten_before_a_snapshot_outgrows_its_limit() {
    let mut log = Log::default();
    for subsystem in (0..16).map(|number| number.to_string()) {
        log.claim("a", &subsystem, 0, 700);
        for _ in 0..300 {
            log.read("a", &subsystem, "air", "x".repeat(4000).into());
        }
    }
    assert!(log.ledger.freeze().whole().len() < MAX_WEIGHT + WEIGH_EVERY);
    assert!(log.ledger.subsystem("0").is_none() && log.get("15").inputs.values.contains_key("air"));
    log.claim("b", "0", 0, 100);
    assert_eq!(log.get("0").principal.as_ref().unwrap().wait_ms, 700);
}

#[test]
fn a_subsystem_keeps_its_latest_1024_values() {
    let mut log = Log::default();
    log.claim("a", "s", 0, 100);
    for unit in 0..=1024 {
        log.read("a", "s", &format!("u{unit}"), json!(1));
    }
    let values = log.get("s").inputs.latest_values();
    assert_eq!((values.len(), values.contains_key("u0")), (1024, false));
}
