//! Data directories that change under a running node, or that will not outlast a reboot.

use crate::support::{Cluster, Mounts, Node, messages};

const CHANGED: &str = "was deleted, moved, replaced or mounted over while the daemon ran";

/// A lone node that has run in the directory `name`, confirmed a message, and stopped.
fn used(mounts: &Mounts, name: &str) -> Cluster {
    let mut cluster = Cluster::on_loopback(1);
    cluster[0].store_in(&mounts.path(name));
    cluster.start();
    cluster[0].publish("news kept");
    cluster[0].stop();
    cluster
}

fn payloads(cluster: &Cluster) -> Vec<String> {
    messages(&cluster.common_log()).map(|it| it.payload.clone()).collect()
}

#[test]
#[ignore = "needs a mount namespace; run scripts/system-tests"]
fn a_disk_that_is_mounted_over_a_running_node_is_left_untouched() {
    let mounts = Mounts::new("mkdir disk data");
    let mut cluster = used(&mounts, "disk");
    let listing = || mounts.run("find disk -printf '%p %s %T@\\n'");
    let before = listing();

    cluster[0].store_in(&mounts.path("data"));
    cluster.start();
    cluster[0].publish("news on-the-mount-point");
    // As at a shutdown, the signal comes before the daemon has had time to look.
    cluster[0].pause();
    mounts.run("mount --bind disk data");
    cluster[0].daemon().signal(rustix::process::Signal::TERM);
    cluster[0].resume();
    let ended = cluster[0].await_end();
    assert_eq!(listing(), before);
    ended.exits(1).says(CHANGED);

    cluster.start();
    assert_eq!(payloads(&cluster), ["kept"]);
    assert_eq!(cluster[0].status().warnings, [""; 0]);
}

#[test]
#[ignore = "needs a mount namespace; run scripts/system-tests"]
fn a_node_whose_directory_changes_confirms_nothing_more_and_stops() {
    for (script, is_idle) in [
        ("mount -t tmpfs tmpfs site/data", true),
        ("mount -t tmpfs tmpfs site/data", false),
        ("mount -t tmpfs tmpfs site", false),
        ("mount -t tmpfs tmpfs site/data/log", false),
        ("umount --lazy site", false),
        ("mv site/data site/moved", false),
        ("rm -r site/data", false),
        ("rm -r site/data/*", true),
        ("rm site/data/log/*.segment", false),
        ("tar -C backup -c . | tar -C site/data -x", false),
        ("cp -a backup/. site/data", false),
    ] {
        println!("{script}");
        let mounts = Mounts::new("mkdir site; mount -t tmpfs tmpfs site");
        let mut cluster = used(&mounts, "site/data");
        mounts.run("cp -a site/data backup");
        cluster.start();
        cluster[0].publish("news later");

        mounts.run(script);
        if !is_idle {
            let publish = cluster[0].run("publish news lost --timeout 5s");
            assert!(!publish.status.success(), "it confirmed a message");
        }
        cluster[0].await_end().exits(1).says(CHANGED);
    }
}

#[test]
#[ignore = "needs a mount namespace; run scripts/system-tests"]
fn the_others_carry_on_when_a_voters_disk_is_unmounted_and_it_returns_as_itself() {
    let mounts = Mounts::new("mkdir disk data; mount --bind disk data");
    let mut cluster = Cluster::on_loopback(3);
    cluster[2].store_in(&mounts.path("data"));
    cluster.start();
    cluster[2].publish("news before --qos all");
    let id = cluster[2].status().node.id;

    mounts.run("umount --lazy data");
    cluster[0].publish("news meanwhile");
    cluster[2].await_end().exits(1).says(CHANGED);
    assert_eq!(mounts.run("ls data"), "");

    mounts.run("mount --bind disk data");
    cluster.start();
    assert_eq!(payloads(&cluster), ["before", "meanwhile"]);
    assert_eq!(cluster[2].status().node.id, id);
}

/// What `redy doctor` finds in its check of the storage, if anything.
fn storage_advice(node: &Node) -> Option<String> {
    let diagnosis = node.run("doctor --json").json();
    let finding = diagnosis["findings"].as_array()?.iter().find(|it| it["check"] == "storage")?;
    assert_eq!(finding["result"], "advice");
    Some(finding["found"].as_str()?.to_owned())
}

#[test]
#[ignore = "needs a mount namespace; run scripts/system-tests"]
fn data_that_a_reboot_would_lose_is_warned_of_at_the_start_and_by_the_doctor() {
    // As in a Pi's read-only mode, the lower layer has the data from before it was turned on.
    const OVERLAY: &str = "mkdir memory; mount -t tmpfs tmpfs memory; mkdir memory/up memory/work
        mount -t overlay -o lowerdir=card,upperdir=memory/up,workdir=memory/work overlay root";
    for (script, kind) in [
        (OVERLAY, "overlayfs"),
        ("mount -t tmpfs tmpfs root; cp -a card/data root", "tmpfs"),
        ("mount -t ramfs ramfs root; cp -a card/data root", "ramfs"),
    ] {
        let mounts = Mounts::new("mkdir root");
        let mut cluster = used(&mounts, "card/data");
        mounts.run(script);
        cluster[0].store_in(&mounts.path("root/data"));
        cluster.start();

        let warning = format!("root/data is on {kind}, ");
        assert!(cluster[0].daemon_log().contains(&warning), "no warning of {kind}");
        assert!(storage_advice(&cluster[0]).is_some_and(|found| found.contains(&warning)));
        // It works all the same.
        cluster[0].put_artifact("firmware", b"1");
        assert_eq!(payloads(&cluster), ["kept"]);
        cluster[0].stop();
    }
}
