//! Tests of the protocol together with the store. All times are virtual.

mod faults;
mod fleet;
mod refusals;
mod spreading;

use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::{ArtifactName, Staged};
use crate::model::Rng;
use crate::sim::disk::SimDisk;
use crate::storage::artifacts::{StageError, Store};

const MIB: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);

pub fn name(text: &str) -> ArtifactName {
    text.parse().unwrap()
}

pub fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

pub fn stage(store: &mut Store<SimDisk>, content: &[u8]) -> Result<Staged, StageError> {
    let id = store.begin_stage(u64::MAX)?;
    content.chunks(50_000).try_for_each(|part| store.write_stage(id, part))?;
    store.finish_stage(id)
}
