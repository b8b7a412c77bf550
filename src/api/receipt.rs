//! Confirmations of published messages.

use serde::Serialize;

use super::framing::{Text, write_json_line};
use crate::model::Qos;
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
    /// `count` receipts, of which this is the first.
    pub fn new(first: Receipt, count: u32) -> Self {
        Self { first, count }
    }

    pub fn to_proto(self) -> pb::Receipts {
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
