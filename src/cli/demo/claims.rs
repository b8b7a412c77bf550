//! Checks the demo's claims, and prints those that hold.

use std::time::Duration;

use crate::cli::Failure;
use crate::cli::output::print;

pub fn check(holds: bool, otherwise: &str) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(Failure::failed(otherwise)) }
}

pub fn passed(claim: String) -> Result<(), Failure> {
    print(format!("  ok: {claim}\n"))
}

pub fn seconds(duration: Duration) -> String {
    format!("{:.2} s", duration.as_secs_f64())
}
