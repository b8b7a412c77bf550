//! Detection and action units of every kind but MQTT, and readings that are wrong.

use std::fs;
use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::{COOLING, Process, Recorder, wait_for, wait_until};
use crate::{AIR, shed};

#[test]
fn the_trail_leads_from_a_reading_to_its_decision_and_its_action() {
    let fan = Recorder::new();
    let cluster = shed(2, 1, &(fan.unit("fan") + AIR), COOLING);
    let reading = cluster[0].detect("air", "31.5").unwrap();
    let order = fan.wait(1).remove(0);

    let mut trail = cluster[1].subscribe(&format!("$redy/# --from {reading}"));
    let [read, decided, acted] = ["reading/air", "decision/cooling", "action/fan"].map(|topic| {
        let event = trail.event();
        assert_eq!((event.topic, &*event.sender), (format!("$redy/shed/{topic}"), "n0"));
        (event.seq, serde_json::from_str::<Value>(&event.payload).unwrap())
    });
    let id = &decided.1["id"];
    assert_eq!(
        order,
        json!({"id": id, "seq": decided.0, "rule": "cooling", "value": "on", "inputs": {"air": 31.5}})
    );
    assert_eq!((&read.1["value"], &read.1["id"]), (&json!(31.5), &decided.1["reading"]));
    assert_eq!(
        (&acted.1["id"], &acted.1["decision"], &acted.1["outcome"]),
        (id, &json!(decided.0), &json!("done"))
    );

    assert_eq!(crate::payloads(&cluster.common_log()), [""; 0], "# does not match the trail");
    cluster[0].run("publish $redy/shed/reading/air 1").exits(2).says("the daemon's own");
    let status = cluster[0].run("status").exits(0);
    for line in ["shed, principal n0, no replica", "air  31.5", "cooling  active", "fan  ready"] {
        assert!(status.text().contains(line), "{}", status.text());
    }
}

#[test]
fn files_and_programs_are_polled_and_a_dead_sensor_gets_the_stale_value() {
    let directory = tempfile::tempdir().unwrap();
    let [sensor, heater] = ["w1_slave", "heater"].map(|name| directory.path().join(name));
    let units = format!(
        "detection.air = {{ file = {sensor:?}, every = '20ms', scale = 0.001, min_change = 0.5, stale_after = '2s' }}
         detection.mode = {{ exec = ['echo', '{{\"mode\": \"winter\"}}'], every = '100ms', pointer = '/mode', min_change = 0 }}
         action.heater.file = {heater:?}"
    );
    let rules = "[[rule]]\nname = 'heat'\nwhen = \"air < 18 && mode == 'winter'\"\naction = 'heater'\nvalue = 1\nstale_value = 'off'";
    let cluster = shed(1, 1, &units, rules);
    let heater_gets =
        |value: &str| wait_until(value, || fs::read_to_string(&heater).is_ok_and(|it| it == value));
    heater_gets("off");
    cluster[0].warns("the detection unit air fails: cannot read");

    let draft = directory.path().join("draft");
    fs::write(&draft, "11 01 : crc=57 YES\n11 01 t=17062\n").unwrap();
    fs::rename(draft, &sensor).unwrap();
    heater_gets("1");
    // For longer than `stale_after`, though the readings are too alike to be logged.
    wait_until("many polls", || cluster[0].metric(&["readings_total", "unchanged"]) > 150.0);
    heater_gets("1");
    assert_eq!(cluster[0].metric(&["readings_total", "taken"]), 2.0);
    assert_eq!(cluster[0].status().warnings, [""; 0]);

    fs::remove_file(&sensor).unwrap();
    heater_gets("off");
    let air = &cluster[0].subsystem("a stale unit", |it| it.detections[0].stale).detections[0];
    assert_eq!(air.value, Some(json!(17.062)));
}

#[test]
fn an_http_action_is_retried_under_one_id_until_it_is_accepted() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let units = format!(
        "action.fan.http = 'http://me:secret@{}/fan?x=1'\n{AIR}",
        server.local_addr().unwrap()
    );
    let cluster = shed(1, 1, &units, COOLING);
    let answer = |status: &str| {
        let (stream, _) = wait_for("a request", || server.accept().ok());
        let mut reader = BufReader::new(&stream);
        let head: Vec<_> =
            reader.by_ref().lines().map(Result::unwrap).take_while(|it| !it.is_empty()).collect();
        let mut body = String::new();
        reader.read_line(&mut body).unwrap();
        write!(&stream, "HTTP/1.1 {status}\r\ncontent-length: 0\r\nlocation: /elsewhere\r\n\r\n")
            .unwrap();
        (head, serde_json::from_str::<Value>(&body).unwrap())
    };
    cluster[0].detect("air", "31");
    let first = answer("302 Found");
    cluster[0].warns("answered 302 Found");
    assert_eq!(answer("204 No Content"), first);

    let (head, body) = first;
    assert_eq!((&*head[0], &body["value"]), ("POST /fan?x=1 HTTP/1.1", &json!("on")));
    assert!(head.contains(&"Authorization: Basic bWU6c2VjcmV0".to_owned()), "{head:?}");
    assert!(head.contains(&format!("Idempotency-Key: {}", body["id"].as_str().unwrap())));
    cluster[0].wait_for("the warning to go", |status| status.warnings.is_empty());
}

#[test]
fn an_action_that_hangs_times_out_and_holds_up_no_other() {
    let (fan, lamp) = (Recorder::new(), Recorder::new());
    fan.then("sleep 600");
    let units = fan.unit("fan") + "timeout = '300ms'\n" + &lamp.unit("lamp") + AIR;
    let cluster = shed(
        1,
        1,
        &units,
        &(COOLING.to_owned() + &COOLING.replace("fan", "lamp").replace("cooling", "light")),
    );
    cluster[0].detect("air", "31");
    fan.expect(&["on", "on"]);
    cluster[0].warns("the action unit fan fails: it timed out after 300ms");
    assert!(cluster[0].metric(&["actions_total", "failed"]) >= 1.0);
    assert_eq!(cluster[0].metric(&["action_units_failing"]), 1.0);

    cluster[0].detect("air", "20");
    lamp.expect(&["on", "off"]);
    fan.then("true");
    cluster[0].subsystem("the fan to work", |it| {
        it.actions.iter().all(|it| it.waiting == 0 && it.error.is_none())
    });
    assert_eq!(fan.orders().pop().unwrap()["value"], "off");
    assert_eq!(cluster[0].metric(&["actions_total", "superseded"]), 1.0);
}

#[test]
fn bad_readings_are_counted_and_reported_and_stop_nothing() {
    let (fan, echo) = (Recorder::new(), Recorder::new());
    let rules = COOLING.to_owned()
        + "[[rule]]\nname = 'echo'\nwhen = 'air != 0'\neach = true\naction = 'echo'\nvalue = ''";
    let cluster = shed(2, 1, &(fan.unit("fan") + &echo.unit("echo") + AIR), &rules);
    let node = &cluster[0];
    let detect = |value: &str| Process::spawn(node.command("detect air").arg(value)).finish();
    detect(" ").exits(2).says("it is empty");
    detect(&"9".repeat(70_000)).exits(3).says("over 65536 bytes");
    detect(&"x".repeat(5000)).exits(3).says("set `pointer`");
    node.run("detect aer 1").exits(2).says("it has: air");
    cluster[1].run("detect air 1").exits(2).says("belongs to no subsystem");
    node.warns("a reading of air is refused");
    assert_eq!(node.metric(&["readings_total", "malformed"]), 3.0);

    let hostile = format!("$(touch {0}); `touch {0}`\"\n\u{1b}[2J", echo.path("touched").display());
    node.detect("air", &hostile);
    assert_eq!(echo.wait(1)[0]["inputs"]["air"], hostile);
    node.warns(r#"the rule "cooling" cannot be evaluated"#);
    assert!(!echo.path("touched").exists() && !node.run("status").text().contains('\u{1b}'));
    assert_eq!(node.metric(&["rule_errors_total"]), 1.0);

    node.detect("air", "31\r\n");
    node.detect("air", "-5");
    fan.expect(&["on", "off"]);
}
