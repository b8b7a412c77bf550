//! The options that every command takes, and how they lead to a daemon.

use std::env;
use std::path::PathBuf;

use super::Failure;
use crate::client::Client;
use crate::config;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// The configuration file
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print results as JSON, one object a line
    #[arg(long, global = true)]
    pub json: bool,
    /// The daemon's Unix socket [default: $REDY_SOCKET, then the configuration's]
    #[arg(long, global = true, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Reach the daemon over TCP instead, at http://HOST:PORT
    #[arg(long, global = true)]
    pub url: Option<String>,
    /// The file with the token for --url [default: the configuration's api.token_file]
    #[arg(long, global = true, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
}

impl Global {
    /// A client of the daemon that the user means.
    pub fn client(&self) -> Result<Client, Failure> {
        match (&self.socket, &self.url) {
            (Some(_), Some(_)) => Err(Failure::usage("give either --socket or --url, not both")),
            (Some(socket), None) => Ok(Client::unix(socket)),
            (None, Some(url)) => Ok(Client::http(url, &self.token()?)?),
            (None, None) => Ok(Client::unix(self.find_socket()?)),
        }
    }

    fn find_socket(&self) -> Result<PathBuf, Failure> {
        match env::var_os("REDY_SOCKET").filter(|path| !path.is_empty()) {
            Some(path) => Ok(path.into()),
            None => Ok(config::client_socket(self.config.as_deref())?),
        }
    }

    pub fn token(&self) -> Result<String, Failure> {
        let path = match &self.token_file {
            Some(path) => path.clone(),
            None => config::client_token_file(self.config.as_deref())?
                .ok_or_else(|| Failure::usage("--url needs a token; pass --token-file"))?,
        };
        Ok(config::read_token(&path)?)
    }
}
