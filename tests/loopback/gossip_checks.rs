//! The command line of `redy verify cyclon` and `redy verify trickle`.

use std::fs;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Output, Process, redy};

fn verify(directory: &Path, arguments: &str) -> Output {
    Process::spawn(redy().current_dir(directory).arg("verify").args(arguments.split(' '))).finish()
}

#[test]
fn a_witness_on_a_topology_from_a_file_replays() {
    let directory = TempDir::new().unwrap();
    let links = "\u{feff}gateway shed\r\ngateway barn\r\nshed pump\r\nbarn pump\r\n";
    fs::write(directory.path().join("farm"), links).unwrap();
    let run = |options: &str| {
        let arguments = format!("trickle --json --topology farm --rule paper {options}");
        verify(directory.path(), &arguments).exits(0).json()
    };

    let found = run("--property outdated");
    assert_eq!((&found["reachable"], &found["bounds"]["watched"]), (&true.into(), &"pump".into()));
    let route = found["properties"][0]["example"]["route"].as_str().unwrap();
    assert_eq!(run(&format!("--replay {route}"))["properties"], found["properties"]);
    assert_eq!(run("--runs 0 --max-states 10").get("reachable"), Some(&Value::Null));
}

#[test]
fn wrong_options_and_files_are_refused() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("links"), "a b\nb\n").unwrap();
    for (arguments, advice) in [
        ("cyclon --units 3", "--view 2"),
        ("cyclon --shuffle-length 4", "from 1 to 3"),
        ("cyclon --units 6 --start any", "--start ring"),
        ("cyclon --replay 0.999", "step 1"),
        ("trickle --topology links", "links, line 2"),
        ("trickle --solution links", "links, line 1"),
        ("trickle --watch 1", "one of 2, 3, 4"),
        ("trickle --property starved --smt out", "no path condition"),
    ] {
        verify(directory.path(), arguments).exits(2).says(advice);
    }
}
