//! What it costs to give a large artifact to every node.

use std::env;
use std::time::Duration;

use bytesize::{ByteSize, MIB};
use rustix::fs::statvfs;

use crate::common::Table;
use crate::fleet::{self, NODES};
use crate::support::{Lab, noise};

const LARGE: u64 = 64 * MIB;
const HUGE: u64 = 10 * LARGE;
const MEMORY_TARGET: u64 = 64 * MIB;
const LOSS_PERCENT: u8 = 2;

struct Transfer {
    /// All that any host sent, headers included, over the artifact's size.
    copies: f64,
    peak_memory: u64,
    time: Duration,
}

pub fn check_disk_space() -> Result<(), String> {
    let directory = env::temp_dir();
    let place = directory.display();
    let disk = statvfs(&directory).map_err(|error| format!("cannot examine {place}: {error}"))?;
    // A copy at each node, the file that is put, and the one that is read back.
    let needed = ByteSize(HUGE * (u64::from(NODES) + 2));
    if disk.f_bavail * disk.f_frsize < needed.as_u64() {
        return Err(format!("`large` needs {needed} free in {place}; set TMPDIR to another disk"));
    }
    Ok(())
}

pub fn run(table: &mut Table) {
    let lab = Lab::new(NODES);
    lab.split_batches();
    let clean = transfer(&lab, LARGE);
    report_copies(table, "no loss", &clean, 1.3);

    lab.lose(LOSS_PERCENT);
    let lossy = transfer(&lab, LARGE);
    assert!(lab.hosts().skip(1).all(|host| lab.dropped(host) > 0), "a receiver lost nothing");
    report_copies(table, &format!("{LOSS_PERCENT}% loss at each"), &lossy, 2.5);
    report_memory(
        table,
        LARGE,
        if lossy.peak_memory > clean.peak_memory { &lossy } else { &clean },
    );

    // Whole batches spare the processors, and no packets are counted or dropped here.
    report_memory(table, HUGE, &transfer(&Lab::new(NODES), HUGE));
}

fn transfer(lab: &Lab, size: u64) -> Transfer {
    let content = noise(size.try_into().unwrap());
    let mut cluster = fleet::configure(lab);
    fleet::start(&mut cluster);
    let before = fleet::total(lab, |it| it.bytes_sent);
    let time = fleet::distribute(&cluster, "large", &content);
    let sent = fleet::total(lab, |it| it.bytes_sent) - before;
    assert!(cluster.last().unwrap().artifact("large") == content, "the content changed on its way");
    Transfer { copies: sent as f64 / size as f64, peak_memory: fleet::peak_memory(&cluster), time }
}

fn report_copies(table: &mut Table, condition: &str, transfer: &Transfer, target: f64) {
    table.row(
        &format!("Copies sent of {} MiB for {NODES} nodes, {condition}", LARGE / MIB),
        &format!("At most {target}"),
        &format!("{:.2}, in {:.1} s", transfer.copies, transfer.time.as_secs_f64()),
        transfer.copies <= target,
    );
}

fn report_memory(table: &mut Table, size: u64, transfer: &Transfer) {
    let (peak, time) = (ByteSize(transfer.peak_memory), transfer.time.as_secs_f64());
    table.row(
        &format!("Peak memory of any node, {} MiB for {NODES} nodes", size / MIB),
        &format!("Under {} MiB", MEMORY_TARGET / MIB),
        &format!("{peak}, in a transfer of {time:.1} s"),
        transfer.peak_memory < MEMORY_TARGET,
    );
}
