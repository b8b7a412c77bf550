//! Carries out an operator's `redy ring` commands.

use super::{Event, Rmp};
use crate::model::{NodeId, Time};
use crate::protocol::rmp::{Command, CommandError, List};
use crate::protocol::{Context, Retry};

// These are multiples of `ring.fail_after`.
const GIVE_UP_AFTER: u32 = 25;
/// `recover` and `adopt` wait this long, in case the quorum is only being reformed.
const MAKE_SURE_FOR: u32 = 5;

#[derive(Clone, Debug)]
pub(super) struct Running {
    goal: Goal,
    began: Time,
    retry: Retry,
}

#[derive(Clone, Debug)]
enum Goal {
    Leave,
    Forget {
        id: NodeId,
        name: String,
    },
    Recover,
    /// `recover` has founded its ring, whose first list is not yet committed.
    Commit,
    Adopt,
}

impl Rmp {
    /// Starts a command, unless it is refused outright. An [`Event::Command`] ends it.
    pub fn command(&mut self, now: Time, command: Command) -> Result<(), CommandError> {
        let (list, quorum) = (self.list(), self.can_commit(now));
        let goal = match command {
            _ if self.command.is_some() || self.retired => return Err(CommandError::Busy),
            Command::Leave | Command::Forget { .. } if !quorum => {
                return Err(CommandError::NoQuorum);
            }
            Command::Leave => self.leaving()?,
            Command::Forget { name } => {
                match list.voters.iter().find(|voter| *voter.name == name) {
                    Some(voter) if voter.id == self.me.id => {
                        return Err(CommandError::StillRunning { name });
                    }
                    Some(voter) => Goal::Forget { id: voter.id, name },
                    None => {
                        return Err(CommandError::UnknownVoter {
                            name,
                            voters: list.voter_names(),
                        });
                    }
                }
            }
            // A node that has lost a whole log waits for its ring, unless it is told to go on alone.
            Command::Recover if self.log.is_empty() && !self.identity.knows_used_ring => {
                return Err(CommandError::NoLog);
            }
            Command::Recover => Goal::Recover,
            Command::Adopt => {
                self.rivalry.renew_now();
                Goal::Adopt
            }
        };
        self.command = Some(Running { goal, began: now, retry: Retry::default() });
        Ok(())
    }

    fn leaving(&mut self) -> Result<Goal, CommandError> {
        if !self.is_voter() {
            return Err(CommandError::NotAVoter);
        }
        self.list().without(self.me.id, true).ok_or(CommandError::Indispensable)?;
        self.membership.left = true;
        Ok(Goal::Leave)
    }

    pub(super) fn drive_command(&mut self, cx: &mut Context) {
        let Some(Running { goal, began, .. }) = &self.command else { return };
        let (goal, began, fail_after) = (goal.clone(), *began, self.settings.fail_after);
        let committed = self.log.committed() >= self.log.state().list_seq;
        let sure = cx.due(began + fail_after * MAKE_SURE_FOR);
        let result = match goal {
            Goal::Leave if committed && !self.is_voter() && self.has_said_farewell() => Ok(()),
            // Another voter has left first.
            Goal::Leave if committed && self.is_voter() && self.list().voters.len() == 1 => {
                self.membership.left = false;
                Err(CommandError::Indispensable)
            }
            Goal::Forget { id, .. } if committed && !self.list().is_voter(id) => Ok(()),
            Goal::Forget { id, name } if sure && self.is_running(id, began) => {
                Err(CommandError::StillRunning { name })
            }
            Goal::Commit if committed => Ok(()),
            Goal::Recover if self.ring_is_alive(cx.now) => Err(CommandError::HasQuorum),
            // Adopt only a ring heard since the command began, or the node might give up its log
            // for a ring that is gone.
            Goal::Adopt if self.rivalry.rivals.foremost().is_some_and(|it| it.heard > began) => {
                return self.adopt();
            }
            Goal::Adopt if sure => Err(CommandError::NoOtherRing),
            _ if cx.due(began + fail_after * GIVE_UP_AFTER) => Err(CommandError::TimedOut),
            Goal::Recover if sure => return self.recover(cx),
            Goal::Forget { id, .. } => return self.ask_to_forget(cx, id),
            Goal::Leave | Goal::Commit | Goal::Recover | Goal::Adopt => return,
        };
        self.finish_command(result);
    }

    pub(super) fn finish_command(&mut self, result: Result<(), CommandError>) {
        if self.command.take().is_some() {
            self.events.push_back(Event::Command(result));
        }
    }

    fn is_running(&self, id: NodeId, since: Time) -> bool {
        self.list().in_ring(id) && self.heard.get(&id).is_some_and(|&heard| heard > since)
    }

    /// Each request also moves the token, which reveals whether the member has just died.
    fn ask_to_forget(&mut self, cx: &mut Context, id: NodeId) {
        let period = self.settings.fail_after / 10;
        if self.command.as_mut().is_some_and(|running| running.retry.fire(cx, period, period)) {
            self.request_departure(cx, id, true);
            cx.wake_at(cx.now);
        }
    }

    fn recover(&mut self, cx: &mut Context) {
        self.membership.left = false;
        self.found(cx, List { recovered: true, ..self.list_of_one(1) });
        self.command.iter_mut().for_each(|running| running.goal = Goal::Commit);
        cx.wake_at(cx.now);
    }

    fn adopt(&mut self) {
        if let Some(ring) = self.rivalry.rivals.foremost().map(|rival| rival.ring) {
            self.finish_command(Ok(()));
            self.switch_to(ring, true);
        }
    }
}
