//! The status page, in Chromium.

use serde_json::json;

use crate::browser::Browser;
use crate::support::{Cluster, Lab, Process, Recorder, noise, wait_until};

const MARKUP: &str = "<img src=x onerror=document.title='run'><b>bold</b>";
const RULES: &str = "[[rule]]\nname = 'cooling'\nwhen = 'air > 30'\naction = 'fan'\nvalue = 'on'\n";

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn the_page_follows_a_live_cluster_for_the_holder_of_the_token() {
    let lab = Lab::new(7);
    let mut cluster = Cluster::in_lab(&lab);
    let fan = Recorder::new();
    let units = format!("[detection.air]\n[detection.door]\n{}", fan.unit("fan"));
    for (node, subsystem) in [(0, "greenhouse"), (1, "greenhouse"), (2, "boiler")] {
        cluster[node].join(subsystem, &units, RULES);
    }
    for (number, node) in (1..).zip(cluster.iter_mut()) {
        node.set("node.name", format!("pi-{number}"));
    }
    cluster[6].set("artifacts.max_size", "100KiB");
    // The browser keeps both cores busy as it starts.
    cluster.voters(5).set("ring.fail_after", "1s").start();
    let client = cluster[0].command("ui");
    let mut ui = lab.command(0, client.get_program().to_str().unwrap());
    let mut ui = Process::spawn(ui.args(client.get_args()));
    let address = ui.next_line();
    let (bare, token) = address.split_once("#token=").unwrap();

    let browser = Browser::start(&lab, 0);
    browser.open(bare);
    browser.shows("login", "needs the token");
    assert_eq!(browser.evaluate("document.body.textContent.includes('pi-')"), false);
    browser.photograph("page-locked.png");
    browser.enter("token", token);
    browser.shows("ring", "5 of 5 voters are up");
    browser.errors();

    browser.evaluate("sessionStorage.clear()");
    browser.open("about:blank");
    browser.open(&address);
    browser.shows("overlay", "pi-1 has 6 in its view");
    assert_eq!(browser.evaluate("location.href"), bare);
    cluster[3].put_artifact("firmware/valve", &noise(300_000));
    cluster[3].put_artifact("schedule", b"water at six");
    cluster[0].detect("air", "31.5");
    cluster[0].detect("door", "shut");
    cluster[2].detect("air", "19");
    for (node, message) in
        [(5, "door/front open"), (2, "meter/water 1204.5"), (6, "pump/3 running")]
    {
        cluster[node].publish(message);
    }
    browser.shows("log", "pi-7\tpump/3\tmajority\trunning");
    browser.shows("subsystems", "cooling: active");
    browser.shows("subsystems", "Principal: pi-3; no replica");
    browser.shows("rollouts", "pi-7 refused");
    browser.shows("rollouts", "7 of 7 nodes have version 1");
    assert_eq!(browser.evaluate("document.querySelectorAll('#ring .token').length"), 1);
    browser.photograph("page.png");

    cluster[4].kill();
    browser.shows("ring", "4 of 5 voters are up");
    browser.shows("warnings", "voters out of the ring: pi-5");
    cluster[5].stop();
    cluster[5].set("node.name", MARKUP).start();
    Process::spawn(cluster[5].command("publish --timeout 50s").args([MARKUP, MARKUP]))
        .finish()
        .exits(0);
    cluster[0].detect("door", MARKUP);
    browser.shows("log", &[MARKUP, MARKUP, "majority", MARKUP].join("\t"));
    browser.shows("subsystems", MARKUP);
    wait_until("the new name in the overlay", || {
        browser.evaluate("document.getElementById('overlay').textContent.includes('<img')") == true
    });
    assert_eq!(browser.evaluate("document.querySelectorAll('img, b').length"), 0);
    assert_eq!(browser.evaluate("document.title"), "pi-1 · redy");
    assert_eq!(browser.errors(), json!([]));
    browser.photograph("page-trouble.png");

    browser.enter("filter", "door/#/x");
    browser.shows("log-state", "door/#/x");
    browser.enter("filter", "$redy/#");
    browser.shows("log", "$redy/");

    cluster[0].stop();
    browser.shows("state", "does not answer");
    cluster[0].start();
    cluster[0].detect("air", "20.25");
    browser.shows("log", "20.25");
}
