//! `redy man`.

use std::fs;
use std::path::PathBuf;

use super::Failure;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to write redy.1 and a page for each command; it is made if need be
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(Args { directory }: Args, command: clap::Command) -> Result<(), Failure> {
    let written =
        fs::create_dir_all(&directory).and_then(|()| clap_mangen::generate_to(command, &directory));
    written.map_err(|error| {
        let directory = directory.display();
        Failure::failed(format!("cannot write to {directory}: {error}; choose another directory"))
    })
}
