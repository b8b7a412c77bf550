//! Five voters under load, with one kind of fault each. Every test ends with an audit.

use crate::support::{Cluster, Lab, Load, messages};

fn five_under_load() -> (Lab, Cluster, Load) {
    let lab = Lab::new(5);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.start();
    let load = Load::start(&cluster);
    (lab, cluster, load)
}

fn all_but(absent: &[usize]) -> Vec<usize> {
    (0..5).filter(|node| !absent.contains(node)).collect()
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn commits_resume_after_any_member_is_killed() {
    let (_lab, mut cluster, load) = five_under_load();
    for victim in 0..5 {
        cluster[victim].kill();
        load.progress(all_but(&[victim]));
        cluster.start();
    }
    load.audit(&cluster);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn three_carry_on_when_two_are_killed() {
    let (_lab, mut cluster, load) = five_under_load();
    for victims in [[0, 1], [2, 4]] {
        victims.into_iter().for_each(|victim| cluster[victim].kill());
        load.progress(all_but(&victims));
        cluster.start();
    }
    load.audit(&cluster);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_paused_member_does_no_harm_when_it_wakes() {
    let (_lab, mut cluster, load) = five_under_load();
    for sleeper in [0, 3, 4] {
        cluster[sleeper].pause();
        load.progress(all_but(&[sleeper]));
        cluster[sleeper].resume();
        cluster.settle();
    }
    load.audit(&cluster);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_minority_refuses_and_then_catches_up() {
    let (lab, cluster, load) = five_under_load();
    for minority in [&[0, 1][..], &[3]] {
        let majority = all_but(minority);
        lab.partition(minority, &majority);
        // This comes first, since the minority may yet repair one another and pass a last token.
        load.progress(majority);
        for &node in minority {
            cluster[node].wait_for("the loss of the quorum", |status| !status.ring.quorum);
            cluster[node].run("publish refused x --timeout 200ms").exits(3).says("no quorum");
        }
        lab.heal();
        cluster.settle();
    }
    let log = load.audit(&cluster);
    assert!(messages(&log).all(|message| message.topic != "refused"));
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_split_with_no_majority_heals() {
    let (lab, cluster, load) = five_under_load();
    lab.partition(&[0, 1], &[2, 3, 4]);
    lab.partition(&[2, 3], &[4]);
    for node in cluster.iter() {
        node.wait_for("the loss of the quorum", |status| !status.ring.quorum);
    }
    lab.heal();
    load.audit(&cluster);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn ten_percent_loss_and_a_crash_lose_nothing() {
    let (lab, mut cluster, load) = five_under_load();
    lab.lose(10);
    load.progress(0..5);
    cluster[2].kill();
    load.progress(all_but(&[2]));
    cluster.start();
    load.audit(&cluster);
    assert!(lab.hosts().all(|host| lab.dropped(host) > 0));
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn killing_all_at_once_loses_nothing() {
    let (_lab, mut cluster, load) = five_under_load();
    for _ in 0..3 {
        cluster.kill();
        cluster.start();
        load.progress(0..5);
    }
    load.audit(&cluster);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_rolling_restart_keeps_the_roster() {
    let (_lab, mut cluster, load) = five_under_load();
    for node in 0..5 {
        cluster[node].stop();
        load.progress(all_but(&[node]));
        cluster.start();
    }
    let log = load.audit(&cluster);
    assert!(log.iter().filter(|it| it.event == "ring").all(|it| it.voters.len() == 5));
}
