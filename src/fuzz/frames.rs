//! Frames that a member of the ring has sealed.
//!
//! A frame gets far only with the right ids, at the right moment. So an input names a scene, which
//! runs the same way every time, and says what is sent in the place of some of its frames.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use prost::Message;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::protobuf::{self, Value};
use super::stage::{HOSTS, RETAIN, Stage};
use super::{Target, mutation};
use crate::model::{NodeId, Qos, Rng};
use crate::protocol::rmp::{Command, Role};
use crate::sim::world::{Setup, Stop};
use crate::state::Machines;
use crate::storage::{self, Stores};
use crate::wire::proto::frame::frame::Control;
use crate::wire::proto::rmp::frame::Kind;
use crate::wire::proto::{frame as pb, log, rmp};
use crate::wire::{Frame, Header, Keyring, OVERHEAD, unpack};

/// No frame makes a node fail, spin, or store what it cannot read again. Only the ring's own frames
/// can harm the ring.
pub const FRAMES: Target = Target { name: "frames", check, mutate, samples: || SAMPLES.clone() };

/// How many nodes found the ring, and what they do.
type Scene = (usize, fn(&mut Stage));

const SCENES: [Scene; 5] =
    [(2, founding), (2, reforming), (2, lagging), (1, catching_up), (1, listening)];

/// How many samples a scene gives of one kind of frame, at most.
const SAMPLES_OF_A_KIND: usize = 6;

static SAMPLES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(samples);

#[derive(Message)]
struct Input {
    #[prost(uint32, tag = 1)]
    scene: u32,
    #[prost(message, repeated, tag = 2)]
    swaps: Vec<Swap>,
}

#[derive(Clone, Message)]
struct Swap {
    /// As [`kind_of`] gives it.
    #[prost(uint32, tag = 1)]
    kind: u32,
    /// How many frames of that kind come before the one to replace.
    #[prost(uint32, tag = 2)]
    skip: u32,
    #[prost(bytes = "vec", repeated, tag = 3)]
    frames: Vec<Vec<u8>>,
}

fn founding(stage: &mut Stage) {
    HOSTS.into_iter().for_each(|host| stage.start(host));
    stage.run(2500);
    stage.detect(0, "31");
    stage.detect(1, "29");
    for qos in [Qos::Unreliable, Qos::Source, Qos::Total, Qos::All] {
        stage.publish(1, qos, 16);
    }
    stage.queue(0, 1);
    stage.queue(1, 1);
    stage.run(700);
    stage.command(1, Command::Leave);
    stage.run(300);
}

fn reforming(stage: &mut Stage) {
    HOSTS.into_iter().for_each(|host| stage.start(host));
    stage.run(1000);
    stage.world.network.isolate(&[1], HOSTS.len());
    HOSTS.into_iter().for_each(|host| _ = stage.publish(host, Qos::Total, 16));
    stage.run(700);
    stage.world.network.cut.clear();
    stage.run(700);
    stage.world.stop(1, Stop::Kill);
    stage.start(1);
    stage.world.network.deaf.insert(1);
    stage.world.network.loss = 0.2;
    HOSTS.into_iter().for_each(|host| _ = stage.publish(host, Qos::Majority, 700));
    stage.run(1500);
}

/// Frames of one epoch arrive in the next.
fn lagging(stage: &mut Stage) {
    HOSTS.into_iter().for_each(|host| stage.start(host));
    stage.run(1000);
    stage.world.network.jitter = Duration::from_millis(600);
    for host in HOSTS.into_iter().cycle().take(8) {
        stage.publish(host, Qos::Total, 16);
        stage.run(800);
    }
}

fn listening(stage: &mut Stage) {
    let setup = &mut stage.world.hosts[1].setup;
    (setup.node.rmp.role, setup.seeds) = (Role::Listener, vec![0]);
    stage.world.network.subnets = 2;
    stage.world.hosts[0].setup.node.link.mtu = 9000;
    stage.start(1);
    stage.start(0);
    stage.run(2500);
    stage.put(0, 70_000);
    stage.detect(1, "31");
    stage.publish(1, Qos::Majority, 16);
    stage.check_up(1);
    stage.run(1500);
}

fn catching_up(stage: &mut Stage) {
    stage.start(0);
    stage.run(2500);
    stage.put(0, 1500);
    stage.remove(0);
    for _ in 0..8 {
        stage.publish(0, Qos::Majority, 500);
        stage.run(10);
    }
    stage.world.network.loss = 0.1;
    stage.start(1);
    stage.run(1500);
    stage.put(1, 3000);
    stage.survey(0);
    stage.run(700);
}

/// A hundred times the tag of a frame's protocol or control, plus the tag of its kind in a
/// protocol.
fn kind_of(frame: &pb::Frame) -> u32 {
    const LEVELS: u32 = 30;
    let last_field = |it: &[u8]| protobuf::decode(it)?.into_iter().rfind(|it| it.tag != LEVELS);
    let outer = last_field(&frame.encode_to_vec()).expect("a frame is not empty");
    let inner = match &outer.value {
        Value::Bytes(inner) if frame.kind.is_some() => last_field(inner),
        _ => None,
    };
    100 * outer.tag + inner.map_or(0, |field| field.tag)
}

/// Opens each datagram, makes its swaps, and seals it again.
struct Forger {
    keyring: Keyring,
    swaps: Vec<Swap>,
    /// The frames that the nodes meant to send, by kind.
    seen: Rc<RefCell<BTreeMap<u32, Vec<pb::Frame>>>>,
    deceived: Rc<Cell<bool>>,
}

impl Forger {
    fn rewrite(&mut self, datagram: &[u8]) -> Vec<u8> {
        let (header, mut opened) = (Header::decode(datagram).expect("a header"), datagram.to_vec());
        let body = self.keyring.open(&header, &mut opened).expect("a node seals what it sends");
        let mut forged = vec![0; Header::LEN];
        for frame in unpack(body) {
            for frame in self.swap(frame.expect("a node sends only frames")) {
                prost::encoding::encode_varint(frame.len() as u64, &mut forged);
                forged.extend(frame);
            }
        }
        forged.resize(forged.len() + OVERHEAD - Header::LEN, 0);
        self.keyring.seal(header.flags, header.boot, header.counter, &mut forged);
        forged
    }

    fn swap(&mut self, genuine: pb::Frame) -> Vec<Vec<u8>> {
        let (kind, mut seen) = (kind_of(&genuine), self.seen.borrow_mut());
        let earlier = seen.entry(kind).or_default();
        let swap =
            self.swaps.iter().find(|it| (it.kind, it.skip as usize) == (kind, earlier.len()));
        let forge = |bytes: &Vec<u8>| {
            let Ok(mut frame) = pb::Frame::decode(&bytes[..]) else { return bytes.clone() };
            if let Some(fragment) = fragment_in(&mut frame).filter(|it| it.size == 0) {
                fragment.size = fragment.bytes.len() as u32;
            }
            self.deceived.set(self.deceived.get() || (frame != genuine && can_deceive(&frame)));
            frame.encode_to_vec()
        };
        let frames = match swap {
            Some(swap) => swap.frames.iter().map(forge).collect(),
            None => vec![genuine.encode_to_vec()],
        };
        earlier.push(genuine);
        frames
    }
}

/// Whether a forgery of this frame can mislead the ring. Besides RMP's frames, a handshake can
/// claim another node's id, and fragments can add up to any frame.
fn can_deceive(frame: &pb::Frame) -> bool {
    matches!(frame.kind, Some(Frame::Rmp(_)))
        || matches!(frame.control, Some(Control::Handshake(_) | Control::Fragment(_)))
}

/// The fragment that a frame carries, if any. In an input, a `size` of zero marks a fragment that
/// is complete in itself, so a mutation is free to change its length.
fn fragment_in(frame: &mut pb::Frame) -> Option<&mut rmp::Fragment> {
    let Some(Frame::Rmp(rmp::Frame { kind: Some(kind), .. })) = &mut frame.kind else {
        return None;
    };
    match kind {
        Kind::Data(data) => data.fragment.as_mut(),
        Kind::Piece(piece) => piece.fragment.as_mut(),
        _ => None,
    }
}

/// Returns the stage as the scene leaves it, and the scene's own frames by kind.
fn perform(scene: usize, swaps: Vec<Swap>) -> (Stage, BTreeMap<u32, Vec<pb::Frame>>) {
    let (expect, act) = SCENES[scene % SCENES.len()];
    let (mut stage, seen) = (Stage::new(expect), Rc::default());
    let link = &stage.world.hosts[0].setup.node.link;
    let keyring = Keyring::new(&link.cluster, &link.keys);
    let mut forger =
        Forger { keyring, swaps, seen: Rc::clone(&seen), deceived: stage.deceived.clone() };
    stage.world.tap = Some(Box::new(move |datagram| forger.rewrite(datagram)));
    act(&mut stage);
    stage.world.tap = None;
    (stage, seen.take())
}

fn samples() -> Vec<Vec<u8>> {
    let mut samples = Vec::new();
    for scene in 0..SCENES.len() {
        for (kind, frames) in perform(scene, Vec::new()).1 {
            let stride = frames.len().div_ceil(SAMPLES_OF_A_KIND);
            for (skip, mut frame) in (0..).zip(frames).step_by(stride) {
                let is_whole = |it: &&mut rmp::Fragment| it.size as usize == it.bytes.len();
                if let Some(fragment) = fragment_in(&mut frame).filter(is_whole) {
                    fragment.size = 0;
                }
                let rare = if skip == 0 { rare_frames_after(&frame) } else { Vec::new() };
                let frames = [frame].iter().chain(&rare).map(Message::encode_to_vec).collect();
                let swaps = vec![Swap { kind, skip, frames }];
                samples.push(Input { scene: scene as u32, swaps }.encode_to_vec());
            }
        }
    }
    samples
}

/// The scenes have these frames only by chance, if ever, so they are made from an `Ack`.
fn rare_frames_after(frame: &pb::Frame) -> Vec<pb::Frame> {
    let Some(Frame::Rmp(rmp::Frame { ring, kind: Some(Kind::Ack(ack)), levels })) = &frame.kind
    else {
        return Vec::new();
    };
    let epoch = ack.epoch.map(|epoch| log::Epoch { counter: epoch.counter + 1, ..epoch });
    let members = Vec::from_iter(ack.next);
    let win = rmp::Win { epoch, winner: ack.next, last: ack.previous, members };
    let wrap =
        |kind| Some(Frame::Rmp(rmp::Frame { ring: *ring, kind: Some(kind), levels: *levels }));
    let recall = rmp::Recall { lacks: vec![rmp::recall::Span { first: 1, last: ack.last }] };
    // The rumour is of a lesser ring, since a node must stop for a greater ring.
    let standing = Some(rmp::Standing { subsystem: "s".into(), ..rmp::Standing::default() });
    let address = vec![10, 0, 0, 9, 0, 1].into();
    let rumour = rmp::Rumour { ring: !ring, standing, node: "x".into(), address, age_millis: 0 };
    let outdated = Kind::Outdated(rmp::Outdated { promise: epoch });
    let kinds = [Kind::Recall(recall), Kind::Rumour(rumour), outdated, Kind::Win(win)];
    kinds.map(|kind| pb::Frame { kind: wrap(kind), control: None }).into()
}

/// Running a scene costs far more than forging a frame, so some mutations add several swaps at
/// once.
fn mutate(input: &[u8], choice: u64) -> Vec<u8> {
    let rng = &mut Rng::seed_from_u64(choice);
    if rng.random_ratio(2, 3) {
        return mutation::message(input, rng.random());
    }
    let scene = |input: &[u8]| Input::decode(input).ok().map(|input| input.scene);
    let others = SAMPLES.iter().filter(|sample| scene(sample) == scene(input)).sample(rng, 6);
    // Protobuf decodes concatenated messages as one message, and joins their repeated fields.
    let added = others.into_iter().flat_map(|sample| mutation::message(sample, rng.random()));
    input.iter().copied().chain(added).collect()
}

fn check(input: &[u8]) {
    let Ok(Input { scene, swaps }) = Input::decode(input) else { return };
    let (mut stage, _) = perform(scene as usize, swaps);
    stage.world.network = Default::default();
    stage.run(1000);
    let last_word = stage.publish(0, Qos::Majority, 16);
    stage.run(500);
    if !stage.deceived.get() {
        let is_confirmed = |_| {
            stage.run(100);
            last_word.is_some_and(|it| stage.world.audit.is_confirmed(it))
        };
        assert!((0..300).any(is_confirmed), "the ring has stopped");
        stage.world.audit.finish(false).expect("the log is what publishers were told");
    }

    for host in HOSTS {
        stage.inspect(host);
        stage.world.stop(host, Stop::Kill);
        let (disk, settings) =
            (stage.world.hosts[host].disk.clone(), storage::Settings { retain: RETAIN });
        let (stores, _) =
            Stores::open(disk, settings, (&Setup::new(0, 1).node.rmp, Machines::new()), NodeId(1))
                .expect("a node can open what it has stored");
        assert_eq!(stores.ring.damage, []);
    }
}

#[cfg(test)]
#[test]
fn the_samples_have_every_kind_of_frame() {
    let frames = |sample: &Vec<u8>| Input::decode(&sample[..]).unwrap().swaps.remove(0).frames;
    let kind = |frame: Vec<u8>| kind_of(&pb::Frame::decode(&frame[..]).unwrap());
    let sampled: Vec<_> = SAMPLES.iter().flat_map(frames).map(kind).collect();
    let kinds = [102..=124, 201..=203, 301..=309, 402..=403, 501..=502].into_iter().flatten();
    let missing = kinds.chain([1300, 1400, 1500]).filter(|kind| !sampled.contains(kind));
    assert_eq!(missing.collect::<Vec<_>>(), [0; 0]);
}
