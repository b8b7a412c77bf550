//! `redy subscribe`.

use super::output::Printer;
use super::stderr::note;
use super::{Failure, Global};
use crate::api::query::parse_from;
use crate::api::{Event, SeqRange};
use crate::client::{self, Start};
use crate::model::{Cursor, Seq};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// An MQTT filter: + stands for one level of a topic, and a final # for any number
    #[arg(default_value = "#")]
    filter: String,
    /// Begin at this place in the log, instead of now
    #[arg(long, value_name = "SEQ|start", value_parser = parse_from)]
    from: Option<Seq>,
    /// Resume after the event that had this cursor
    #[arg(long, value_name = "CURSOR", conflicts_with = "from")]
    after: Option<Cursor>,
    /// End after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

pub async fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let start = args.from.map(|seq| Start::From(seq.0)).or(args.after.map(Start::After));
    let mut events = global.client()?.subscribe(&args.filter, start.unwrap_or_default()).await?;
    let mut printer = Printer::default();
    let mut messages = 0;
    while args.count != Some(messages) {
        let event = match printer.next(events.next()).await? {
            Ok(event) => event,
            Err(error) => return printer.flush().and(Err(interrupted(&error, events.cursor()))),
        };
        messages += u64::from(matches!(event, Event::Message(_)));
        if global.json {
            event.write_json(&mut printer.unwritten);
        } else {
            print_plain(&event, &mut printer)?;
        }
    }
    printer.flush()
}

fn print_plain(event: &Event, printer: &mut Printer) -> Result<(), Failure> {
    match event {
        Event::Message(message) => {
            printer.unwritten.extend_from_slice(&message.payload);
            printer.unwritten.push(b'\n');
        }
        Event::Ring(_) => {}
        Event::Gap(SeqRange { from, to, .. }) => {
            printer.flush()?;
            note(format_args!("gap: seq {from} to {to} are no longer on this node"));
        }
        Event::Retracted(SeqRange { from, to, .. }) => {
            printer.flush()?;
            note(format_args!("retracted: seq {from} to {to} were dropped from the log"));
        }
    }
    Ok(())
}

fn interrupted(error: &client::Error, cursor: Option<Cursor>) -> Failure {
    Failure::Failed(match cursor {
        Some(cursor) => format!("{error}; resume with --after {cursor}"),
        None => format!("{error}; nothing was delivered before that"),
    })
}
