//! The command line: one file per command.
//!
//! A command has an `Args` and a `run`, which returns a [`Failure`] rather than exiting.

mod artifact;
mod bench;
mod check;
mod completions;
mod demo;
mod detect;
mod doctor;
mod failure;
mod global;
mod keygen;
mod man;
mod output;
mod publish;
mod ring;
mod run;
#[cfg(feature = "checkers")]
mod sim;
mod status;
mod stderr;
mod subscribe;
mod ui;
#[cfg(feature = "checkers")]
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory as _, Parser, Subcommand};

use self::failure::Failure;
use self::global::Global;

const EXIT_STATUSES: &str = "Exit status: 0 done; 1 failed; 2 bad usage or configuration; \
                             3 refused, certainly not published; 4 outcome unknown.";

#[derive(Debug, Parser)]
#[command(name = "redy", version, about, after_help = EXIT_STATUSES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the daemon, until SIGTERM or SIGINT; SIGHUP reloads keys, rules and the log level
    Run(run::Args),
    /// Show three real daemons at work on loopback
    Demo(demo::Args),
    /// Make a cluster key
    Keygen(keygen::Args),
    /// Validate the configuration and the rules, and print the effective settings
    Check(check::Args),
    /// Show this node, its ring, its peers and its artifacts
    Status(status::Args),
    /// Test the network, the keys and the disk of a running node, and say what to change
    Doctor,
    /// Print the address of the status page, and serve it if the daemon does not
    Ui(ui::Args),
    /// Publish a message, or each line of stdin
    #[command(after_help = EXIT_STATUSES)]
    Publish(publish::Args),
    /// Print messages as they are delivered
    Subscribe(subscribe::Args),
    /// Give a detection unit a reading
    #[command(after_help = EXIT_STATUSES)]
    Detect(detect::Args),
    /// Spread files to every node
    #[command(subcommand)]
    Artifact(artifact::Args),
    /// Change who votes, or start again after losing most voters
    #[command(subcommand)]
    Ring(ring::Args),
    /// Measure the rate and the latency of a running cluster
    Bench(bench::Args),
    /// Run the protocols on virtual time, to see what settings do
    #[cfg(feature = "checkers")]
    #[command(subcommand)]
    Sim(sim::Args),
    /// Model-check the protocols' own code, within bounds
    #[cfg(feature = "checkers")]
    #[command(subcommand)]
    Verify(verify::Args),
    /// Print a script that completes commands in a shell
    Completions(completions::Args),
    /// Write the manual pages
    Man(man::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { command, global } = Cli::parse();
    let result = match command {
        Command::Run(args) => block_on(run::run(args, &global)),
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Keygen(args) => keygen::run(args, &global),
        Command::Check(args) => check::run(args, &global),
        Command::Status(args) => block_on(status::run(args, &global)),
        Command::Doctor => block_on(doctor::run(&global)),
        Command::Ui(args) => block_on(ui::run(args, &global)),
        Command::Publish(args) => block_on(publish::run(args, &global)),
        Command::Subscribe(args) => block_on(subscribe::run(args, &global)),
        Command::Detect(args) => block_on(detect::run(args, &global)),
        Command::Artifact(args) => block_on(artifact::run(args, &global)),
        Command::Ring(args) => block_on(ring::run(args, &global)),
        Command::Bench(args) => block_on(bench::run(args, &global)),
        #[cfg(feature = "checkers")]
        Command::Sim(args) => sim::run(args, &global),
        #[cfg(feature = "checkers")]
        Command::Verify(args) => verify::run(args, &global),
        Command::Completions(args) => completions::run(args, Cli::command()),
        Command::Man(args) => man::run(args, Cli::command()),
    };
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

/// Runs a command on the calling thread.
fn block_on(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| Failure::failed(format!("cannot start the runtime: {error}")))?;
    let result = runtime.block_on(command);
    // A read of stdin or a name lookup may still be blocked, and must not hold up the exit.
    runtime.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_are_consistent() {
        Cli::command().debug_assert();
    }
}
