//! The targets that the fuzzers in `fuzz/` run. The tests run the same targets, on mutations of the
//! same samples.

mod config;
mod datagram;
mod frames;
mod mutation;
mod protobuf;
mod recovery;
mod rules;
mod stage;
#[cfg(test)]
mod tests;

pub use self::config::CONFIG;
pub use self::datagram::DATAGRAM;
pub use self::frames::FRAMES;
pub use self::recovery::RECOVERY;
pub use self::rules::RULES;

/// One kind of input, and the properties that must hold for every input of that kind.
pub struct Target {
    name: &'static str,
    /// Panics if a property does not hold.
    pub check: fn(&[u8]),
    /// Changes an input in one place, which the number chooses.
    pub mutate: fn(&[u8], u64) -> Vec<u8>,
    /// Sound inputs to start from.
    samples: fn() -> Vec<Vec<u8>>,
}

#[cfg(fuzzing)]
impl Target {
    /// Adds the samples to the corpus where cargo-fuzz looks for it, unless they are there.
    pub fn seed_corpus(&self) {
        let corpus = format!("{}/fuzz/corpus/{}", env!("CARGO_MANIFEST_DIR"), self.name);
        std::fs::create_dir_all(&corpus).expect("the corpus can be made");
        for sample in (self.samples)() {
            let path = format!("{corpus}/sample-{:.16}", blake3::hash(&sample).to_hex());
            if !std::path::Path::new(&path).exists() {
                std::fs::write(path, sample).expect("the corpus can be written");
            }
        }
    }
}
