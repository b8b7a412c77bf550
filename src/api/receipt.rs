//! Confirmations of published messages.

use serde::Serialize;

use super::framing::{Text, write_json_line};
use crate::model::Qos;
use crate::protocol::rmp;
use crate::wire::proto::api as pb;

/// Confirms that one message is published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// Its place in the log. Unreliable and queued messages have none.
    pub seq: Option<u64>,
    /// The level reached, which is below the one asked for if the ring is smaller than a `k:N`.
    pub qos: Qos,
    /// Whether its id was already in the log. It is then not delivered again, and `seq` is the
    /// original's.
    pub repeat: bool,
}

impl Receipt {
    /// Appends its line of JSON, which names the level `asked` for if that was not reached.
    pub(crate) fn write_json(&self, asked: Qos, out: &mut Vec<u8>) {
        #[derive(Serialize)]
        struct Json {
            seq: Option<u64>,
            qos: Text<Qos>,
            #[serde(skip_serializing_if = "Option::is_none")]
            requested_qos: Option<Text<Qos>>,
            #[serde(skip_serializing_if = "std::ops::Not::not")]
            repeat: bool,
        }
        let Self { seq, qos, repeat } = *self;
        let requested_qos = (qos != asked).then_some(Text(asked));
        write_json_line(&Json { seq, qos: Text(qos), requested_qos, repeat }, out);
    }
}

/// Receipts that differ only in their seqs, which are consecutive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    first: Receipt,
    count: u32,
}

impl Run {
    /// The receipts for a batch of `count` messages, in order.
    pub(super) fn split(receipt: &rmp::Receipt, count: u32) -> Vec<Self> {
        let run =
            |seq, count, repeat| Self { first: Receipt { seq, qos: receipt.qos, repeat }, count };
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

    pub(super) fn to_proto(self) -> pb::Receipts {
        let Receipt { seq, qos, repeat } = self.first;
        pb::Receipts { count: self.count, first: seq.unwrap_or(0), qos: qos.to_string(), repeat }
    }

    /// A level that this release does not know reads as the one `asked` for.
    pub fn from_proto(receipts: &pb::Receipts, asked: Qos) -> Self {
        let first = Receipt {
            seq: (receipts.first != 0).then_some(receipts.first),
            qos: receipts.qos.parse().unwrap_or(asked),
            repeat: receipts.repeat,
        };
        Self { first, count: receipts.count }
    }
}

impl Iterator for Run {
    type Item = Receipt;

    fn next(&mut self) -> Option<Receipt> {
        self.count = self.count.checked_sub(1)?;
        let receipt = self.first;
        self.first.seq = receipt.seq.map(|seq| seq.saturating_add(1));
        Some(receipt)
    }
}
