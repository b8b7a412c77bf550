//! The figures that concern only redy.

use std::cell::RefCell;
use std::thread;
use std::time::Duration;

use serde_json::Value;

use crate::common::{Samples, Table};
use crate::load::{Part, System as _, interleave, slowest};
use crate::ours::Redy;

const LOSS: &str = "numgen random mod 100 < 5";

pub fn loss(table: &mut Table) {
    let (offloaded, plain) = (Redy::in_memory(3, 0), Redy::in_memory(3, 0));
    plain.lab.split_batches();
    let lossy = |redy: &Redy| {
        redy.lab.hosts().for_each(|host| redy.lab.drop_at(host, LOSS));
        let rate = redy.rate(1000);
        redy.lab.heal();
        rate
    };
    let [batches, batches_lost, datagrams, datagrams_lost, small] = interleave([
        &|| offloaded.rate(1000),
        &|| lossy(&offloaded),
        &|| plain.rate(1000),
        &|| lossy(&plain),
        &|| plain.rate(100),
    ]);
    let result = format!("{small} of 100 B, {datagrams} of 1000 B");
    table.row("Messages a second with offloads off", "Recorded", &result, true);
    for (what, lossless, lossy) in [
        ("datagrams, offloads off", datagrams, datagrams_lost),
        ("whole batches", batches, batches_lost),
    ] {
        let share = 100.0 * lossy.median() / lossless.median();
        let (figure, result) = (
            format!("Share of the lossless rate, 1000 B, at 5% loss of {what}"),
            format!("**{share:.0}%**: {lossy} against {lossless}"),
        );
        table.row(&figure, "At least 30%; aim 70%", &result, share >= 30.0);
    }
}

pub fn link(table: &mut Table) {
    let redy = Redy::in_memory(5, 0);
    redy.lab.limit_speed(100);
    let [share] = interleave([&|| redy.rate_from(1, 1000) * 8000.0 / 1e6]);
    let figure = "Payload share of a 100 Mbit/s link, 5 nodes, one sender, 1000 B";
    table.row(figure, "At least 86%; aim 92%", &format!("{share:.1}%"), share.median() >= 86.0);
}

pub fn scale(table: &mut Table) {
    for (voters, listeners, figure) in [(32, 0, "32 voters"), (3, 25, "3 voters and 25 listeners")]
    {
        let redy = Redy::in_memory(voters, listeners);
        let rate = |size| redy.rate_from(3, size);
        let [small, large] = interleave([&|| rate(100), &|| rate(1000)]);
        let result = format!("{small} of 100 B, {large} of 1000 B");
        table.row(
            &format!("Messages a second from 3 publishers, {figure}"),
            "Recorded",
            &result,
            true,
        );
    }
}

pub fn overload(table: &mut Table) {
    let redy = Redy::in_memory(3, 0);
    thread::sleep(Duration::from_secs(3));
    let idle = redy.memory("VmRSS:");
    table.row(
        "Memory of an idle node",
        "At most 14 MiB; aim 8 MiB",
        &format!("{idle:.1} MiB"),
        idle <= 14.0,
    );

    let epoch = || redy.cluster[0].status().ring.epoch;
    let first_epoch = epoch();
    let peak = |table: &mut Table, load: &str| {
        let (figure, peak) = (format!("Peak memory of a node, {load}"), redy.memory("VmHWM:"));
        table.row(&figure, "At most 64 MiB; aim 32 MiB", &format!("{peak:.1} MiB"), peak <= 64.0);
    };
    let usual = RefCell::new(Samples::default());
    let fairness = |size| {
        let reports = redy.run(&[Part::Flood; 3], size, 2);
        if size == 100 {
            usual.borrow_mut().push(slowest(&reports));
        }
        least_share(&reports[0])
    };
    let [small, large] = interleave([&|| fairness(100), &|| fairness(1000)]);
    let figure = "The slowest sender's messages, as a share of the fastest's";
    table.row(figure, "Recorded", &format!("{small}% at 100 B, {large}% at 1000 B"), true);
    peak(table, "one flooding publisher a node");

    let flood = |size| slowest(&redy.run(&[Part::Flood; 30], size, 2));
    let [small, large] = interleave([&|| flood(100), &|| flood(1000)]);
    peak(table, "ten a node");
    let reformations = epoch() - first_epoch;
    let result = format!("{small} of 100 B, {large} of 1000 B; {reformations} reformations");
    // Each message now goes to ten times as many subscribers.
    let holds = reformations == 0 && small.median() * 10.0 >= usual.borrow().median();
    let figure = "Messages a second at each of 30 subscribers, ten publishers a node";
    table.row(figure, "No collapse, no reformation", &result, holds);
}

/// In percent.
fn least_share(report: &Value) -> f64 {
    let counts: Vec<_> =
        report["senders"].as_array().unwrap().iter().map(|it| it.as_f64().unwrap()).collect();
    100.0 * counts[counts.len() - 1] / counts[0]
}
