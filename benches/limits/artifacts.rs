//! The cost of putting artifacts at one node, until another has them.

use std::time::Duration;

use redy::Client;

use crate::common::runtime;
use crate::cost::{Meter, cluster};
use crate::support::{Cluster, Node, noise, wait_until};

/// Two nodes that have compared their artifacts, and so take puts.
fn pair() -> Cluster {
    let mut cluster = cluster(2);
    cluster.voters(1).start();
    cluster[0].put_artifact("first", b"");
    cluster
}

fn put(node: &Node, count: usize, content: &[u8]) {
    let (runtime, client) = (runtime(), Client::unix(node.socket()));
    for number in 0..count {
        runtime.block_on(client.put_artifact(&format!("a{number}"), content, None)).unwrap();
    }
}

/// Asks for one at a time, since listing them all would itself cost more with each artifact.
fn await_all(node: &Node, count: usize) {
    let (runtime, client) = (runtime(), Client::unix(node.socket()));
    for name in (0..count).map(|number| format!("a{number}")) {
        wait_until("an artifact", || runtime.block_on(client.get_artifact(&name)).is_ok());
    }
}

fn spread(count: usize, content: &[u8]) -> Duration {
    let mut cluster = pair();
    let meter = Meter::start(&mut cluster);
    put(&cluster[0], count, content);
    await_all(&cluster[1], count);
    meter.read()
}

pub fn size(mebibytes: usize) -> Duration {
    spread(1, &noise(mebibytes << 20))
}

pub fn count(count: usize) -> Duration {
    spread(count, b"on")
}

pub fn backlog(count: usize) -> Duration {
    let mut cluster = pair();
    cluster[1].stop();
    put(&cluster[0], count, b"on");
    // The other cannot be metered before it runs, so this waits until it does.
    cluster[0].pause();
    cluster[1].start();
    let meter = Meter::start(&mut cluster);
    cluster[0].resume();
    await_all(&cluster[1], count);
    meter.read()
}
