//! The values that expressions see.

use std::collections::{BTreeMap, HashMap};

use cel::Value;
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use serde_json::Value as Json;

use crate::state::ledger::Datum;

/// The value of each detection unit and forwarded rule, by name. One that is stale, or has never
/// been seen, has no entry.
#[derive(Debug, Default)]
pub struct Values(BTreeMap<String, (Datum, Box<dyn Val>)>);

impl Values {
    pub fn get(&self, name: &str) -> Option<&Datum> {
        self.0.get(name).map(|(datum, _)| datum)
    }

    pub fn set(&mut self, name: &str, datum: Option<Datum>) {
        let Some(datum) = datum else { return drop(self.0.remove(name)) };
        let converted = convert(datum.json()).try_into().expect("JSON holds no function");
        self.0.insert(name.to_owned(), (datum, converted));
    }
}

impl VariableResolver for Values {
    fn resolve<'b>(&'b self, name: &str) -> Option<CowVal<'b, 'b>> {
        self.0.get(name).map(|(_, value)| CowVal::Borrowed(&**value))
    }
}

/// Unlike the crate's own conversion, this makes a positive number an `int`, as it is in a rule.
fn convert(json: &Json) -> Value {
    match json {
        Json::Null => Value::Null,
        Json::Bool(truth) => Value::Bool(*truth),
        Json::Number(number) => number.as_i64().map_or_else(|| number.as_f64().into(), Value::Int),
        Json::String(text) => text.as_str().into(),
        Json::Array(items) => items.iter().map(convert).collect::<Vec<_>>().into(),
        Json::Object(fields) => {
            let fields = fields.iter().map(|(key, value)| (key.clone(), convert(value)));
            fields.collect::<HashMap<_, _>>().into()
        }
    }
}
