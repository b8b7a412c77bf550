//! `redy run`.

use super::{Failure, Global};
use crate::config::{Config, Overrides};
use crate::daemon;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    overrides: Overrides,
}

pub async fn run(args: Args, global: &Global) -> Result<(), Failure> {
    if global.url.is_some() {
        return Err(Failure::usage("--url is for clients; set api.listen to serve the API on TCP"));
    }
    let (file, socket) = (global.config.clone(), global.socket.clone());
    let load = move || {
        let mut config = Config::load(file.as_deref(), &args.overrides)?;
        if let Some(socket) = &socket {
            config.api.socket.clone_from(socket);
        }
        Ok(config)
    };
    Ok(daemon::run(load).await?)
}

impl From<daemon::Error> for Failure {
    fn from(error: daemon::Error) -> Self {
        if error.is_misconfiguration() { Self::usage(error) } else { Self::failed(error) }
    }
}
