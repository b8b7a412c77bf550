//! What a package needs of the binary: notifications for systemd, manual pages and completions.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Cluster, PATIENCE, Process, redy};

#[test]
fn systemd_hears_of_readiness_the_quorum_life_and_the_end() {
    let cluster = Cluster::on_loopback(1);
    let path = cluster[0].data_dir().with_extension("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut datagram = [0; 256];
        let length = systemd.recv(&mut datagram).unwrap();
        String::from_utf8_lossy(&datagram[..length]).trim().to_owned()
    };
    let hears = |state: &str| assert!((0..1000).any(|_| next() == state), "no {state}");

    // As systemd does, this tells the process its own id.
    let run = cluster[0].run_command();
    let mut command = Command::new("sh");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"]);
    command.arg(run.get_program()).args(run.get_args());
    let mut daemon =
        Process::spawn(command.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "600000"));

    assert_eq!(next(), "READY=1");
    cluster[0].status();
    hears("STATUS=quorum");
    (0..3).for_each(|_| hears("WATCHDOG=1"));
    daemon.signal(Signal::TERM);
    hears("STOPPING=1");
    daemon.finish().exits(0);
}

#[test]
fn every_command_has_a_page_and_is_completed() {
    let pages = tempfile::tempdir().unwrap();
    Process::spawn(redy().arg("man").arg(pages.path())).finish().exits(0);
    let page = fs::read_to_string(pages.path().join("redy-artifact-put.1")).unwrap();
    assert!(page.contains("\\-\\-sign"), "{page}");

    let mut script = Process::spawn(redy().args(["completions", "bash"])).finish().exits(0).stdout;
    script.extend(b"COMP_WORDS=(redy ring re); COMP_CWORD=2; _redy redy re ring; echo $COMPREPLY");
    let completed = Process::with_input(&mut Command::new("bash"), script).finish().exits(0);
    assert_eq!(completed.text(), "recover\n");
}
