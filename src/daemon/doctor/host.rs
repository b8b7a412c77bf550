//! What this host gives the daemon: socket buffers, a disk, and a private key file.

use std::io::{self, Write as _};
use std::os::unix::fs::MetadataExt as _;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::volatile;
use crate::api::Finding;
use crate::config::Config;
use crate::daemon::network::{BUFFER, Sockets};

/// The disk is judged by the median of this many syncs, or of fewer if the time runs out.
const SYNCS: usize = 7;
const SYNC_TIME: Duration = Duration::from_secs(3);
/// A good SD card takes a fifth of this.
const SLOW_SYNC: Duration = Duration::from_millis(50);

pub fn buffers(sockets: Option<&Sockets>) -> Finding {
    let Some(sockets) = sockets else {
        let fix = "see the warnings of `redy status`, and check `network.interface`";
        return Finding::problem("buffers", "there are no sockets", fix);
    };
    let (size, drops) = (sockets.buffer_size().unwrap_or(0), sockets.kernel_drops().unwrap_or(0));
    let found = format!("{} a socket, found full {drops} times", ByteSize(size as u64));
    let fix = format!(
        "set net.core.rmem_max and net.core.wmem_max to {BUFFER} with sysctl, and restart the daemon"
    );
    match (size < BUFFER, drops) {
        (false, _) => Finding::ok("buffers", found),
        (true, 0) => Finding::advice("buffers", found, fix),
        (true, _) => Finding::problem("buffers", found, fix),
    }
}

#[derive(Clone)]
pub struct Files {
    data_dir: PathBuf,
    key_file: Option<PathBuf>,
    retain: u64,
    fail_after: Duration,
}

impl Files {
    pub fn new(Config { node, network, storage, ring, .. }: &Config) -> Self {
        Self {
            data_dir: node.data_dir.clone(),
            key_file: network.key_file.clone(),
            retain: storage.retain,
            fail_after: ring.fail_after,
        }
    }

    /// Blocks, because it times real writes to the disk.
    pub fn examine(&self) -> Vec<Finding> {
        let sync = match self.sync_time() {
            Ok(took) => self.judge_sync(took),
            Err(error) => Finding::problem(
                "sync",
                format!("cannot write to {}: {error}", self.data_dir.display()),
                "free some space, or check the disk",
            ),
        };
        let medium = volatile::examine(&self.data_dir);
        [Some(sync), self.space(), medium, self.exposed_key()].into_iter().flatten().collect()
    }

    fn sync_time(&self) -> io::Result<Duration> {
        let (mut file, began) = (tempfile::tempfile_in(&self.data_dir)?, Instant::now());
        let mut times = Vec::new();
        while times.len() < SYNCS && (times.is_empty() || began.elapsed() < SYNC_TIME) {
            let started = Instant::now();
            file.write_all(&[1; 4096])?;
            file.sync_data()?;
            times.push(started.elapsed());
        }
        times.sort_unstable();
        Ok(times[times.len() / 2])
    }

    fn judge_sync(&self, took: Duration) -> Finding {
        let found = format!("a write takes {took:.1?} to reach the disk");
        let fix = "put `node.data_dir` on a faster disk, or set `ring.role = \"listener\"` here";
        match took {
            _ if took > self.fail_after.max(SLOW_SYNC) => Finding::problem("sync", found, fix),
            _ if took > SLOW_SYNC => Finding::advice("sync", found, fix),
            _ => Finding::ok("sync", found),
        }
    }

    fn space(&self) -> Option<Finding> {
        let disk = rustix::fs::statvfs(&self.data_dir).ok()?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let found =
            format!("{} free, for a log of up to {}", ByteSize(free), ByteSize(self.retain));
        Some(if free < self.retain {
            Finding::advice("space", found, "free some space, or lower `storage.retain`")
        } else {
            Finding::ok("space", found)
        })
    }

    fn exposed_key(&self) -> Option<Finding> {
        let path = self.key_file.as_ref()?;
        let found = format!("every user of this host may read {}", path.display());
        let fix = "run `chmod o-rwx` on it";
        (path.metadata().ok()?.mode() & 0o004 != 0).then(|| Finding::advice("key", found, fix))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Severity;

    #[test]
    fn a_sync_is_a_problem_once_it_outlasts_the_rings_patience() {
        let fail_after = Duration::from_millis(300);
        let files = Files { data_dir: PathBuf::new(), key_file: None, retain: 0, fail_after };
        let results = [5, 100, 5000].map(|it| files.judge_sync(Duration::from_millis(it)).result);
        assert_eq!(results, [Severity::Ok, Severity::Advice, Severity::Problem]);
    }
}
