//! MQTT units against a real Mosquitto, and TLS.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{Broker, Certificates, Cluster, Lab, Node, Process, Recorder, wait_until};

const BUTTON: &str = "[detection.button]\nmqtt = 'hall/+'\n";
const BELL: &str =
    "[[rule]]\nname = 'bell'\nwhen = 'button > 0'\neach = true\naction = 'bell'\nvalue = 'ring'";

/// Waits until a node has subscribed so many times.
#[track_caller]
fn await_broker(node: &Node, times: usize) {
    wait_until("the broker", || {
        node.daemon_log().matches("connected to the MQTT broker").count() >= times
    });
}

fn presses(bell: &Recorder, count: usize) -> Vec<u64> {
    bell.wait(count).iter().map(|order| order["inputs"]["button"].as_u64().unwrap()).collect()
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn readings_that_arrive_during_a_takeover_fire_once_each() {
    let (lab, bell) = (Lab::new(3), Recorder::new());
    let broker = Broker::start(&lab, 2, "");
    let mut cluster = Cluster::in_lab(&lab);
    for node in &mut cluster[..2] {
        node.join("hall", &(broker.section() + BUTTON + &bell.unit("bell")), BELL);
    }
    cluster.start();
    let (principal, replica) = cluster.roles();
    cluster[..2].iter().for_each(|node| await_broker(node, 1));
    for press in 1..=60 {
        broker.publish("hall/button", press.to_string(), &[]);
        if press == 20 {
            cluster[principal].kill();
        }
    }
    wait_until("the last press", || presses(&bell, 1).contains(&60));
    let orders = bell.orders();
    let ids = BTreeSet::from_iter(orders.iter().map(|order| order["id"].to_string()));
    assert_eq!(BTreeSet::from_iter(presses(&bell, 60)), (1..=60).collect());
    assert_eq!(ids.len(), 60, "a repeat keeps its id");
    assert_eq!(
        cluster[replica].status().subsystem.unwrap().principal.unwrap(),
        cluster[replica].name()
    );
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn input_resumes_after_the_broker_restarts_and_its_replays_fire_nothing() {
    let (lab, bell) = (Lab::new(1), Recorder::new());
    let mut broker = Broker::start(&lab, 0, "");
    let mut cluster = Cluster::in_lab(&lab);
    // A second unit within the first's filter must not double its readings.
    let units =
        broker.section() + BUTTON + "[detection.same]\nmqtt = 'hall/button'\n" + &bell.unit("bell");
    cluster[0].join("hall", &units, BELL).start();
    await_broker(&cluster[0], 1);
    broker.publish("hall/button", "1", &["--retain"]);
    broker.publish("hall/huge", vec![b'7'; 20 << 20], &["--retain"]);
    broker.publish("hall/button", "2\r\n", &[]);
    assert_eq!(presses(&bell, 2), [1, 2]);
    cluster[0].warns("a reading of button is refused: it is over 65536 bytes long");

    broker.stop();
    cluster[0].warns("cannot use the MQTT broker at mqtt://10.77.0.1");
    broker.resume();
    await_broker(&cluster[0], 2);
    broker.publish("hall/button", "3", &[]);
    assert_eq!(presses(&bell, 3), [1, 2, 3]);

    cluster[0].subsystem("the order to be logged", |it| it.actions[0].waiting == 0);
    cluster[0].stop();
    cluster[0].start();
    await_broker(&cluster[0], 3);
    broker.publish("hall/button", "4", &[]);
    assert_eq!(presses(&bell, 4), [1, 2, 3, 4]);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn an_order_waits_for_the_broker_and_only_the_latest_is_sent() {
    let lab = Lab::new(1);
    let mut broker = Broker::start(&lab, 0, "");
    let mut cluster = Cluster::in_lab(&lab);
    let units = broker.section() + "[detection.air]\n[action.fan]\nmqtt = 'fan/set'\nretain = true";
    let rules = "[[rule]]\nname = 'r'\nwhen = 'air > 30'\naction = 'fan'\nvalue = 'on'\nclear_value = { speed = 0 }";
    cluster[0].join("shed", &units, rules).start();
    broker.stop();
    cluster[0].detect("air", "31");
    cluster[0].warns("the action unit fan fails");
    cluster[0].detect("air", "29");
    broker.resume();
    cluster[0].subsystem("the order", |it| it.actions[0].waiting == 0);

    let mut retained = lab.command(0, "mosquitto_sub");
    let retained =
        Process::spawn(retained.args(["-h", "127.0.0.1", "-C", "1", "-t", "fan/set"])).finish();
    assert_eq!(retained.text(), "{\"speed\":0}\n");
    let trail = cluster[0].run("subscribe $redy/shed/action/# --from start --count 1").json();
    assert_eq!((&trail["value"], &trail["outcome"]), (&"on".into(), &"superseded".into()));
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn credentials_and_certificates_are_checked_both_ways() {
    let (lab, bell) = (Lab::new(1), Recorder::new());
    let (certificates, strangers) = (Certificates::generate(), Certificates::generate());
    let path = |name| certificates.path(name).display().to_string();
    let mut add_user = lab.command(0, "mosquitto_passwd");
    Process::spawn(add_user.args(["-b", "-c", &path("users"), "pi", "open sesame"]))
        .finish()
        .exits(0);
    let listener = format!(
        "listener 8883 127.0.0.1\npassword_file {}\ncafile {}\ncertfile {}\nkeyfile {}\nrequire_certificate true\n",
        path("users"),
        path("ca.pem"),
        path("server.pem"),
        path("server.key"),
    );
    let broker = Broker::start(&lab, 0, &listener);
    let mut cluster = Cluster::in_lab(&lab);
    let node = cluster[0].join("hall", &(BUTTON.to_owned() + &bell.unit("bell")), BELL);
    node.set("mqtt.url", "mqtts://localhost")
        .set("mqtt.username", "pi")
        .set("mqtt.password_file", path("password"));
    node.set("mqtt.cert_file", path("client.pem")).set("mqtt.key_file", path("client.key"));

    let foreign = strangers.path("ca.pem").display().to_string();
    for (authority, password, complaint) in [
        (foreign, "open sesame\n", "invalid peer certificate"),
        (path("ca.pem"), "wrong\n", "NotAuthorized"),
    ] {
        fs::write(path("password"), password).unwrap();
        node.set("mqtt.ca_file", authority).start();
        node.warns(complaint);
        node.stop();
    }
    fs::write(path("password"), "open sesame\r\n").unwrap();
    node.start();
    await_broker(node, 1);
    broker.publish("hall/button", "1", &[]);
    assert_eq!(presses(&bell, 1), [1]);
    assert!(!node.daemon_log().contains("sesame"));
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn an_https_action_reaches_only_a_server_that_it_trusts() {
    let (lab, certificates) = (Lab::new(1), Certificates::generate());
    let path = |name| certificates.path(name).display().to_string();
    // It prints what it is sent, and answers with what it is given.
    let (answers, mut answer) = std::io::pipe().unwrap();
    let mut server = lab.command(0, "openssl");
    server.args([
        "s_server",
        "-quiet",
        "-accept",
        "127.0.0.1:443",
        "-cert",
        &path("server.pem"),
        "-key",
        &path("server.key"),
    ]);
    let mut server = Process::with_stdin(&mut server, answers);
    fs::write(path("token"), "sesame\n").unwrap();
    let units = format!(
        "[detection.button]\n[action.bell]\nca_file = {:?}\ntoken_file = {:?}",
        path("ca.pem"),
        path("token")
    );
    let mut cluster = Cluster::in_lab(&lab);
    let node = cluster[0].join("hall", &units, BELL);

    node.set("action.bell.http", "https://127.0.0.1/ring").start();
    node.detect("button", "1");
    node.warns("certificate not valid for name");
    node.stop();
    node.set("action.bell.http", "https://localhost/ring").start();
    assert_eq!(server.next_line(), "POST /ring HTTP/1.1\r");
    wait_until("the token", || server.next_line() == "Authorization: Bearer sesame\r");
    wait_until("the order", || server.next_line().contains(r#""value":"ring""#));
    std::io::Write::write_all(&mut answer, b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
    node.subsystem("the order to be done", |it| it.actions[0].waiting == 0);
}
