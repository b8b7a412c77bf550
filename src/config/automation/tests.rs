use super::*;
use crate::config::tests::Site;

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
fn a_password_can_come_from_a_file_or_the_environment() {
    let site = Site::new();
    site.write("password", "\u{feff}open sesame\r\n");
    let file = "subsystem.name = 's'\nmqtt = { url = 'mqtt://b', username = 'u', password_file = 'password' }";
    let password =
        |site: &Site| site.load(file).unwrap().automation.unwrap().mqtt.unwrap().password;
    assert_eq!(password(&site), Some(Secret("open sesame".into())));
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
