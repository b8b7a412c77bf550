//! Checks for settings that are valid alone, but conflict with one another.

use super::error::{Error, Origin};
use super::layers::Layers;
use super::{Config, Network};

/// The size of Linux's `sun_path`, less the final NUL.
const MAX_SOCKET_PATH: usize = 107;

/// Two settings that do not go together, and what to do about it.
struct Conflict([&'static str; 2], String);

/// Reports a conflict at the first of its keys that the user wrote.
pub fn check(config: &Config, layers: &Layers) -> Result<(), Error> {
    let checks = [network, reach, limits, api];
    checks.iter().try_for_each(|check| check(config)).map_err(|Conflict(keys, problem)| {
        let written = keys.into_iter().find(|key| *layers.origin(key) != Origin::Default);
        layers.invalid(written.unwrap_or(keys[0]), problem)
    })
}

fn network(config: &Config) -> Result<(), Conflict> {
    let Network { interface, group, port, unicast_port, .. } = &config.network;
    if port == unicast_port {
        let problem = format!("`port` and `unicast_port` are both {port}; change one of them");
        return Err(Conflict(["network.unicast_port", "network.port"], problem));
    }
    if interface.address().is_some_and(|address| address.is_ipv4() != group.is_ipv4()) {
        let example = if group.is_ipv4() { "ff15::7473" } else { "239.255.74.73" };
        let problem = format!(
            "the interface {interface} and the group {group} are of different IP versions; set \
             `network.group` to one such as {example}"
        );
        return Err(Conflict(["network.group", "network.interface"], problem));
    }
    Ok(())
}

/// On loopback, every address must be local. On any other interface, a cluster key is required.
fn reach(config: &Config) -> Result<(), Conflict> {
    let Network { interface, seeds, advertise, key_file, .. } = &config.network;
    if !interface.is_loopback() {
        if key_file.is_some() {
            return Ok(());
        }
        let problem = format!(
            "{interface} is not loopback, so a cluster key is required; make one with \
             `redy keygen --out FILE`, copy it to every node, and set `network.key_file`"
        );
        return Err(Conflict(["network.interface", "network.key_file"], problem));
    }
    let seeds = seeds.iter().map(|seed| ("network.seeds", seed));
    let mut hosts = seeds.chain(advertise.iter().map(|host| ("network.advertise", host)));
    let Some((key, host)) = hosts.find(|(_, host)| !host.is_loopback()) else { return Ok(()) };
    let problem = format!(
        "{host} is not on loopback, and nothing leaves the host while the interface is \
         {interface}; set `network.interface`"
    );
    Err(Conflict([key, "network.interface"], problem))
}

fn limits(Config { ring, cyclon, .. }: &Config) -> Result<(), Conflict> {
    let expect = ring.expect.unwrap_or_default();
    if expect > ring.voters {
        let problem = format!(
            "`expect` is {expect}, but `voters` allows only {}; lower one or raise the other",
            ring.voters
        );
        return Err(Conflict(["ring.expect", "ring.voters"], problem));
    }
    if ring.forget_after <= ring.fail_after {
        let problem = "a voter would be forgotten before it is missed; make `forget_after` longer \
                       than `fail_after`";
        return Err(Conflict(["ring.forget_after", "ring.fail_after"], problem.to_owned()));
    }
    if ring.replace_after <= ring.fail_after {
        let problem = "a voter would be replaced before it is missed; make `replace_after` longer \
                       than `fail_after`";
        return Err(Conflict(["ring.replace_after", "ring.fail_after"], problem.to_owned()));
    }
    if cyclon.shuffle_length > cyclon.view_size {
        let problem = format!(
            "`shuffle_length` is {}, but `view_size` is only {}; lower one or raise the other",
            cyclon.shuffle_length, cyclon.view_size
        );
        return Err(Conflict(["cyclon.shuffle_length", "cyclon.view_size"], problem));
    }
    Ok(())
}

fn api(Config { api, metrics, .. }: &Config) -> Result<(), Conflict> {
    let length = api.socket.as_os_str().len();
    if length > MAX_SOCKET_PATH {
        let problem = format!(
            "the socket's path {} is {length} bytes long; set `api.socket` to one of at most \
             {MAX_SOCKET_PATH}",
            api.socket.display()
        );
        return Err(Conflict(["api.socket", "node.data_dir"], problem));
    }
    let Some(listen) = api.listen else { return Ok(()) };
    if api.token_file.is_none() {
        let problem = "the API on TCP always needs a token; set `api.token_file`";
        return Err(Conflict(["api.listen", "api.token_file"], problem.to_owned()));
    }
    if metrics.listen == Some(listen) && listen.port() != 0 {
        let problem = format!("the API and the metrics both listen on {listen}; change one port");
        return Err(Conflict(["api.listen", "metrics.listen"], problem));
    }
    Ok(())
}
