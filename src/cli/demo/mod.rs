//! `redy demo`: three real daemons on loopback, put through their paces.

mod claims;
mod greenhouse;
mod site;
mod tour;

use std::future::pending;
use std::time::Duration;

use futures_util::future::select_all;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use self::site::Site;
use super::Failure;
use super::output::print;
use super::stderr::note;

/// Far beyond what the tour takes, so that only a hang reaches it.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Leave the daemons running until Ctrl-C, and print commands to try on them
    #[arg(long)]
    keep: bool,
}

pub async fn run(Args { keep }: Args) -> Result<(), Failure> {
    // Signals are caught before the site exists, so that it is always dropped, which cleans up.
    let mut signals = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()]
        .into_iter()
        .map(signal)
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| Failure::failed(format!("cannot catch signals: {error}")))?;
    let interrupted = select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv())));

    let mut site = Site::new()?;
    let mut toured = false;
    let demo = async {
        show(&mut site).await?;
        toured = true;
        if keep {
            site.start().await?;
            print(suggestions(&site))?;
            pending::<()>().await;
        }
        Ok(())
    };
    tokio::select! {
        // A terminal's Ctrl-C stops the daemons too, which is no failure of theirs.
        biased;
        _ = interrupted => toured.then_some(()).ok_or_else(|| Failure::failed("interrupted")),
        result = demo => result,
    }
}

async fn show(site: &mut Site) -> Result<(), Failure> {
    let result = timeout(PATIENCE, tour::run(site)).await.unwrap_or_else(|_| {
        Err(Failure::failed("the daemons made no progress; does a firewall filter loopback?"))
    });
    result.map_err(|failure| match failure {
        Failure::ClosedPipe => Failure::ClosedPipe,
        // Always status 1: the others would wrongly blame the user's own arguments or messages.
        Failure::Failed(cause)
        | Failure::Usage(cause)
        | Failure::Refused(cause)
        | Failure::Unknown(cause) => {
            site.daemons.iter().for_each(|daemon| note(daemon.last_words()));
            Failure::Failed(cause)
        }
    })
}

fn suggestions(site: &Site) -> String {
    let redy = quoted(&site.program().to_string_lossy());
    let [one, two, three] =
        site.daemons.each_ref().map(|daemon| quoted(&daemon.socket().to_string_lossy()));
    format!(
        "\nThe daemons run until Ctrl-C. In other terminals, try:\n  \
         {redy} --socket {one} subscribe 'door/#'\n  \
         {redy} --socket {two} publish door/front open\n  \
         {redy} --socket {one} detect temperature 35\n  \
         {redy} --socket {three} subscribe --from start '$redy/#'\n  \
         {redy} --socket {two} status\n"
    )
}

/// `word` as a shell would have to be given it.
fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
