//! `set-aside/`: files that the node no longer uses, but that an operator may want.
//!
//! The files of one incident share a prefix, such as `000003-damaged-log`.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use super::{Disk, File, journal};

pub const DIR: &str = "set-aside";

/// How many incidents of damage are kept.
const DAMAGED_KEPT: usize = 3;

fn incident(name: &str) -> Option<(u64, &str)> {
    let (number, rest) = name.split_once('-')?;
    Some((number.parse().ok()?, rest))
}

/// The prefix for a new incident, whose files stay until an operator deletes them.
pub fn prefix(disk: &impl Disk, reason: &str) -> io::Result<String> {
    let last = disk.list(DIR)?.iter().filter_map(|name| Some(incident(name)?.0)).max();
    Ok(format!("{:06}-{reason}", last.unwrap_or(0).saturating_add(1)))
}

/// The prefix for a new incident of damage to `what`. Deletes the oldest such incidents to make
/// room.
pub fn damage_prefix(disk: &impl Disk, what: &str) -> io::Result<String> {
    let reason = format!("damaged-{what}");
    let number =
        |name: &str| incident(name).filter(|(_, rest)| rest.starts_with(&reason)).unzip().0;
    let names = disk.list(DIR)?;
    let numbers: BTreeSet<_> = names.iter().filter_map(|name| number(name)).collect();
    let newest_to_go = numbers.into_iter().nth_back(DAMAGED_KEPT - 1);
    for name in &names {
        if number(name).is_some_and(|number| Some(number) <= newest_to_go) {
            disk.remove(&format!("{DIR}/{name}"))?;
        }
    }
    prefix(disk, &reason)
}

/// Moves files here, durably.
pub fn take(disk: &impl Disk, prefix: &str, paths: &[String]) -> io::Result<()> {
    if paths.is_empty() {
        return Ok(());
    }
    prepare(disk)?;
    for path in paths {
        disk.rename(path, &destination(prefix, path))?;
    }
    disk.sync_dir(DIR)
}

/// Copies a file here, unless the disk has no room for it: running matters more than evidence.
pub fn copy(disk: &impl Disk, prefix: &str, path: &str) -> io::Result<()> {
    let target = destination(prefix, path);
    let attempt = || {
        prepare(disk)?;
        let source = disk.open(path)?;
        journal::copy(&source, &disk.create(&target)?, 0..source.size()?)?;
        disk.sync_dir(DIR)
    };
    match attempt() {
        Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
            tracing::warn!(path, "no room to keep a copy of a damaged file");
            disk.remove(&target)
        }
        result => result,
    }
}

fn prepare(disk: &impl Disk) -> io::Result<()> {
    disk.create_dir(DIR)?;
    disk.sync_dir("")
}

fn destination(prefix: &str, path: &str) -> String {
    let name = path.rsplit_once('/').map_or(path, |(_, name)| name);
    format!("{DIR}/{prefix}-{name}")
}
