//! A data directory that is not as its node left it.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use bytes::Bytes;
use prost::Message;

use super::stage::{HOSTS, RETAIN, Stage};
use super::{Target, mutation};
use crate::model::{NodeId, Qos, Seq};
use crate::protocol::rmp::{Command, Entry, Identity, StoredOutbox};
use crate::sim::disk::SimDisk;
use crate::sim::world::{Setup, Stop};
use crate::state::Machines;
use crate::storage::disk::parent;
use crate::storage::format::{FRAME_HEADER, PREAMBLE, Place, body_length};
use crate::storage::{self, Disk, Error, RingStores};
use crate::wire::proto::storage as pb;

/// Damage never changes an entry, never goes unnoticed, and never shortens the log without a change
/// of id. Whatever was found, the next start finds no damage, and a node runs.
pub const RECOVERY: Target = Target { name: "recovery", check, mutate: mutation::message, samples };

const FRESH: NodeId = NodeId(1);

/// The log and the outbox of a node that was stopped cleanly, by path.
static FILES: LazyLock<Vec<(String, Vec<u8>)>> = LazyLock::new(|| {
    let mut stage = Stage::new(2);
    HOSTS.into_iter().for_each(|host| stage.start(host));
    stage.run(2500);
    for value in ["31", "29", "32", "28"] {
        stage.detect(0, value);
        stage.queue(0, 1);
        stage.publish(1, Qos::Majority, 100);
        stage.run(100);
    }
    stage.world.stop(1, Stop::Kill);
    stage.run(3000);
    for id in 2..4 {
        stage.queue(0, id);
        stage.run(100);
    }
    let host = &mut stage.world.hosts[0];
    host.process.take().expect("it is running").stores.ring.close().expect("the disk works");
    let with_contents = |(path, _): (String, u64)| {
        let contents = host.disk.read(&path).expect("the disk works").expect("it is listed");
        (path, contents)
    };
    host.disk.files().into_iter().map(with_contents).collect()
});

static UNHARMED: LazyLock<Found> = LazyLock::new(|| {
    let disk = SimDisk::new(0);
    Input::default().write(&disk);
    Found::on(&disk).expect("nothing is wrong with it")
});

#[derive(Message)]
struct Input {
    #[prost(message, repeated, tag = 1)]
    rots: Vec<Rot>,
    #[prost(message, repeated, tag = 2)]
    forgeries: Vec<Forgery>,
}

/// Damage that a failing disk does to one file.
#[derive(Message)]
struct Rot {
    #[prost(uint32, tag = 1)]
    file: u32,
    #[prost(uint32, tag = 2)]
    offset: u32,
    /// The bits to flip from `offset` on. Using a mask keeps a fuzzer from copying in a valid
    /// checksum.
    #[prost(bytes = "vec", tag = 3)]
    mask: Vec<u8>,
    /// Whether the file is cut off where the mask ends.
    #[prost(bool, tag = 4)]
    cut: bool,
    #[prost(bool, tag = 5)]
    lost: bool,
}

/// What a bug might write: any message in the place of another, with a sound checksum.
#[derive(Message)]
struct Forgery {
    #[prost(uint32, tag = 1)]
    file: u32,
    #[prost(uint32, tag = 2)]
    frame: u32,
    #[prost(bytes = "vec", tag = 3)]
    message: Vec<u8>,
}

impl Input {
    fn write(&self, disk: &SimDisk) {
        for (index, (path, genuine)) in FILES.iter().enumerate() {
            let is_here = |file: u32| file as usize % FILES.len() == index;
            let mut messages = messages_in(genuine);
            for forgery in self.forgeries.iter().filter(|it| is_here(it.file)) {
                let frame = forgery.frame as usize % messages.len();
                messages[frame] = &forgery.message;
            }
            let mut contents = reframe(path, genuine, &messages);
            let rots = self.rots.iter().filter(|it| is_here(it.file));
            for rot in rots.clone() {
                let offset = rot.offset as usize % (contents.len() + 1);
                let end = offset + rot.mask.len();
                contents.resize(if rot.cut { end } else { end.max(contents.len()) }, 0);
                contents[offset..].iter_mut().zip(&rot.mask).for_each(|(byte, mask)| *byte ^= mask);
            }
            if rots.clone().all(|rot| !rot.lost) {
                let written = disk.create_dir(parent(path)).and(disk.replace(path, &contents));
                written.expect("the disk works");
            }
        }
    }
}

/// The head of a sound file, and then its records.
fn messages_in(file: &[u8]) -> Vec<&[u8]> {
    let (mut rest, mut messages) = (&file[PREAMBLE..], Vec::new());
    while let Some((header, after)) = rest.split_first_chunk::<FRAME_HEADER>() {
        let message;
        (message, rest) = after.split_at(body_length(*header) as usize);
        messages.push(message);
    }
    messages
}

/// A file like `genuine`, but with these messages.
fn reframe(path: &str, genuine: &[u8], messages: &[&[u8]]) -> Vec<u8> {
    let head = messages_in(genuine)[0];
    let salt = match path {
        "outbox" => pb::Outbox::decode(head).map(|head| head.salt),
        _ if path.ends_with(".segment") => pb::Segment::decode(head).map(|head| head.salt),
        _ if path.ends_with(".snapshot") => pb::Snapshot::decode(head).map(|head| head.salt),
        _ => Ok(0),
    };
    let (salt, mut file) = (salt.expect("the head is sound"), genuine[..PREAMBLE].to_vec());
    for (index, message) in messages.iter().enumerate() {
        let place = Place { salt: if index == 0 { 0 } else { salt }, offset: file.len() as u64 };
        file.extend((message.len() as u32).to_le_bytes());
        file.extend(place.checksum(message));
        file.extend(*message);
    }
    file
}

/// Each packet that the outbox has a record of, with its counter.
fn ever_queued() -> Vec<(u64, Bytes)> {
    let (_, file) = FILES.iter().find(|(path, _)| path == "outbox").expect("there is an outbox");
    let messages = messages_in(file);
    let packet = |record: &&[u8]| match pb::Record::decode(*record).ok()?.kind? {
        pb::record::Kind::Packet(packet) => Some(packet),
        _ => None,
    };
    let first = pb::Outbox::decode(messages[0]).expect("the head is sound").first;
    (first..).zip(messages[1..].iter().filter_map(packet)).collect()
}

/// What a start finds.
#[derive(Debug, PartialEq)]
struct Found {
    identity: Identity,
    last: Seq,
    entries: BTreeMap<Seq, Entry>,
    queued: Vec<(u64, Bytes)>,
    damaged: bool,
}

impl Found {
    fn on(disk: &SimDisk) -> Result<Self, Error> {
        let settings = storage::Settings { retain: RETAIN };
        let (mut stores, ring) = RingStores::open(
            disk.clone(),
            settings,
            (&Setup::new(0, 1).node.rmp, Machines::new()),
            FRESH,
        )?;
        let mut entries = Vec::new();
        for span in ring.holdings.spans {
            entries.extend(stores.log.read(*span.start(), *span.end(), usize::MAX)?);
        }
        assert!(!stores.log.has_found_damage(), "what a start has accepted can be read");
        Ok(Self {
            identity: ring.identity,
            last: ring.holdings.last,
            entries: entries.into_iter().map(|entry| (entry.first, entry)).collect(),
            queued: ring.outbox.map_or(Vec::new(), |StoredOutbox { pending, .. }| pending),
            damaged: !stores.damage.is_empty(),
        })
    }
}

fn samples() -> Vec<Vec<u8>> {
    let mut inputs = Vec::new();
    for (file, (_, contents)) in (0..).zip(&*FILES) {
        let size = contents.len() as u32;
        let rots = [
            Rot { file, offset: size / 2, mask: vec![1], ..Rot::default() },
            Rot { file, offset: size - 1, cut: true, ..Rot::default() },
            Rot { file, lost: true, ..Rot::default() },
        ];
        inputs.extend(rots.map(|rot| Input { rots: vec![rot], ..Input::default() }));
        for (frame, message) in (0..).zip(messages_in(contents)) {
            let forgeries = vec![Forgery { file, frame, message: message.to_vec() }];
            inputs.push(Input { forgeries, ..Input::default() });
        }
    }
    inputs.iter().map(Message::encode_to_vec).collect()
}

fn check(input: &[u8]) {
    let Ok(input) = Input::decode(input) else { return };
    let (mut stage, is_forged) = (Stage::new(2), !input.forgeries.is_empty());
    let disk = stage.world.hosts[0].disk.clone();
    input.write(&disk);
    let found = match Found::on(&disk) {
        Err(Error::Snapshot(_)) if is_forged => return,
        found => found.expect("damage does not stop a node"),
    };
    if !is_forged {
        let is_genuine = |(seq, entry)| UNHARMED.entries.get(seq) == Some(entry);
        assert!(found.entries.iter().all(is_genuine), "an entry has changed");
        // Packets that were committed may come back, since the ring drops a repeat by its counter.
        assert!(found.queued.iter().all(|it| ever_queued().contains(it)), "a packet has changed");
        if found.identity.node != FRESH {
            assert_eq!(found.identity, UNHARMED.identity);
            assert_eq!(found.last, UNHARMED.last, "the log is shorter, but the id is kept");
            assert!(found.damaged || found.entries == UNHARMED.entries, "entries went unnoticed");
        }
    }
    assert_eq!(Found::on(&disk).ok(), Some(Found { damaged: false, ..found }));

    // The audit has seen nothing of this log.
    stage.deceived.set(true);
    stage.start(0);
    stage.run(100);
    stage.command(0, Command::Recover);
    stage.run(1000);
    stage.detect(0, "33");
    stage.queue(0, 4);
    stage.run(500);
    stage.inspect(0);
}

#[cfg(test)]
#[test]
fn the_directory_has_every_kind_of_file() {
    let count = |suffix| FILES.iter().filter(|(path, _)| path.ends_with(suffix)).count();
    assert!(count(".segment") > 2 && count(".snapshot") == 1 && UNHARMED.queued.len() >= 2);
    assert!(UNHARMED.identity.node != FRESH && !UNHARMED.damaged);
}
