use std::collections::BTreeSet;

use super::*;
use crate::config::tests::{Site, documented_keys, encodings};

const EVERYTHING: &str = r#"
    subsystem = { name = "green-house", rules = "rules.toml" }
    mqtt = { url = "mqtts://me:p%40ss@[::1]", ca_file = "ca.pem" }

    [detection.Air_1]
    mqtt = "air/+"
    pointer = "/celsius"
    scale = 10
    min_change = 0.2
    stale_after = "1min"
    [detection.soil]
    file = "soil"
    [detection.wind]
    exec = ["anemometer", "-q"]
    every = "1s"
    timeout = "2s"
    [detection.door]

    [action]
    fan = { exec = ["./fan"], timeout = "1s" }
    lamp = { mqtt = "lamp/set", retain = true }
    pump = { file = "/sys/pump" }
    vent = { http = "https://vent.example:8443/a?b=c", token_file = "api.token" }
"#;

#[test]
fn every_kind_of_unit_is_read_and_printed_without_its_secrets() {
    let site = Site::new().with("REDY_DETECTION__SOIL__MIN_CHANGE", "1.5");
    let config = site.load(EVERYTHING).unwrap();
    let mut automation = config.automation.clone().unwrap();
    let mqtt = automation.mqtt.as_mut().unwrap();
    assert_eq!((&*mqtt.url.host, mqtt.url.port, mqtt.url.tls), ("::1", 8883, true));
    assert_eq!(mqtt.password.take(), Some(Secret("p@ss".into())));
    (mqtt.url.username, mqtt.url.password) = (None, None);
    let detection = &automation.detection;
    assert_eq!((detection["Air_1"].scale, detection["soil"].min_change), (Some(10.0), Some(1.5)));
    assert_eq!(detection["door"].source, None);
    let exec = vec![site.path("fan").display().to_string()];
    assert_eq!(automation.action["fan"].target, Target::Exec { exec });

    let printed = toml::to_string(&config).unwrap();
    assert!(
        !printed.contains("p@ss") && !printed.contains("p%40ss") && !printed.contains("sesame")
    );
    assert_eq!(site.load(printed).unwrap().automation, Some(automation));
}

#[test]
fn every_documented_key_can_be_set_from_the_environment() {
    const FILE: &str = r#"
        subsystem.name = "s"
        subsystem.rules = "/rules.toml"
        mqtt.url = "mqtts://broker"
        mqtt.username = "me"
        mqtt.password = "007"
        mqtt.password_file = "DIR/api.token"
        mqtt.ca_file = "/ca.pem"
        mqtt.cert_file = "/cert.pem"
        mqtt.key_file = "/key.pem"
        detection.a.mqtt = "air/+"
        detection.a.pointer = "/celsius"
        detection.a.scale = 0.001
        detection.a.min_change = 2
        detection.a.stale_after = "1min"
        detection.b.file = "/soil"
        detection.b.every = "1s"
        detection.b.timeout = "2s"
        detection.c.exec = ["anemometer", "-q"]
        action.a.exec = ["fan", "-q"]
        action.a.timeout = "1s"
        action.b.mqtt = "lamp/set"
        action.b.retain = true
        action.c.file = "/pump"
        action.d.http = "https://vent.example/a"
        action.d.token_file = "DIR/api.token"
        action.d.ca_file = "/ca.pem"
        action.d.cert_file = "/cert.pem"
        action.d.key_file = "/key.pem"
    "#;
    let mut site = Site::new();
    let file = FILE.replace("DIR/", site.path("").to_str().unwrap());
    let expected = site.load(&file).unwrap();
    let mut keys = BTreeSet::new();
    for (key, value) in file.lines().filter_map(|line| line.trim().split_once(" = ")) {
        site = site.with_setting(key, &value.parse().unwrap());
        keys.insert(match key.split('.').collect::<Vec<_>>()[..] {
            [section, _, key] => format!("{section}.NAME.{key}"),
            _ => key.to_owned(),
        });
    }
    assert_eq!(site.load("").unwrap(), expected);
    assert_eq!(keys, documented_keys(include_str!("../../../docs/automation.md")));
}

#[test]
fn a_variable_finds_a_unit_however_the_file_spells_it() {
    let site = Site::new()
        .with("REDY_DETECTION__AIR_1__SCALE", "2")
        .with("REDY_DETECTION__AIR_1__MIN_CHANGE", "")
        .with("REDY_ACTION__ROOF_FAN__TIMEOUT", "3s");
    let file = EVERYTHING.replace("fan = ", "roof-fan = ");
    let Automation { detection, action, .. } = site.load(&file).unwrap().automation.unwrap();
    assert_eq!((detection.len(), action.len()), (4, 4));
    assert_eq!((detection["Air_1"].scale, detection["Air_1"].min_change), (Some(2.0), None));
    assert_eq!(action["roof-fan"].timeout, Duration::from_secs(3));
    site.refuses(
        file + "[detection.AIR_1]",
        "the variable REDY_DETECTION__AIR_1__MIN_CHANGE: it could be for `detection.AIR_1` or for",
    );
}

#[test]
fn a_node_has_256_units_of_a_kind() {
    let file = |count| {
        let units = (0..count).map(|number| format!("[detection.u{number:03}]\n"));
        format!("subsystem.name = 's'\n{}", String::from_iter(units))
    };
    assert_eq!(Site::new().load(file(256)).unwrap().automation.unwrap().detection.len(), 256);
    Site::new().refuses(file(257), "redy.toml, line 258: `detection.u256`: there are over 256");
}

#[test]
fn a_password_can_come_from_a_file_or_the_environment() {
    let site = Site::new();
    let file = "subsystem.name = 's'\nmqtt = { url = 'mqtt://b', username = 'u', password_file = 'password' }";
    let password =
        |site: &Site| site.load(file).unwrap().automation.unwrap().mqtt.unwrap().password;
    for content in encodings("sésame, ouvre-toi\n") {
        site.write("password", content);
        assert_eq!(password(&site), Some(Secret("sésame, ouvre-toi".into())));
    }
    assert_eq!(password(&site.with("REDY_MQTT__PASSWORD", "007")), Some(Secret("007".into())));
}

#[test]
fn mistakes_name_the_line_and_the_fix() {
    let site = Site::new();
    site.refuses("[detection.air]", "the defaults: `subsystem.name`: rules and units belong to");
    site.refuses(
        "[subsystem]\nnmae = 's'\nrules = 'r'",
        "redy.toml, line 2: `subsystem.nmae` is not a setting",
    );
    for (units, expected) in [
        ("[detection.air-1]", "redy.toml, line 2: `detection.air-1`: a rule could not refer to"),
        ("[detection.in]", "redy.toml, line 2: `detection.in`: \"in\" has a meaning of its own"),
        (
            "[detection.air]\nfiel = 'a'",
            "redy.toml, line 3: `detection.air.fiel` is not a setting; the nearest is `detection.air.file`",
        ),
        (
            "[detection.air]\nfile = 'a'\nmqtt = 'b'",
            "redy.toml, line 3: `detection.air`: it has two sources",
        ),
        (
            "[detection.air]\nevery = '1s'",
            "redy.toml, line 3: `detection.air`: `every` is for a `file`",
        ),
        ("[detection.air]\nmqtt = 'a'", "the defaults: `mqtt.url`: a unit uses MQTT"),
        (
            "[detection.air]\npointer = 'c'",
            "redy.toml, line 3: `detection.air.pointer`: a JSON pointer starts",
        ),
        (
            "[detection.air]\nfile = 'a'\nstale_after = '5s'",
            "redy.toml, line 3: `detection.air`: it would go stale",
        ),
        ("[action.fan]", "redy.toml, line 2: `action.fan`: give it exactly one of"),
        (
            "[action.fan]\nexce = ['a']",
            "redy.toml, line 3: `action.fan.exce` is not a setting; the nearest is `action.fan.exec`",
        ),
        ("[action.fan]\nexec = 'fan on'", "redy.toml, line 3: `action.fan.exec`: this is a list"),
        (
            "[action.fan]\nmqtt = 'a/#'",
            "redy.toml, line 3: `action.fan.mqtt`: the topic \"a/#\" has a wildcard",
        ),
        (
            "[action.fan]\nhttp = 'fan:80'",
            "redy.toml, line 3: `action.fan.http`: this is not a URL",
        ),
        ("[mqtt]\nurl = 'mqtt://b:99999'", "redy.toml, line 3: `mqtt.url`: this is not a URL"),
        (
            "[mqtt]\nurl = 'mqtt://b'\nca_file = 'c'",
            "redy.toml, line 3: `mqtt`: certificates are only for TLS",
        ),
    ] {
        site.refuses(format!("subsystem.name = 's'\n{units}"), expected);
    }
}
