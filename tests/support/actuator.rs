//! An `exec` action unit that writes down what it is given.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use super::wait_for;

/// Appends each order to a file. Its behaviour can be changed while a daemon runs.
pub struct Recorder(TempDir);

impl Recorder {
    /// One that succeeds at once.
    #[expect(clippy::new_without_default, reason = "it makes a directory")]
    pub fn new() -> Self {
        let recorder = Self(tempfile::tempdir().unwrap());
        recorder.then("true");
        recorder
    }

    /// Sets the shell command that it runs after it has written an order down.
    pub fn then(&self, command: &str) {
        let draft = self.path("draft");
        fs::write(&draft, command).unwrap();
        fs::rename(draft, self.path("then")).unwrap();
    }

    /// The table that makes it the action unit `name`.
    pub fn unit(&self, name: &str) -> String {
        let directory = self.0.path().display();
        format!(
            "[action.{name}]\nexec = ['sh', '-c', 'cd $0; t=$(cat then); cat >> orders; eval \"$t\"', '{directory}']\n"
        )
    }

    /// The orders so far.
    pub fn orders(&self) -> Vec<Value> {
        let text = fs::read_to_string(self.path("orders")).unwrap_or_default();
        let whole_lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Waits until there are at least `count` orders, and returns them all.
    #[track_caller]
    pub fn wait(&self, count: usize) -> Vec<Value> {
        wait_for(&format!("{count} orders"), || Some(self.orders()).filter(|it| it.len() >= count))
    }

    /// Waits for as many orders as there are `values`, and asserts that they have those.
    #[track_caller]
    pub fn expect(&self, values: &[&str]) -> Vec<Value> {
        let orders = self.wait(values.len());
        assert_eq!(Vec::from_iter(orders.iter().map(|it| it["value"].as_str().unwrap())), values);
        orders
    }

    /// A path in its directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}
