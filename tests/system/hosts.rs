//! Small socket buffers, a full disk, and a wall clock that jumps.

use std::fs;
use std::os::fd::AsFd as _;
use std::path::PathBuf;

use rustix::net::sockopt::{set_socket_recv_buffer_size, set_socket_send_buffer_size};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::support::{Cluster, Node, Recorder, SmallDisk, messages, noise};

/// Shrinks a daemon's UDP sockets to what the kernel's default limits allow, without changing the
/// limits of the whole machine.
fn cap_buffers(node: &mut Node) {
    const DEFAULT_LIMIT: usize = 208 << 10;
    let id = node.daemon().id();
    let process = pidfd_open(Pid::from_raw(id as i32).unwrap(), PidfdFlags::empty()).unwrap();
    let descriptors = fs::read_dir(format!("/proc/{id}/fd")).unwrap().flatten();
    let sockets: Vec<_> = descriptors
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter_map(|number| pidfd_getfd(&process, number, PidfdGetfdFlags::empty()).ok())
        .filter(|it| socket2::SockRef::from(it).r#type().ok() == Some(socket2::Type::DGRAM))
        .collect();
    assert_eq!(sockets.len(), 2);
    for socket in sockets {
        // The kernel doubles what it is asked for.
        set_socket_recv_buffer_size(socket.as_fd(), DEFAULT_LIMIT / 2).unwrap();
        set_socket_send_buffer_size(socket.as_fd(), DEFAULT_LIMIT / 2).unwrap();
    }
}

#[test]
#[ignore = "needs the right to reach into a child's sockets; run scripts/system-tests"]
fn a_flood_gets_through_small_socket_buffers_and_the_drops_are_counted() {
    let mut cluster = Cluster::on_loopback(4);
    cluster[3].serve_metrics();
    cluster.voters(3).start();
    cluster.iter_mut().for_each(cap_buffers);
    // The voters' buffers may overflow. This listener's must.
    cluster[3].pause();
    let lines = format!("{}\n", "x".repeat(10_000)).repeat(200);
    let floods = [0, 1, 2].map(|it| cluster[it].feed("publish bulk --lines --timeout 50s", &lines));
    floods.into_iter().for_each(|flood| drop(flood.finish().exits(0)));
    cluster[3].resume();
    assert_eq!(messages(&cluster.common_log()).count(), 600);
    assert!(cluster[3].metric(&["redy_network_kernel_drops_total"]) > 0.0);
}

#[test]
#[ignore = "needs a mount namespace; run scripts/system-tests"]
fn a_full_disk_refuses_what_it_cannot_store_and_resumes_when_there_is_room() {
    let disk = SmallDisk::new(2 << 20);
    let mut cluster = Cluster::on_loopback(3);
    cluster[2].store_in(disk.path());
    cluster.start();
    cluster[2].publish("news before --qos all");
    let id = cluster[2].status().node.id;

    disk.fill();
    let large = "x".repeat(50_000);
    cluster[0].publish(&format!("bulk {large}"));
    cluster[2].warns("check that its disk has room");
    // The first is taken before the outbox has failed, and is stored once it can be.
    cluster[2].run("publish queued first --queue --timeout 200ms").exits(4);
    cluster[2].run("publish queued second --queue").exits(3).says("cannot be written");
    cluster[2].publish("news through-the-others");
    cluster[0].publish("news without-it --qos all");

    disk.free();
    cluster[2].wait_for("no warning", |it| it.warnings.is_empty() && it.outbox.messages == 0);
    cluster[2].publish("news stored --qos all");

    // It also starts on a full disk, with all that it had.
    disk.fill();
    cluster[2].kill();
    cluster[2].start();
    cluster[0].publish(&format!("bulk {large}"));
    disk.free();
    cluster.settle();
    let log = cluster.common_log();
    let small = messages(&log).filter(|it| it.topic != "bulk").map(|it| &*it.payload);
    let expected = ["before", "through-the-others", "without-it", "first", "stored"];
    assert_eq!(Vec::from_iter(small), expected);
    assert_eq!(cluster[2].status().node.id, id);
}

fn libfaketime() -> PathBuf {
    let directories = fs::read_dir("/usr/lib").unwrap().flatten();
    let mut libraries = directories.map(|it| it.path().join("faketime/libfaketimeMT.so.1"));
    libraries.find(|path| path.exists()).expect("libfaketime is installed")
}

#[test]
#[ignore = "needs libfaketime; run scripts/system-tests"]
fn a_clock_that_starts_in_1970_and_jumps_by_decades_changes_nothing() {
    const RULES: &str = r#"
        [[rule]]
        name = "heating"
        when = "air < 10"
        action = "heater"
        value = "on"
        clear_value = "off"
        stale_value = "safe"
    "#;
    let clock = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    let set_year = |year: &str| {
        let draft = clock.with_extension("new");
        fs::write(&draft, format!("@{year}-01-02 00:00:00")).unwrap();
        fs::rename(draft, &clock).unwrap();
    };
    set_year("1970");
    let heater = Recorder::new();
    let units = format!("[detection.air]\nstale_after = \"1h\"\n{}", heater.unit("heater"));
    let mut cluster = Cluster::on_loopback(3);
    // A busy machine then causes no reformation, which would pass for the clock's doing.
    cluster.set("ring.fail_after", "1s")[0]
        .join("shed", &units, RULES)
        .env("LD_PRELOAD", libfaketime())
        .env("FAKETIME_TIMESTAMP_FILE", &clock)
        .env("FAKETIME_NO_CACHE", "1")
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    cluster.start();
    let epoch = cluster[0].status().ring.epoch;

    // No reading has come yet.
    let mut expected = vec!["safe"];
    heater.expect(&expected);
    for (year, air, order) in [("1970", "5", "on"), ("2060", "15", "off"), ("1999", "4", "on")] {
        set_year(year);
        cluster[0].publish("clock set");
        let reading = cluster[0].detect("air", air).unwrap();
        expected.push(order);
        heater.expect(&expected);
        let logged = cluster[1].subscribe(&format!("$redy/# --from {reading}")).event().payload;
        assert!(logged.contains(&format!("{year}-01-02T")), "{logged}");
    }
    assert_eq!(cluster[0].status().ring.epoch, epoch);
}

#[test]
#[ignore = "needs mount namespaces; run scripts/system-tests"]
fn an_artifact_that_would_take_the_room_of_the_log_is_refused() {
    let disks = [(); 2].map(|()| SmallDisk::new(32 << 20));
    let mut cluster = Cluster::on_loopback(3);
    cluster[1..].iter_mut().zip(&disks).for_each(|(node, disk)| _ = node.store_in(disk.path()));
    cluster.start();
    cluster[0].put_artifact("large", &noise(40 << 20));
    cluster[1..].iter().for_each(|node| node.warns("kept free for the log"));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, noise(20 << 20)).unwrap();
    let put = cluster[1].run(&format!("artifact put here {}", file.path().display()));
    assert!(!put.says("kept free for the log").status.success());

    cluster[0].publish_bulk(10_000, "--qos all");
    cluster[0].put_artifact("small", &noise(1 << 20));
    assert!(cluster[2].artifact("small") == noise(1 << 20));
}
