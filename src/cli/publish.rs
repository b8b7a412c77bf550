//! `redy publish`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write as _};
use std::os::unix::ffi::OsStringExt as _;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;
use std::{iter, thread};

use tokio::sync::mpsc;

use super::output::Printer;
use super::stderr::note;
use super::{Failure, Global};
use crate::api::framing::{CHUNK, Splitter, TooLong};
use crate::api::{Problem, Receipt};
use crate::client::{Client, PublishOptions, Publisher, Receipts};
use crate::config::parse_duration;
use crate::model::{MAX_PAYLOAD, Qos, check_topic};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Such as door/front
    topic: String,
    /// The message, of up to 1 MiB [default: all of stdin]
    #[arg(group = "source", allow_negative_numbers = true)]
    payload: Option<OsString>,
    /// Publish the content of this file as one message
    #[arg(long, group = "source")]
    file: Option<PathBuf>,
    /// Publish each line of stdin as a message, stopping at the first failure
    #[arg(long, group = "source")]
    lines: bool,
    /// One of unreliable, reliable, source, total, k:N, majority, all
    #[arg(long, value_name = "LEVEL", default_value_t)]
    qos: Qos,
    /// Make a retry safe: the same KEY is published once. With --lines, line n has the id KEY:n
    #[arg(long, value_name = "KEY")]
    id: Option<String>,
    /// Confirm once the message is in this node's outbox, with or without a quorum
    #[arg(long)]
    queue: bool,
    /// How long to wait for a quorum and a confirmation
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    timeout: Duration,
}

pub async fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let Args { topic, payload, file, lines, qos, id, queue, timeout } = args;
    check_topic(&topic).map_err(Failure::usage)?;
    let mut options = PublishOptions::default().qos(qos).queue(queue).timeout(timeout);
    if let Some(id) = id {
        options = options.id(id);
    }
    let client = global.client()?;
    let mut report =
        Report { printer: Printer::default(), json: global.json, asked: qos, reached: qos };
    if lines {
        return publish_lines(&client, &topic, &options, report).await;
    }
    let payload = match (payload, file) {
        (Some(payload), _) => payload.into_vec(),
        (None, Some(path)) => read_file(&path)?,
        (None, None) => read_message(io::stdin(), None).map_err(unreadable_stdin)??,
    };
    report.add(client.publish(&topic, payload, &options).await?);
    report.printer.flush()
}

fn read_file(path: &Path) -> Result<Vec<u8>, Failure> {
    let read = |file: File| read_message(&file, Some(file.metadata()?.len()));
    File::open(path)
        .and_then(read)
        .map_err(|error| Failure::usage(format!("cannot read {}: {error}", path.display())))?
}

/// Reads no further than the limit, since the source may be endless.
fn read_message(source: impl Read, size: Option<u64>) -> io::Result<Result<Vec<u8>, Failure>> {
    let mut payload = Vec::new();
    source.take(MAX_PAYLOAD as u64 + 1).read_to_end(&mut payload)?;
    if payload.len() > MAX_PAYLOAD {
        // Pipes and devices report a size of 0.
        let size = size.filter(|&size| size > MAX_PAYLOAD as u64);
        return Ok(Err(Failure::Refused(Problem::too_large("the message", size).message)));
    }
    Ok(Ok(payload))
}

async fn publish_lines(
    client: &Client,
    topic: &str,
    options: &PublishOptions,
    report: Report,
) -> Result<(), Failure> {
    let (publisher, receipts) = client.publisher(options).await?;
    let mut confirming = pin!(confirm_lines(receipts, report));
    tokio::select! {
        // If a line cannot be sent, wait for the receipts of the earlier ones, and report their
        // failure first.
        sent = send_lines(publisher, topic) => confirming.await.and(sent),
        // The ring can fail while stdin is silent.
        confirmed = &mut confirming => confirmed,
    }
}

async fn send_lines(mut publisher: Publisher, topic: &str) -> Result<(), Failure> {
    let mut stdin = read_stdin();
    let mut input = Splitter::default();
    let mut number = 1u64;
    loop {
        let piece = stdin.recv().await.transpose().map_err(unreadable_stdin)?;
        match &piece {
            Some(bytes) => input.push(bytes),
            None => input.end_last_line(),
        }
        while let Some(line) = input.next_line().map_err(|TooLong| {
            Failure::Refused(Problem::too_large(format_args!("line {number}"), None).message)
        })? {
            publisher.send(topic, &line).await?;
            number += 1;
        }
        if piece.is_none() {
            return Ok(());
        }
    }
}

async fn confirm_lines(mut receipts: Receipts, mut report: Report) -> Result<(), Failure> {
    let mut number = 1u64;
    let end = loop {
        match report.printer.next(receipts.next()).await? {
            Ok(Some(receipt)) => report.add(receipt),
            Ok(None) => break Ok(()),
            Err(error) => {
                break Err(Failure::of_kind(error.kind(), format!("line {number}: {error}")));
            }
        }
        number += 1;
    };
    let flushed = report.printer.flush();
    end.and(flushed)
}

/// Reads stdin on a thread, which works for files, pipes and terminals alike, and reads ahead.
fn read_stdin() -> mpsc::Receiver<io::Result<Vec<u8>>> {
    let (pieces, receiver) = mpsc::channel(2);
    thread::spawn(move || {
        let mut buffer = vec![0; CHUNK];
        let reads = iter::from_fn(|| match io::stdin().read(&mut buffer) {
            Ok(0) => None,
            read => Some(read.map(|length| buffer[..length].to_vec())),
        });
        reads
            .filter(|read| {
                !read.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted)
            })
            .try_for_each(|read| pieces.blocking_send(read))
    });
    receiver
}

fn unreadable_stdin(error: io::Error) -> Failure {
    Failure::failed(format!("cannot read stdin: {error}"))
}

/// Prints receipts.
struct Report {
    printer: Printer,
    json: bool,
    asked: Qos,
    /// The previous receipt's level, so that a shortfall is mentioned only when it changes.
    reached: Qos,
}

impl Report {
    fn add(&mut self, receipt: Receipt) {
        if ![self.asked, self.reached].contains(&receipt.qos) {
            note(format_args!(
                "warning: reached {}, not {}, because the ring has too few members",
                receipt.qos, self.asked
            ));
        }
        self.reached = receipt.qos;
        let out = &mut self.printer.unwritten;
        match receipt.seq {
            _ if self.json => receipt.write_json(self.asked, out),
            Some(seq) => writeln!(out, "{seq}").expect("a vector grows as needed"),
            None => out.extend_from_slice(b"-\n"),
        }
    }
}
