//! Rules from files and from the artifact, and `redy check`.

use std::fs;

use crate::support::{COOLING, Cluster, Node, Output, Process, Recorder, redy, wait_until};
use crate::{AIR, shed};

#[test]
fn the_artifact_replaces_the_rules_unless_it_is_broken() {
    let fan = Recorder::new();
    let mut cluster = shed(3, 2, &(fan.unit("fan") + AIR), COOLING);
    let (principal, replica) = cluster.roles();
    let await_version =
        |node: &Node, version| node.subsystem("the rules", |it| it.rules_version == version);
    cluster[0].detect("air", "26");
    let warmer = COOLING.replace("30", "25").replace("28", "20");
    cluster[2]
        .put_artifact("rules/shed", format!("\u{feff}{}", warmer.replace('\n', "\r\n")).as_bytes());
    fan.expect(&["on"]);
    await_version(&cluster[replica], Some(1));

    let file = fan.path("rules.toml");
    let put = |node: usize, rules: String| {
        fs::write(&file, rules).unwrap();
        cluster[node].run(&format!("artifact put rules/shed {}", file.display()))
    };
    put(2, COOLING.replace("> 30", ">"))
        .exits(2)
        .says(r#"line 4, rule "cooling": `when`: column 6"#);
    put(0, COOLING.replace("air", "soil")).exits(2).says("no detection unit `soil`");
    // Only a member knows the units, so another node lets this through.
    put(2, COOLING.replace("air", "soil")).exits(0);
    cluster[principal].warns(r#"version 2 of the rules is refused, and the old ones stay in force: rules/shed, line 4, rule "cooling""#);

    // The store now holds only the broken version, but the log has the last sound one.
    cluster.kill();
    cluster.start();
    cluster[0].detect("air", "21");
    assert_eq!(await_version(&cluster[0], Some(1)).rules[0].state, redy::RulePhase::Active);
    assert!(fan.orders().iter().all(|order| order["value"] == "on"));

    wait_until("the removal", || cluster[2].run("artifact remove rules/shed").status.success());
    await_version(&cluster[0], None);
    wait_until("the file's rules", || fan.orders().pop().unwrap()["value"] == "off");
}

#[test]
fn a_broken_rules_file_stops_the_start() {
    let mut cluster = Cluster::on_loopback(1);
    cluster[0].join("shed", AIR, COOLING);
    let output = Process::spawn(&mut cluster[0].run_command()).finish();
    output
        .exits(2)
        .says(r#"n0.rules, line 6, rule "cooling": `action`: this node has no action unit `fan`"#);
}

fn replay(recording: impl AsRef<[u8]>, arguments: &str) -> Output {
    let directory = tempfile::tempdir().unwrap();
    let config = "subsystem = { name = 'shed', rules = 'rules.toml' }\n\
                  detection.air.stale_after = '1min'\naction.fan.file = 'fan'";
    fs::write(directory.path().join("redy.toml"), config).unwrap();
    fs::write(
        directory.path().join("rules.toml"),
        format!("{COOLING}hold = '10s'\nstale_value = 'off'"),
    )
    .unwrap();
    fs::write(directory.path().join("readings"), recording).unwrap();
    let arguments = format!("check --config redy.toml --replay readings {arguments}");
    let output =
        Process::spawn(redy().args(arguments.split_whitespace()).current_dir(&directory)).finish();
    assert!(!directory.path().join("fan").exists());
    output
}

#[test]
fn a_replay_prints_what_would_happen_and_does_none_of_it() {
    let recording = "air 20\n5s air 31\n30s air 29\n31s air ERR\n40s air 29\n5min\n";
    let output = replay(recording, "").exits(0);
    let lines: Vec<_> = output
        .text()
        .lines()
        .map(str::trim)
        .filter(|it| !it.contains("cannot be evaluated"))
        .collect();
    let expected = [
        r#"0.000 s  cooling is stale: fan gets "off""#,
        "0.000 s  cooling is idle",
        "5.000 s  cooling is holding",
        r#"15.000 s  cooling is active: fan gets "on", as air = 31"#,
        "100.000 s  air is stale",
        r#"100.000 s  cooling is stale: fan gets "off""#,
    ];
    assert_eq!((&lines[..], output.text().lines().count()), (&expected[..], expected.len() + 1));
    replay("air 1\nsoil 2", "")
        .exits(2)
        .says("readings, line 2: this node has no detection unit \"soil\"");
    replay("5s air 1\n4s air 2", "").exits(2).says("line 2: this is earlier");
}

#[test]
fn the_trail_of_a_real_node_can_be_replayed() {
    let cluster = shed(1, 1, AIR, "");
    for value in ["31", "20"] {
        cluster[0].detect("air", value);
    }
    for format in ["", "--json"] {
        let trail =
            cluster[0].run(&format!("subscribe $redy/# --from start --count 4 {format}")).exits(0);
        let output = replay(trail.stdout, "--json").exits(0);
        let state =
            |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["state"].clone();
        assert_eq!(Vec::from_iter(output.text().lines().map(state)), ["stale", "holding", "idle"]);
    }
}
