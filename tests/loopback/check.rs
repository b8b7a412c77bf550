//! What `redy check` warns of, in settings that it accepts.

use std::fs;

use crate::support::{Process, redy};

fn warnings(settings: &str) -> String {
    let directory = tempfile::tempdir().unwrap();
    let (file, key) = (directory.path().join("redy.toml"), directory.path().join("key"));
    Process::spawn(redy().args(["keygen", "--out"]).arg(key)).finish().exits(0);
    fs::write(&file, format!("network.key_file = 'key'\n{settings}")).unwrap();
    Process::spawn(redy().args(["check", "--config"]).arg(file)).finish().exits(0).stderr
}

#[test]
fn check_warns_of_an_interface_that_is_not_there_and_of_an_expect_that_allows_two_rings() {
    assert_eq!(warnings(""), "");
    assert_eq!(warnings("ring.expect = 3"), "");
    assert!(warnings("network.interface = 'eht0'").contains("there is no interface \"eht0\""));
    assert!(warnings("ring.expect = 3\nring.voters = 6").contains("can found two rings"));
}
