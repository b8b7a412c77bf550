use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::UNIX_EPOCH;

use tempfile::TempDir;

use super::*;
use crate::storage::log::MANIFEST;

#[test]
fn a_directory_serves_one_daemon_at_a_time() {
    let dir = tempfile::tempdir().unwrap();
    let first = RealDisk::lock(dir.path()).unwrap();
    assert!(matches!(RealDisk::lock(dir.path()), Err(LockError::InUse(_))));
    drop(first);
}

#[test]
fn what_it_makes_is_private() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().join("state/redy");
    let disk = RealDisk::lock(&root).unwrap();
    disk.create_dir("a").unwrap();
    disk.replace("a/b", b"secret").unwrap();
    assert_eq!(disk.list("a").unwrap(), ["b"]);
    assert_eq!(disk.read("a/b").unwrap().unwrap(), b"secret");
    for path in ["", "a", "a/b"] {
        let mode = fs::metadata(root.join(path)).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path:?}");
    }
}

#[test]
fn a_read_is_not_recorded_on_the_disk() {
    let dir = tempfile::tempdir().unwrap();
    let disk = RealDisk::lock(dir.path()).unwrap();
    disk.replace("file", b"content").unwrap();
    let file = fs::File::open(dir.path().join("file")).unwrap();
    file.set_times(fs::FileTimes::new().set_accessed(UNIX_EPOCH)).unwrap();
    disk.read("file").unwrap();
    assert_eq!(file.metadata().unwrap().accessed().unwrap(), UNIX_EPOCH);
}

/// Runs `script` beside the directory `data` while that is in use, and a `backup` of it. Returns
/// the disk, and a file of it that was open all along.
fn meddle(script: &str) -> (TempDir, RealDisk, RealFile) {
    let parent = tempfile::tempdir().unwrap();
    let run = |script| {
        let status = Command::new("sh").args(["-ec", script]).current_dir(&parent).status();
        assert!(status.unwrap().success(), "{script}");
    };
    let disk = RealDisk::lock(&parent.path().join("data")).unwrap();
    disk.create_dir("log").unwrap();
    disk.replace(MANIFEST, b"old").unwrap();
    disk.replace("peers", b"").unwrap();
    let tail = disk.create("log/tail").unwrap();
    run("cp -a data backup; touch -d yesterday backup/log/manifest");
    disk.replace(MANIFEST, b"new").unwrap();
    run(script);
    (parent, disk, tail)
}

#[test]
fn nothing_is_synced_or_changed_once_someone_else_has_changed_the_directory() {
    for script in [
        "mv data moved",
        "mv data moved; ln -s backup data",
        "rm -r data",
        "rm -r data; mv backup data",
        "rm -r data/*",
        "rm data/log/tail",
        "mv data/log data/moved",
        "cp -a backup/. data",
        "tar -C backup -c . | tar -C data -x",
    ] {
        let (parent, disk, tail) = meddle(script);
        let manifest = || fs::read(parent.path().join("data").join(MANIFEST)).ok();
        let before = manifest();
        assert!(tail.sync().is_err(), "{script}");
        assert!(tail.write_at(0, b"x").is_err() && tail.set_size(0).is_err(), "{script}");
        assert!(disk.replace(MANIFEST, b"newer").is_err(), "{script}");
        assert!(disk.remove(MANIFEST).is_err(), "{script}");
        assert!(disk.changed().is_some(), "{script}");
        assert_eq!(manifest(), before, "{script}");
    }
}

#[test]
fn housekeeping_is_not_taken_for_a_change() {
    for script in [
        "chmod -R g+r data",
        "cp -al data linked",
        "rm data/peers; touch data/notes",
        "mv data moved; ln -s moved data",
    ] {
        let (_parent, disk, tail) = meddle(script);
        tail.sync().unwrap();
        disk.replace(MANIFEST, b"newer").unwrap();
        assert!(disk.changed().is_none(), "{script}");
    }
}
