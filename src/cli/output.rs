//! Results go to stdout. Unlike `println!`, nothing here panics when a pipe closes.

use std::io::{self, ErrorKind, Write as _};
use std::pin::pin;

use futures_util::FutureExt as _;
use serde::Serialize;

use super::Failure;
use crate::api::framing::{CHUNK, write_json_line};

/// Writes to stdout at once.
pub fn print(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()).map_err(|error| {
        match error.kind() {
            ErrorKind::BrokenPipe => Failure::ClosedPipe,
            _ => Failure::failed(format!("cannot write to stdout: {error}")),
        }
    })
}

/// Writes one line of JSON to stdout.
pub fn print_json(value: &impl Serialize) -> Result<(), Failure> {
    let mut line = Vec::new();
    write_json_line(value, &mut line);
    print(line)
}

/// A stream of results, which are written together while more keep coming and at once otherwise.
#[derive(Debug, Default)]
pub struct Printer {
    pub unwritten: Vec<u8>,
}

impl Printer {
    /// Awaits the next result, first writing the earlier ones if it is not ready yet.
    pub async fn next<T>(&mut self, next: impl Future<Output = T>) -> Result<T, Failure> {
        let mut next = pin!(next);
        if self.unwritten.len() < CHUNK
            && let Some(ready) = next.as_mut().now_or_never()
        {
            return Ok(ready);
        }
        self.flush()?;
        Ok(next.await)
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        print(&self.unwritten)?;
        self.unwritten.clear();
        Ok(())
    }
}
