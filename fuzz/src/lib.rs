//! Joins libFuzzer to the targets, which are in the package's `src/fuzz/`.

/// Defines libFuzzer's entry points for a `redy::fuzz::Target`.
#[macro_export]
macro_rules! target {
    ($target:expr) => {
        libfuzzer_sys::fuzz_target!(init: $target.seed_corpus(), |input: &[u8]| ($target.check)(input));

        libfuzzer_sys::fuzz_mutator!(|buffer: &mut [u8], size: usize, limit: usize, choice: u32| {
            // The target's mutations keep an input well-formed, and libFuzzer's follow its comparisons.
            if choice.is_multiple_of(4) {
                return libfuzzer_sys::fuzzer_mutate(buffer, size, limit);
            }
            let mutated = ($target.mutate)(&buffer[..size], choice.into());
            let size = mutated.len().min(limit);
            buffer[..size].copy_from_slice(&mutated[..size]);
            size
        });
    };
}
