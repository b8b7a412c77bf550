//! `redy detect`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt as _;
use std::time::Duration;

use super::output::{print, print_json};
use super::{Failure, Global};
use crate::config::parse_duration;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// One of this node's detection units
    unit: String,
    /// The reading: JSON such as 21.5 or true, or else text
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    /// How long to wait for it to be committed or queued
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    timeout: Duration,
}

pub async fn run(Args { unit, value, timeout }: Args, global: &Global) -> Result<(), Failure> {
    let detection = global.client()?.detect(&unit, value.into_vec(), timeout).await?;
    match detection.seq {
        _ if global.json => print_json(&detection),
        Some(seq) => print(format!("{seq}\n")),
        None => print("-\n"),
    }
}
