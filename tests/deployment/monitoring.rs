//! The metrics, the dashboard and the alert rules, under a real Prometheus.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::project::{Container, Project};
use crate::support::{Process, wait_for, wait_until};
use crate::{docker, in_repository};

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap()
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words.filter(|word| word.starts_with("redy_")).collect()
}

/// The queries of every panel, with the values that Grafana would give their variables.
fn dashboard_queries() -> Vec<String> {
    let dashboard: Value =
        serde_json::from_str(&read("deploy/grafana/dashboards/redy.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|it| it["type"] != "row");
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let variables = [("$job", "redy"), ("$instance", ".*"), ("$__rate_interval", "5m")];
    let expand =
        |query: &str| variables.iter().fold(query.to_owned(), |it, (a, b)| it.replace(a, b));
    targets.map(|target| expand(target["expr"].as_str().unwrap())).collect()
}

/// The server in a container, which this machine reaches over the project's bridge.
struct Server(String);

impl Server {
    fn new(project: &Project, container: &Container, port: u16) -> Self {
        let network = &container.inspect()["NetworkSettings"]["Networks"][project.network()];
        Self(format!("http://{}:{port}", network["IPAddress"].as_str().unwrap()))
    }

    /// The body of the answer, or nothing if the server is not up yet.
    fn get(&self, path: &str, parameters: &[&str]) -> Vec<u8> {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--noproxy", "*", "--get", &format!("{}{path}", self.0)]);
        curl.args(parameters.iter().flat_map(|it| ["--data-urlencode", it]));
        Process::spawn(&mut curl).finish().stdout
    }

    /// Waits until Prometheus answers `query` with a number.
    #[track_caller]
    fn await_data(&self, query: &str) {
        wait_for(&format!("data for `{query}`"), || {
            let answer = self.get("/api/v1/query", &[&format!("query={query}")]);
            let answer: Value = serde_json::from_slice(&answer).ok()?;
            assert_eq!(answer["status"], "success", "`{query}`: {answer}");
            let series = answer["data"]["result"].as_array().unwrap();
            series.iter().any(|it| it["value"][1] != "NaN").then_some(())
        });
    }

    /// The names of the alerts that are pending or firing. Every rule must have been evaluated.
    fn alerts(&self) -> Option<BTreeSet<String>> {
        let answer: Value = serde_json::from_slice(&self.get("/api/v1/rules", &[])).unwrap();
        let rules = answer["data"]["groups"][0]["rules"].as_array().unwrap();
        let active = rules.iter().filter(|rule| rule["state"] != "inactive");
        let names = active.map(|rule| rule["name"].as_str().unwrap().to_owned());
        rules.iter().all(|rule| rule["health"] == "ok").then(|| names.collect())
    }
}

#[test]
#[ignore = "needs promtool; run scripts/deployment-tests"]
fn every_alert_says_what_to_do_and_passes_its_own_case() {
    let (rules, cases) =
        (read("deploy/prometheus/alerts.yml"), read("deploy/prometheus/alerts.test.yml"));
    let manual = read("docs/metrics.md");
    for rule in rules.split("- alert: ").skip(1) {
        let name = rule.lines().next().unwrap();
        assert!(rule.contains("action: "), "{name} does not say what to do");
        assert!(cases.contains(&format!("alertname=\"{name}\"")), "{name} has no case");
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in docs/metrics.md");
    }
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        let mut promtool = Command::new("promtool");
        promtool.current_dir(in_repository("deploy/prometheus")).args(arguments);
        Process::spawn(&mut promtool).finish().exits(0);
    }
}

#[test]
#[ignore = "needs Docker; run scripts/deployment-tests"]
fn every_panel_has_data_from_a_live_cluster_and_a_dead_node_raises_alerts() {
    let project = Project::new("monitoring");
    let voters = project.up(&["--scale", "listener=1", "listener", "sensor", "prometheus"]);
    let prometheus = Server::new(&project, &project.containers("prometheus")[0], 9090);

    let mut actions = voters[4].start("redy subscribe --from start '$redy/greenhouse/action/fan'");
    while !actions.next_line().contains(r#""value":"on""#) {}
    wait_until("a put to be accepted", || {
        voters[2].start("echo 1 | redy artifact put firmware -").finish().status.success()
    });
    // A rate needs a rise between two scrapes.
    let _publisher = voters[2].start("for i in $(seq 300); do redy publish tick $i; sleep 1; done");

    prometheus.await_data("count(up == 1) == 6");
    let queries = dashboard_queries();
    assert!(!queries.is_empty());
    queries.iter().for_each(|query| prometheus.await_data(query));
    let rules = read("deploy/prometheus/alerts.yml");
    metric_names(&rules).into_iter().for_each(|name| prometheus.await_data(name));

    let metrics = Server::new(&project, &voters[0], 9473).get("/metrics", &[]);
    assert!(metric_names(str::from_utf8(&metrics).unwrap()).contains("redy_actions_total"));
    let mut promtool = Command::new("promtool");
    Process::with_input(promtool.args(["check", "metrics"]), metrics).finish().exits(0);

    docker(&["kill", &voters[3].0]);
    let expected = ["RedyNodeDown", "RedyVoterMissing"];
    wait_until("alerts for the dead voter", || {
        prometheus.alerts().is_some_and(|alerts| expected.iter().all(|&it| alerts.contains(it)))
    });

    // With no node left to say that it has no quorum, the panel must count them all.
    let others = voters.iter().enumerate().filter(|&(index, _)| index != 3);
    others.for_each(|(_, voter)| _ = docker(&["kill", &voter.0]));
    docker(&["kill", &project.containers("listener")[0].0]);
    let panel = queries.iter().find(|query| query.contains("sum(redy_ring_quorum")).unwrap();
    prometheus.await_data(&format!("({panel}) == count(up)"));
    wait_until("an alert for the whole cluster", || {
        prometheus.alerts().is_some_and(|alerts| alerts.contains("RedyClusterDown"))
    });
}
