//! What clients ask of the machines: proposals and read barriers.

use std::time::Duration;

use super::{HostId, World};
use crate::sim::audit::{self, Replica, Request, Violation};
use crate::sim::registers::{self, Write};
use crate::state::{Answer, RequestId};

impl World {
    /// Proposes a write on a host, unless its process is stopped or paused.
    pub fn propose(
        &mut self,
        host: HostId,
        write: Write,
        timeout: Duration,
    ) -> Result<(), Violation> {
        self.request(host, Request::Write(write), timeout)
    }

    pub fn read_barrier(&mut self, host: HostId, timeout: Duration) -> Result<(), Violation> {
        let ring = self.status(host).and_then(|status| status.ring).unwrap_or_default();
        let seq = self.audit.history.final_seq_of(ring);
        self.request(host, Request::Barrier { ring, seq }, timeout)
    }

    fn request(
        &mut self,
        host: HostId,
        request: Request,
        timeout: Duration,
    ) -> Result<(), Violation> {
        let process = self.hosts[host].process.as_mut().filter(|process| process.paused.is_none());
        let Some(process) = process else { return Ok(()) };
        let log = process.node.log_mut();
        let id = match request {
            Request::Write(write) => {
                log.propose(self.now, (registers::ID, &write.encode()), timeout)
            }
            Request::Barrier { .. } => log.read_barrier(self.now, registers::ID, timeout),
        };
        process.requests.insert(id, request);
        self.drive(host)
    }

    /// Whether every request to a host that runs has had its answer.
    pub fn has_answered(&self) -> bool {
        self.hosts.iter().filter_map(|host| host.process.as_ref()).all(|it| it.requests.is_empty())
    }

    pub(super) fn take_answer(
        &mut self,
        host: HostId,
        id: RequestId,
        answer: Answer,
    ) -> Result<(), Violation> {
        self.note(|| format!("n{host} answers {answer:?}"));
        let process = self.hosts[host].process.as_mut().expect("the host is running");
        let request = process.requests.remove(&id).expect("a request has one answer");
        self.audit.machines.answered(&mut self.audit.history, process.replica(), (request, answer))
    }

    /// Checks a running host's machines against its log.
    pub fn check_machines(&self, host: HostId) -> Result<(), Violation> {
        let replica = self.hosts[host].process.as_ref().map(|process| process.replica());
        replica.map_or(Ok(()), |replica: Replica| audit::check_state(&self.audit.history, replica))
    }
}
