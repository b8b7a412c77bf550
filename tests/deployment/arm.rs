//! The arm64 build, on Debian's arm64 kernel in QEMU, as a voter beside this machine's build.

use std::fs;
use std::path::Path;
use std::process::Command;

use redy::Status;

use crate::support::{
    Cluster, Lab, Output, Process, binary, messages, noise, wait_for, wait_within,
};
use crate::{BUILD_PATIENCE, prepared};

/// The host of the lab whose place the guest takes.
const GUEST: usize = 2;
const TOKEN: &str = "a-token-that-only-this-lab-sees";
/// An emulated processor is slow.
const FAIL_AFTER: &str = "3s";

struct Guest<'a> {
    lab: &'a Lab,
    token_file: String,
    qemu: Process,
}

impl<'a> Guest<'a> {
    /// Boots it with the key in `site`, and the addresses that the lab gave its host.
    fn boot(lab: &'a Lab, site: &Path) -> Self {
        let settings = format!(
            "node = {{ name = 'arm', data_dir = '/data' }}\n\
             network = {{ interface = 'eth0', key_file = 'cluster.key' }}\n\
             ring = {{ expect = 3, voters = 3, fail_after = '{FAIL_AFTER}' }}\n\
             api = {{ listen = '0.0.0.0:7475', token_file = 'token' }}\n"
        );
        fs::write(site.join("redy.toml"), settings).unwrap();
        fs::write(site.join("token"), TOKEN).unwrap();
        // The kernel unpacks archives that follow one another.
        let directory = prepared("ARM_GUEST");
        let pack = "cat \"$0/initramfs\" >initramfs && \
                    ls redy.toml token cluster.key | cpio -o -H newc >>initramfs";
        let mut shell = Command::new("sh");
        Process::spawn(shell.current_dir(site).args(["-c", pack, &directory])).finish().exits(0);

        let mac = lab.hand_over_to_tap(GUEST);
        let mut qemu = lab.command(GUEST, "qemu-system-aarch64");
        qemu.args("-M virt -cpu cortex-a72 -m 512 -nographic -no-reboot -nic none".split(' '));
        qemu.args(["-netdev", "tap,id=lab,ifname=tap0,script=no,downscript=no"]);
        qemu.args(["-device", &format!("virtio-net-device,netdev=lab,mac={mac}")]);
        qemu.args(["-kernel", &format!("{directory}/kernel"), "-initrd"])
            .arg(site.join("initramfs"));
        qemu.args(["-append", &format!("quiet panic=-1 ADDRESS={}/24", lab.address(GUEST))]);
        let token_file = site.join("token").to_str().unwrap().to_owned();
        Self { lab, token_file, qemu: Process::spawn(&mut qemu) }
    }

    /// Runs a client on the first host, against the guest's API.
    fn run(&self, arguments: &str, input: &[u8]) -> Output {
        let url = format!("http://{}:7475", self.lab.address(GUEST));
        let mut client = self.lab.command(0, &binary());
        client.args(["--url", &url, "--token-file", &self.token_file]).args(arguments.split(' '));
        Process::with_input(&mut client, input).finish()
    }

    #[track_caller]
    fn await_members(&mut self, count: usize) {
        wait_within(BUILD_PATIENCE, &format!("a ring of {count} at the guest"), || {
            assert!(self.qemu.is_running(), "the guest has stopped: {}", self.qemu.stderr());
            let status: Status =
                serde_json::from_slice(&self.run("status --json", b"").stdout).ok()?;
            (status.ring.quorum && status.ring.members.len() == count).then_some(())
        });
    }
}

impl Drop for Guest<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- console ----\n{}", String::from_utf8_lossy(&self.qemu.stdout()));
        }
    }
}

#[test]
#[ignore = "needs QEMU and network namespaces; run scripts/deployment-tests"]
fn an_arm_voter_makes_the_majority_and_has_the_same_log() {
    let lab = Lab::new(3);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.set("ring.fail_after", FAIL_AFTER);
    let mut guest = Guest::boot(&lab, cluster[GUEST].data_dir().parent().unwrap());
    cluster[0].start();
    cluster[1].start();
    guest.await_members(3);

    let firmware = noise(300_000);
    cluster[0].put_artifact("firmware", &firmware);
    let copy = wait_for("the artifact at the guest", || {
        Some(guest.run("artifact get firmware", b"")).filter(|output| output.status.success())
    });
    assert!(copy.stdout == firmware, "the guest's copy differs");

    // From here on, nothing commits without the guest's vote.
    cluster[1].kill();
    guest.await_members(2);
    let lines: String =
        (0..200).map(|line| format!("{line} {}\n", "x".repeat(10 * line))).collect();
    let publish = "publish both --lines --timeout 50s";
    let ours = cluster[0].feed(publish, &lines);
    guest.run(publish, lines.as_bytes()).exits(0);
    ours.finish().exits(0);

    let read = "subscribe --json --from start --count 400";
    assert_eq!(guest.run(read, b"").exits(0).text(), cluster[0].run(read).exits(0).text());
    let log = cluster[0].log(cluster[0].publish("end now"));
    for sender in ["arm", "n0"] {
        let sent = messages(&log).filter(|it| it.sender == sender && it.topic == "both");
        assert!(sent.map(|it| &*it.payload).eq(lines.lines()), "{sender}'s lines differ");
    }
}
