//! Serf, a gossip agent, as the yardstick for idle traffic and for spreading news.

use crate::support::{Lab, Process, wait_until};

/// An agent with default timers on each host of a lab.
pub struct Serf<'a> {
    lab: &'a Lab,
    _agents: Vec<Process>,
}

impl<'a> Serf<'a> {
    /// Waits until all have joined. `handler` gives the shell command that a host runs for an event.
    pub fn start(lab: &'a Lab, handler: impl Fn(usize) -> Option<String>) -> Self {
        let agent = |host| {
            let mut command = lab.command(host, "serf");
            command.args(["agent", "-retry-interval=1s"]).args([
                format!("-node=n{host}"),
                format!("-bind={}", lab.address(host)),
                format!("-retry-join={}", lab.address(0)),
            ]);
            command.args(handler(host).map(|script| format!("-event-handler=user={script}")));
            Process::spawn(&mut command)
        };
        let serf = Self { lab, _agents: lab.hosts().map(agent).collect() };
        wait_until("Serf's agents to join", || serf.alive() == lab.hosts().len());
        serf
    }

    /// How many agents the first one takes to be alive.
    pub fn alive(&self) -> usize {
        let members = Process::spawn(self.lab.command(0, "serf").arg("members")).finish();
        members.text().matches("alive").count()
    }

    /// Sends an event from the first agent. Coalescing would hold it back for a second or more.
    pub fn event(&self, name: &str, payload: &str) {
        let mut command = self.lab.command(0, "serf");
        Process::spawn(command.args(["event", "-coalesce=false", name, payload])).finish().exits(0);
    }
}
