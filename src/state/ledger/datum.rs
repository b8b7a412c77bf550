//! The value of a reading or of an order.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

const MAX_BYTES: usize = 4096;
const MAX_ITEMS: usize = 256;
const MAX_DEPTH: usize = 16;

/// JSON that is small enough for every node to keep, and for any rule to look through.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Value")]
pub struct Datum {
    json: Arc<Value>,
    bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Oversized {
    #[error("it takes {0} bytes as JSON, and the limit is {MAX_BYTES}")]
    Bytes(usize),
    #[error("it holds more than {MAX_ITEMS} values")]
    Items,
    #[error("it is nested more than {MAX_DEPTH} deep")]
    Depth,
}

impl Datum {
    pub fn json(&self) -> &Value {
        &self.json
    }

    /// Its length as JSON.
    pub fn weight(&self) -> usize {
        self.bytes
    }

    /// The value as a device expects it: text without quotes, and anything else as JSON.
    pub fn bare(&self) -> String {
        self.json.as_str().map_or_else(|| self.to_string(), str::to_owned)
    }
}

impl TryFrom<Value> for Datum {
    type Error = Oversized;

    fn try_from(json: Value) -> Result<Self, Oversized> {
        count_items(&json, 0, &mut 0)?;
        match json.to_string().len() {
            bytes @ ..=MAX_BYTES => Ok(Self { json: Arc::new(json), bytes }),
            bytes => Err(Oversized::Bytes(bytes)),
        }
    }
}

fn count_items(json: &Value, depth: usize, items: &mut usize) -> Result<(), Oversized> {
    *items += 1;
    let mut visit = |item| count_items(item, depth + 1, items);
    match json {
        _ if depth > MAX_DEPTH => return Err(Oversized::Depth),
        Value::Array(list) => list.iter().try_for_each(&mut visit)?,
        Value::Object(map) => map.values().try_for_each(&mut visit)?,
        _ => {}
    }
    if *items > MAX_ITEMS { Err(Oversized::Items) } else { Ok(()) }
}

impl From<bool> for Datum {
    fn from(truth: bool) -> Self {
        Value::from(truth).try_into().expect("a boolean is small")
    }
}

impl Serialize for Datum {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.json.serialize(serializer)
    }
}

impl fmt::Display for Datum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.json.fmt(f)
    }
}
