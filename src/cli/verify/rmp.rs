//! `redy verify rmp`.

use std::time::Duration;

use clap::ValueEnum as _;

use crate::cli::{Failure, Global};
use crate::verify::rmp::{Bounds, Budget, RmpModel, Script};
use crate::verify::{self, Route};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// What the sites' users do [default: all of them]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    script: Vec<Script>,
    /// The most faults in one run. Each one more takes some hundred times as long
    #[arg(long, value_name = "N", default_value_t = 1)]
    faults: u8,
    /// The most of them that lose a frame [default: --faults, as for each kind below]
    #[arg(long, value_name = "N")]
    losses: Option<u8>,
    /// The most that repeat a frame later
    #[arg(long, value_name = "N")]
    duplicates: Option<u8>,
    /// The most that delay a frame or a sync
    #[arg(long, value_name = "N")]
    delays: Option<u8>,
    /// The most that cut a site's power for a while
    #[arg(long, value_name = "N")]
    crashes: Option<u8>,
    /// The most that cut a site off for a while
    #[arg(long, value_name = "N")]
    isolations: Option<u8>,
    /// The most that bring the script's next event forward
    #[arg(long, value_name = "N")]
    early_cues: Option<u8>,
    /// How long the ring must stay at rest at the end of a run. The default outlasts every back-off
    #[arg(long, value_name = "DURATION", default_value = "31s", value_parser = calm)]
    calm: Duration,
    /// Decides the sites' random waits
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Stop after about this many states
    #[arg(long, value_name = "N")]
    max_states: Option<u64>,
    /// Run only this route, which a search with the same options printed
    #[arg(long, value_name = "ROUTE")]
    replay: Option<Route>,
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let limit = |kind: Option<u8>| kind.unwrap_or(u8::MAX).min(args.faults);
    let budget = Budget {
        total: args.faults,
        losses: limit(args.losses),
        duplicates: limit(args.duplicates),
        delays: limit(args.delays),
        crashes: limit(args.crashes),
        isolations: limit(args.isolations),
        early_cues: limit(args.early_cues),
    };
    let chosen = |script: &Script| args.script.is_empty() || args.script.contains(script);
    let scripts = Script::value_variants().iter().copied().filter(chosen).collect();
    let Args { calm, seed, max_states, .. } = args;
    let model = RmpModel::new(Bounds { scripts, budget, calm, seed, max_states });
    let report = match &args.replay {
        Some(route) => verify::replay(&model, route).map_err(Failure::usage)?,
        None => model.search(),
    };
    super::conclude(&report, global)
}

fn calm(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(600);
    let calm = humantime::parse_duration(text).ok().filter(|calm| allowed.contains(calm));
    calm.ok_or("write a time from 1s to 10m")
}
