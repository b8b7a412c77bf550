//! The Dockerfile and the Compose file.

use std::collections::BTreeSet;
use std::fs;

use crate::project::{Container, Project};
use crate::support::{Event, messages, wait_until};
use crate::{docker, in_repository};

const LINES: usize = 50;

/// What the nodes were told of their messages, as seq, topic and payload.
#[derive(Default)]
struct Confirmed(BTreeSet<(u64, String, String)>);

impl Confirmed {
    /// Has all of `nodes` publish at once.
    #[track_caller]
    fn publish(&mut self, topic: &str, nodes: &[Container]) {
        let script = format!("seq {LINES} | redy publish {topic} --lines --timeout 50s");
        for publisher in Vec::from_iter(nodes.iter().map(|node| node.start(&script))) {
            let seqs = publisher.finish().exits(0).seqs();
            assert_eq!(seqs.len(), LINES);
            for (seq, line) in seqs.into_iter().zip(1..) {
                assert!(self.0.insert((seq, topic.to_owned(), format!("{line}"))));
            }
        }
    }

    /// Asserts that each of `nodes` has just these messages, in this order.
    #[track_caller]
    fn audit(&self, nodes: &[Container]) {
        for node in nodes {
            let count = self.0.len();
            let log = node.run(&format!("redy subscribe --json --from start --count {count}"));
            let events: Vec<Event> =
                log.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
            let logged =
                messages(&events).cloned().map(|it| (it.seq.unwrap(), it.topic, it.payload));
            assert_eq!(Vec::from_iter(logged), Vec::from_iter(self.0.clone()));
        }
    }
}

#[test]
#[ignore = "needs Docker; run scripts/deployment-tests"]
fn the_cluster_keeps_one_log_through_a_kill_a_cut_and_a_restart() {
    let project = Project::new("faults");
    let voters = project.up(&[]);
    assert_eq!(voters[0].run("id -u").text(), "7473\n");
    let key = voters[0].run("cat /etc/redy/secrets/cluster.key").stdout;
    let mut confirmed = Confirmed::default();
    confirmed.publish("all", &voters);

    let [.., killed, cut] = &voters;
    docker(&["kill", &killed.0]);
    docker(&["network", "disconnect", &project.network(), &cut.0]);
    voters[0].await_members(3);
    confirmed.publish("majority", &voters[..3]);
    cut.await_status("the quorum to go", |status| !status.ring.quorum);
    cut.start("redy publish cut off --timeout 100ms").finish().exits(3);

    docker(&["network", "connect", &project.network(), &cut.0]);
    docker(&["start", &killed.0]);
    voters.iter().for_each(|voter| voter.await_members(5));
    confirmed.publish("healed", &voters);
    confirmed.audit(&voters);

    project.run("down");
    let voters = project.up(&["--scale", "listener=2", "listener"]);
    assert_eq!(voters[0].run("cat /etc/redy/secrets/cluster.key").stdout, key);
    let listeners = project.containers("listener");
    let joined = |it: &Container| it.await_status("a quorum", |it| it.ring.quorum).node.name;
    assert_eq!(BTreeSet::from_iter(listeners.iter().map(joined)).len(), 2);
    confirmed.publish("scaled", &listeners);
    confirmed.audit(&voters);
    confirmed.audit(&listeners);
    wait_until("a health check", || voters[0].inspect()["State"]["Health"]["Status"] == "healthy");
}

#[test]
fn ports_are_published_only_on_localhost() {
    let file = fs::read_to_string(in_repository("deploy/compose.yaml")).unwrap();
    let lists: Vec<_> = file.lines().filter_map(|it| it.trim().strip_prefix("ports:")).collect();
    assert!(!lists.is_empty());
    for list in lists {
        let ports: Vec<String> = serde_json::from_str(list).unwrap();
        assert!(ports.iter().all(|port| port.starts_with("127.0.0.1:")), "{list}");
    }
}
