//! Everything but results goes to stderr. Unlike `eprintln!`, this does not panic when a pipe
//! closes.

use std::fmt::Display;
use std::io::{self, Write as _};

/// Writes one line to stderr.
pub fn note(line: impl Display) {
    // If stderr fails, there is nowhere left to say so.
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}
