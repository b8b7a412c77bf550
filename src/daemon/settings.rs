//! From the configuration to each layer's settings.

use std::time::Duration;

use super::automation::rules;
use super::{Error, network};
use crate::config::automation::Detection;
use crate::config::{Config, Role};
use crate::governance;
use crate::protocol::{artifacts, cyclon, rmp, trickle};
use crate::{node, storage, wire};

/// Keeps the check of a huge log from taking all of the disk's time.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// Leaves out `network.advertise`, which may have to be resolved.
pub fn node(config: &Config) -> Result<node::Settings, Error> {
    let Config { network, cyclon, trickle, artifacts, .. } = config;
    let trusted = |key: &String| key.parse().expect("the keys were validated");
    Ok(node::Settings {
        link: wire::Settings {
            cluster: network.cluster.clone(),
            keys: keys(config),
            mtu: network.mtu,
            multicast: network.multicast,
            advertise: None,
        },
        cyclon: cyclon::Settings {
            view_size: cyclon.view_size,
            shuffle_length: cyclon.shuffle_length,
            period: cyclon.period,
            multicast: network.multicast,
        },
        trickle: trickle::Settings {
            interval_min: trickle.interval_min,
            doublings: trickle.doublings,
            redundancy: trickle.redundancy,
        },
        artifacts: artifacts::Policy {
            cluster: network.cluster.clone(),
            max_size: artifacts.max_size,
            trusted_keys: artifacts.trusted_keys.iter().map(trusted).collect(),
        },
        rmp: ring(config),
        governance: governance(config)?,
        scrub_pause: (config.storage.check_every / log(config).scrub_steps()).max(SHORTEST_PAUSE),
    })
}

pub fn keys(config: &Config) -> Vec<wire::Key> {
    config.secrets.keys.iter().copied().map(wire::Key::new).collect()
}

/// Reads the rules file too.
pub fn governance(config: &Config) -> Result<Option<governance::Settings>, Error> {
    let Some(automation) = &config.automation else { return Ok(None) };
    let detector = |(name, detection): (&String, &Detection)| {
        let Detection { source, pointer, scale, min_change, stale_after } = detection.clone();
        let sourced = source.is_some();
        (name.clone(), governance::Detector { sourced, pointer, scale, min_change, stale_after })
    };
    let mut settings = governance::Settings {
        subsystem: automation.subsystem.name.clone(),
        node: config.node.name.clone(),
        detections: automation.detection.iter().map(detector).collect(),
        actions: automation.action.keys().cloned().collect(),
        rules: None,
        fail_after: config.ring.fail_after,
        forget_after: config.ring.forget_after,
    };
    if let Some(path) = &automation.subsystem.rules {
        settings.rules = Some(rules::from_file(path, &settings.units())?);
    }
    Ok(Some(settings))
}

fn ring(Config { node, ring, storage, .. }: &Config) -> rmp::Settings {
    let in_memory = |bytes| usize::try_from(bytes).unwrap_or(usize::MAX);
    let defaults = rmp::Limits::default();
    rmp::Settings {
        name: node.name.as_str().into(),
        role: match ring.role {
            Role::Auto => rmp::Role::Auto,
            Role::Voter => rmp::Role::Voter,
            Role::Listener => rmp::Role::Listener,
        },
        voters: ring.voters,
        expect: ring.expect,
        fail_after: ring.fail_after,
        replace_after: ring.replace_after,
        forget_after: ring.forget_after,
        feature_level: rmp::FeatureLevel::LATEST,
        limits: rmp::Limits {
            // Only what is settled can be deleted, so the rest must leave the log room to turn over.
            unsettled: defaults.unsettled.min(in_memory(storage.retain / 3)),
            outbox: in_memory(storage.outbox),
            ..defaults
        },
    }
}

pub fn log(config: &Config) -> storage::Settings {
    storage::Settings { retain: config.storage.retain }
}

pub fn network(Config { network, .. }: &Config) -> network::Settings {
    network::Settings {
        interface: network.interface.to_string(),
        group: network.group,
        port: network.port,
        unicast_port: network.unicast_port,
        ttl: network.ttl,
        multicast: network.multicast,
    }
}
