//! Every key, with its default and its range.

use std::time::Duration;

use bytesize::{MIB, TIB};

use super::layers::Layers;
use super::locate::{SOCKET_NAME, state_directory};
use super::sections::*;
use super::values::{self, choice, duration, number, or_none, size};
use super::{Config, Error, Secrets, automation};
use crate::model::MAX_VOTERS;

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
/// 365.25 days, which is what humantime means by a year.
const YEAR: Duration = Duration::from_secs(31_557_600);

const REPLACE_AFTER: Duration = Duration::from_secs(5 * 60);

/// Reads each setting on its own. The result has no secrets yet.
pub fn config(from: &mut Layers) -> Result<Config, Error> {
    let node = node(from)?;
    let network = network(from)?;
    Ok(Config {
        ring: ring(from, &network)?,
        storage: storage(from)?,
        cyclon: cyclon(from)?,
        trickle: trickle(from)?,
        artifacts: artifacts(from)?,
        api: api(from, &node)?,
        metrics: metrics(from)?,
        log: log(from)?,
        automation: automation::read(from)?,
        node,
        network,
        secrets: Secrets::default(),
    })
}

fn node(from: &mut Layers) -> Result<Node, Error> {
    let system = rustix::system::uname();
    let data_dir = from.path("node.data_dir")?.or_else(|| state_directory(&from.environment));
    Ok(Node {
        name: from.get_or("node.name", &system.nodename().to_string_lossy(), values::name)?,
        data_dir: data_dir.ok_or_else(|| {
            from.invalid("node.data_dir", "there is no home directory; set it, or pass --data-dir")
        })?,
    })
}

fn network(from: &mut Layers) -> Result<Network, Error> {
    Ok(Network {
        cluster: from.get_or("network.cluster", "redy", values::name)?,
        interface: from.get_or("network.interface", "lo", str::parse)?,
        group: from.get_or("network.group", "239.255.74.73", values::group)?,
        port: from.get_or("network.port", "7473", number(1..=u16::MAX))?,
        unicast_port: from.get_or("network.unicast_port", "7474", number(0..=u16::MAX))?,
        ttl: from.get_or("network.ttl", "1", number(1..=u8::MAX))?,
        mtu: from.get_or("network.mtu", "1400", number(512..=65_000))?,
        multicast: from.get_or("network.multicast", "true", values::switch)?,
        seeds: from.list("network.seeds", |seed| seed.trim().parse())?,
        advertise: from.get_or("network.advertise", "", or_none(str::parse))?,
        key_file: from.path("network.key_file")?,
    })
}

fn ring(from: &mut Layers, network: &Network) -> Result<Ring, Error> {
    let roles = [("auto", Role::Auto), ("voter", Role::Voter), ("listener", Role::Listener)];
    let expect = from.get_or("ring.expect", "", or_none(number(1..=MAX_VOTERS)))?;
    let fail_after = from.get_or("ring.fail_after", "300ms", duration(10 * MILLISECOND..=HOUR))?;
    let silence = || duration(SECOND..=100 * YEAR);
    let forget_after = from.get("ring.forget_after", silence())?;
    let replace_after = from.get("ring.replace_after", silence())?;
    Ok(Ring {
        role: from.get_or("ring.role", "auto", choice(&roles))?,
        voters: from.get_or("ring.voters", "5", number(1..=MAX_VOTERS))?,
        expect: expect.or(network.interface.is_loopback().then_some(1)),
        fail_after,
        // Someone who has set only `forget_after` has chosen how long a voter keeps its place.
        replace_after: replace_after.or(forget_after).unwrap_or(REPLACE_AFTER.max(fail_after * 2)),
        forget_after: forget_after.unwrap_or(24 * HOUR),
    })
}

fn storage(from: &mut Layers) -> Result<Storage, Error> {
    Ok(Storage {
        retain: from.get_or("storage.retain", "1GiB", size(4 * MIB..=1024 * TIB))?,
        // The minimum has room for the largest message.
        outbox: from.get_or("storage.outbox", "16MiB", size(2 * MIB..=TIB))?,
        check_every: from.get_or("storage.check_every", "6h", duration(SECOND..=100 * YEAR))?,
    })
}

fn cyclon(from: &mut Layers) -> Result<Cyclon, Error> {
    Ok(Cyclon {
        view_size: from.get_or("cyclon.view_size", "20", number(2..=256))?,
        shuffle_length: from.get_or("cyclon.shuffle_length", "8", number(1..=256))?,
        period: from.get_or("cyclon.period", "10s", duration(50 * MILLISECOND..=HOUR))?,
    })
}

fn trickle(from: &mut Layers) -> Result<Trickle, Error> {
    Ok(Trickle {
        interval_min: from.get_or("trickle.interval_min", "100ms", duration(MILLISECOND..=HOUR))?,
        doublings: from.get_or("trickle.doublings", "10", number(0..=20))?,
        redundancy: from.get_or("trickle.redundancy", "1", number(0..=255))?,
    })
}

fn artifacts(from: &mut Layers) -> Result<Artifacts, Error> {
    Ok(Artifacts {
        max_size: from.get_or("artifacts.max_size", "4GiB", size(1..=TIB))?,
        trusted_keys: from
            .list("artifacts.trusted_keys", |key| values::minisign_key(key.trim()))?,
        on_update: from.command("artifacts.on_update")?,
    })
}

fn api(from: &mut Layers, node: &Node) -> Result<Api, Error> {
    Ok(Api {
        socket: from.path("api.socket")?.unwrap_or_else(|| node.data_dir.join(SOCKET_NAME)),
        listen: from.get_or("api.listen", "", or_none(values::listen))?,
        token_file: from.path("api.token_file")?,
    })
}

fn metrics(from: &mut Layers) -> Result<Metrics, Error> {
    let listen = from.get_or("metrics.listen", "127.0.0.1:9473", or_none(values::listen))?;
    Ok(Metrics { listen })
}

fn log(from: &mut Layers) -> Result<Log, Error> {
    let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
    Ok(Log {
        level: from.get_or("log.level", "info", values::log_filter)?,
        format: from.get_or("log.format", "text", choice(&formats))?,
    })
}
