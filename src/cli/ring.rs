//! `redy ring`.

use std::io::{self, IsTerminal as _};

use super::output::{print, print_json};
use super::stderr::note;
use super::{Failure, Global};
use crate::api::Status;
use crate::client::Client;

#[derive(Debug, clap::Subcommand)]
pub enum Args {
    /// Take this node out of the roster; it is a listener until it is restarted
    Leave,
    /// Take a voter that is gone for good out of the roster
    Forget {
        /// The voter's name, as `redy status` lists it
        name: String,
    },
    /// Found a new ring from this node's log, when most voters are gone for good
    Recover(Consent),
    /// Set this node's log aside, and join the ring that `recover` founded on another node
    Adopt(Consent),
}

#[derive(Debug, clap::Args)]
pub struct Consent {
    /// Accept the loss of messages without being asked
    #[arg(long, short)]
    yes: bool,
}

pub async fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let client = global.client()?;
    let (command, result) = match args {
        Args::Leave => {
            client.leave_ring().await?;
            ("leave", "This node has left the roster, and listens until it restarts.".to_owned())
        }
        Args::Forget { name } => {
            client.forget_voter(&name).await?;
            ("forget", format!("{name} is no longer a voter."))
        }
        Args::Recover(consent) => {
            consent.obtain(&client, recovery_warning).await?;
            client.recover_ring().await?;
            let result = "This node has founded a new ring. \
                          Run `redy ring adopt` on each old member that comes back.";
            ("recover", result.to_owned())
        }
        Args::Adopt(consent) => {
            consent.obtain(&client, adoption_warning).await?;
            client.adopt_ring().await?;
            ("adopt", "This node has set its log aside, and is joining the other ring.".to_owned())
        }
    };
    if global.json {
        print_json(&serde_json::json!({ "done": command }))
    } else {
        print(result + "\n")
    }
}

impl Consent {
    /// Says what may be lost, and succeeds if the user accepts that.
    async fn obtain(self, client: &Client, warning: fn(&Status) -> String) -> Result<(), Failure> {
        note(warning(&client.status().await?));
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(Failure::usage("there is no terminal to ask on; pass --yes to go ahead"));
        }
        note("Type yes to go ahead:");
        let mut answer = String::new();
        match io::stdin().read_line(&mut answer) {
            Ok(_) if answer.trim().eq_ignore_ascii_case("yes") => Ok(()),
            _ => Err(Failure::failed("the answer was not yes, so nothing was changed")),
        }
    }
}

fn recovery_warning(Status { node, ring, .. }: &Status) -> String {
    format!(
        "This founds a new ring from the log of {name}, which ends at seq {head}.\n\
         Messages that {name} never received are lost, even if they were confirmed.\n\
         Do this on one survivor only: the one whose log ends latest in `redy status`.",
        name = node.name,
        head = ring.head,
    )
}

fn adoption_warning(Status { node, ring, .. }: &Status) -> String {
    format!(
        "This sets aside the log of {name}, which ends at seq {head}, and joins the other ring.\n\
         Messages that the other ring lacks are lost to it, even if they were confirmed.",
        name = node.name,
        head = ring.head,
    )
}
