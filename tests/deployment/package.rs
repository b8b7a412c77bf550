//! The Debian package, installed by dpkg in a container that has no network.

use std::process::Command;

use crate::project::Container;
use crate::support::Process;
use crate::{docker, prepared};

struct Machine(Container);

impl Drop for Machine {
    fn drop(&mut self) {
        Process::spawn(Command::new("docker").args(["rm", "--force", &self.0.0])).finish();
    }
}

#[test]
#[ignore = "needs Docker; run scripts/deployment-tests"]
fn the_deb_installs_runs_the_demo_and_keeps_the_data_when_purged() {
    let deb = format!("--volume={}:/redy.deb:ro", prepared("DEB"));
    let image = "redy-stand-in/debian";
    let id = docker(&["run", "--detach", "--network=none", &deb, image, "sleep", "900"]);
    let Machine(machine) = &Machine(Container(id.text().trim().to_owned()));
    machine.run("dpkg --install /redy.deb");

    let verified = machine.run("systemd-analyze verify --man=no redy.service");
    assert_eq!(verified.stderr, "");
    machine.run("systemd-analyze security --offline=yes --threshold=20 redy.service");
    machine.run("zcat /usr/share/man/man1/redy.1.gz /usr/share/man/man1/redy-publish.1.gz");
    machine.run("bash -c '. /usr/share/bash-completion/completions/redy && complete -p redy'");

    let as_redy = "setpriv --reuid=redy --regid=redy --init-groups";
    machine.start(&format!("{as_redy} redy check")).finish().exits(2).says("cluster.key");
    machine.run("redy keygen --out /etc/redy/cluster.key && chown redy /etc/redy/cluster.key");
    machine.run(&format!("{as_redy} redy check"));
    let demo = machine.run(&format!("{as_redy} redy demo"));
    assert!(demo.text().contains("in the same order on all three"));

    machine.run("mkdir /var/lib/redy && touch /var/lib/redy/outbox && dpkg --purge redy");
    let left = machine.run("find /etc/redy /var/lib/redy /usr/bin/redy -type f || true");
    assert_eq!(left.text(), "/etc/redy/cluster.key\n/var/lib/redy/outbox\n");
}
