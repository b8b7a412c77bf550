//! `redy completions`.

use clap_complete::Shell;

use super::Failure;
use super::output::print;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The shell to complete for
    shell: Shell,
}

pub fn run(Args { shell }: Args, mut command: clap::Command) -> Result<(), Failure> {
    // The generator panics if it cannot write, as to a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "redy", &mut script);
    print(script)
}
