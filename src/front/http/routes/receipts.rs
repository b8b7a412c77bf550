//! Turns the confirmation of a batch into the receipts of its messages.

use crate::api::{Receipt, Run};
use crate::protocol::rmp;

/// The receipts for a batch of `count` messages, in order.
pub fn runs(receipt: &rmp::Receipt, count: u32) -> Vec<Run> {
    let run = |seq, count, repeat| Run::new(Receipt { seq, qos: receipt.qos, repeat }, count);
    let fresh = |from: u32, to: u32| {
        let seq = receipt.first.map(|first| (first + from.into()).0);
        (from < to).then(|| run(seq, to - from, false))
    };
    let mut runs = Vec::new();
    let mut next = 0;
    for repeat in &receipt.repeats {
        runs.extend(fresh(next, repeat.index));
        runs.push(run(Some(repeat.original.0), 1, true));
        next = repeat.index + 1;
    }
    runs.extend(fresh(next, count));
    runs
}
