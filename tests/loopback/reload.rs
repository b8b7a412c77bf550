//! SIGHUP: keys, the rules file and the log's level change while the daemon runs.

use std::fs;
use std::path::Path;

use crate::support::{COOLING, Cluster, Load, Node, Recorder, wait_until};
use crate::{AIR, shed};

const OLD: &str = "1111111111111111111111111111111111111111111111111111111111111111";
const NEW: &str = "2222222222222222222222222222222222222222222222222222222222222222";

fn give_keys(node: &mut Node, keys: &[&str]) {
    let path = node.data_dir().with_extension("key");
    fs::write(&path, keys.join("\n")).unwrap();
    node.set("network.key_file", path.to_str().unwrap());
}

/// Reloads, and waits until the daemon has counted that `outcome`.
#[track_caller]
fn reload(node: &mut Node, outcome: &str) {
    let count = |node: &Node| node.metric(&["redy_reloads_total", outcome]);
    let before = count(node);
    node.reload();
    wait_until(&format!("a reload that is {outcome}"), || count(node) > before);
}

#[test]
fn a_key_is_rotated_under_load_and_a_node_that_missed_it_says_so() {
    let mut cluster = Cluster::on_loopback(3);
    for node in cluster.iter_mut() {
        give_keys(node, &[OLD]);
        node.serve_metrics();
    }
    cluster.start();
    let load = Load::start(&cluster);
    cluster[2].stop();
    for keys in [&[OLD, NEW][..], &[NEW, OLD], &[NEW]] {
        for node in 0..2 {
            give_keys(&mut cluster[node], keys);
            reload(&mut cluster[node], "done");
            load.progress(0..2);
        }
    }
    assert!(cluster[..2].iter().all(|node| node.metric(&["dropped", "unknown_key"]) == 0.0));

    // With an empty disk, and free to found a ring alone, it has every reason to.
    cluster[2].wipe();
    cluster[2].set("ring.expect", 1).start();
    cluster[2].warns("uses a key that this node does not have");
    cluster[2].run("status --wait 2s").exits(1);
    assert_eq!(cluster[2].status().ring.id, None);

    give_keys(&mut cluster[2], &[NEW]);
    reload(&mut cluster[2], "done");
    cluster.settle();
    load.audit(&cluster);
}

#[test]
fn the_rules_file_is_reloaded_unless_it_is_broken_or_an_artifact_replaces_it() {
    let fan = Recorder::new();
    let mut cluster = shed(1, 1, &(AIR.to_owned() + &fan.unit("fan")), COOLING);
    let node = &mut cluster[0];
    let file = node.data_dir().with_extension("rules");
    let write =
        |name: &str, path: &Path| fs::write(path, COOLING.replace("cooling", name)).unwrap();
    let in_force = |node: &Node, name: &str| {
        node.subsystem(name, |it| it.rules.first().is_some_and(|rule| rule.name == name));
    };

    fs::write(&file, COOLING.replace("30", "20").replace("28", "18")).unwrap();
    reload(node, "done");
    node.detect("air", "25");
    fan.expect(&["on"]);

    fs::write(&file, "[[rule]]\nname = 'broken'\nwhen = 'air >'\nforward = true\n").unwrap();
    reload(node, "failed");
    node.warns("n0.rules, line 3");
    node.detect("air", "10");
    fan.expect(&["on", "off"]);

    node.put_artifact("rules/shed", COOLING.replace("cooling", "put").as_bytes());
    in_force(node, "put");
    write("edited", &file);
    reload(node, "done");
    // Rules that the reload had put in force would be in the log before this.
    node.publish("barrier now");
    assert_eq!(node.status().warnings, Vec::<String>::new());
    in_force(node, "put");
    node.run("artifact remove rules/shed").exits(0);
    in_force(node, "edited");
}

#[test]
fn the_level_changes_and_what_needs_a_restart_is_named() {
    let mut cluster = Cluster::on_loopback(1);
    let node = &mut cluster[0];
    give_keys(node, &[OLD]);
    node.set("log.level", "error").serve_metrics();
    node.start();
    reload(node, "done");
    assert_eq!(node.daemon_log(), "");

    reload(node.set("log.level", "info").set("ring.fail_after", "1s"), "done");
    assert!(node.daemon_log().contains("reloaded"));
    node.warns("does not apply ring.fail_after; restart");

    reload(node.set("network.key_file", ""), "failed");
    node.warns("`network.key_file` is unset");
    node.publish("still running");
}
