//! `redy verify rmp` from outside, and `redy verify trace` on the logs of real daemons.

use std::fs;
use std::path::PathBuf;

use crate::support::{Cluster, Output, Process, redy};

fn verify_rmp(options: &str) -> Output {
    Process::spawn(redy().args(["verify", "rmp"]).args(options.split(' '))).finish()
}

fn verify_trace(files: &[PathBuf]) -> Output {
    Process::spawn(redy().args(["verify", "trace", "--json"]).args(files)).finish()
}

#[test]
fn a_search_states_its_bounds_and_a_route_must_fit_them() {
    let report = verify_rmp("--json --script messages --crashes 0 --calm 1s").exits(0).json();
    assert_eq!((&report["bounds"]["losses"], &report["bounds"]["crashes"]), (&1.into(), &0.into()));
    assert_eq!(report["complete"], true);
    assert!(report["properties"].as_array().unwrap().iter().all(|it| it["verdict"] == "holds"));

    verify_rmp("--faults 0 --replay 0.0").exits(0);
    verify_rmp("--faults 0 --replay 0.1").exits(2).says("leaves the model at step 1");
}

#[test]
fn real_daemons_follow_the_mode_table_and_a_tampered_trace_does_not() {
    let mut cluster = Cluster::on_loopback(3);
    cluster[1].set("log.format", "json");
    cluster.set("log.level", "info,redy::modes=trace").start();
    cluster[0].publish("door open");
    cluster[2].kill();
    cluster[1].publish("door shut");
    cluster.start();
    let logs: Vec<_> = cluster.iter().map(|node| node.daemon_log()).collect();

    let directory = tempfile::tempdir().unwrap();
    let write = |(index, log): (usize, &String)| {
        let path = directory.path().join(format!("{index}.log"));
        fs::write(&path, log).unwrap();
        path
    };
    let files: Vec<_> = logs.iter().enumerate().map(write).collect();
    let summary = verify_trace(&files).exits(0).json();
    assert!(summary["boots"].as_u64() >= Some(4), "{summary}");

    let without_the_second = logs[0].lines().filter(|line| !line.contains(" number=2 "));
    let tampered = [
        (logs[0].replacen("next=Passing", "next=TokenSite", 1), "leads to Passing"),
        (logs[1].replacen("\"SetPassAlarm\"", "\"None\"", 1), "the action SetPassAlarm"),
        (without_the_second.collect::<Vec<_>>().join("\n"), "3 follows 1"),
    ];
    for (log, problem) in tampered {
        let summary = verify_trace(&[write((0, &log))]).exits(1).json();
        let first = summary["first_deviations"][0]["problem"].as_str().unwrap();
        assert!(first.contains(problem), "{summary}");
    }
    verify_trace(&[write((0, &"INFO started\n".into()))]).exits(2).says("redy::modes=trace");
}
