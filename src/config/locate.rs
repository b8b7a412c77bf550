//! Default paths, and the few settings that a client needs.
//!
//! A client reads no secret and checks no other setting, so it works for a user who may not read
//! the key, and while the file is being edited for the daemon's next start.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};

use super::layers::Layers;
use super::sources::Environment;
use super::values::{listen, or_none};
use super::{Error, Overrides};

const PACKAGED_CONFIG: &str = "/etc/redy/redy.toml";
const PACKAGED_SOCKET: &str = "/run/redy/redy.sock";

/// The socket's name in the data directory.
pub const SOCKET_NAME: &str = "redy.sock";

pub fn config_file(named: Option<&Path>, environment: &Environment) -> Option<PathBuf> {
    let packaged = || Path::new(PACKAGED_CONFIG).exists().then(|| PACKAGED_CONFIG.into());
    named.map(Path::to_owned).or_else(|| environment.path("REDY_CONFIG")).or_else(packaged)
}

/// The default data directory. The XDG specification says to ignore relative paths.
pub fn state_directory(environment: &Environment) -> Option<PathBuf> {
    let absolute = |name| environment.path(name).filter(|path| path.is_absolute());
    let state = absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")));
    Some(state?.join("redy"))
}

/// The socket that the configuration names. If it names none: that of a daemon which this user
/// runs with the defaults, or else the packaged service's.
pub fn client_socket(file: Option<&Path>) -> Result<PathBuf, Error> {
    socket(&mut client_layers(file)?)
}

/// The configuration's `api.token_file`.
pub fn client_token_file(file: Option<&Path>) -> Result<Option<PathBuf>, Error> {
    client_layers(file)?.path("api.token_file")
}

/// The configuration's `api.listen`.
pub fn client_api_address(file: Option<&Path>) -> Result<Option<SocketAddr>, Error> {
    client_layers(file)?.get_or("api.listen", "", or_none(listen))
}

fn client_layers(named: Option<&Path>) -> Result<Layers, Error> {
    let environment = Environment::of_process();
    // The packaged file may be readable only by the service's user.
    let is_private = |file: &Path| {
        named.is_none()
            && file == Path::new(PACKAGED_CONFIG)
            && access(file, Access::READ_OK).is_err()
    };
    let file = config_file(named, &environment).filter(|file| !is_private(file));
    Layers::load(file.as_deref(), environment, &Overrides::default())
}

pub(super) fn socket(layers: &mut Layers) -> Result<PathBuf, Error> {
    let in_data_dir = layers.path("node.data_dir")?.map(|directory| directory.join(SOCKET_NAME));
    let own = state_directory(&layers.environment).map(|directory| directory.join(SOCKET_NAME));
    let found = layers.path("api.socket")?.or(in_data_dir).or(own.filter(|path| path.exists()));
    Ok(found.unwrap_or_else(|| PACKAGED_SOCKET.into()))
}
