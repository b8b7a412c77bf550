//! An action unit of any kind.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::{Fence, TlsError, exec, file, http, mqtt, within};
use crate::config::automation::{Action, Target};
use crate::model::Seq;
use crate::state::ledger::{Datum, Id, Order, Pending};

pub struct Actuator {
    driver: Driver,
    timeout: Duration,
}

enum Driver {
    Exec(Vec<String>),
    File(file::Handle),
    Http(Box<http::Endpoint>),
    Mqtt { broker: mqtt::Broker, topic: String, retain: bool },
}

/// What a program or an HTTP endpoint is given.
#[derive(Serialize)]
struct Request<'a> {
    id: Id,
    seq: Option<Seq>,
    rule: &'a str,
    value: &'a Datum,
    inputs: &'a BTreeMap<String, Datum>,
}

impl Actuator {
    pub fn new(action: &Action, broker: Option<&mqtt::Broker>) -> Result<Self, TlsError> {
        let driver = match action.target.clone() {
            Target::Exec { exec } => Driver::Exec(exec),
            Target::File { file } => Driver::File(file::Handle::new(file)),
            Target::Http(http) => Driver::Http(http::Endpoint::new(&http)?.into()),
            Target::Mqtt { mqtt: topic, retain } => {
                let broker = broker.expect("the configuration was validated").clone();
                Driver::Mqtt { broker, topic, retain }
            }
        };
        Ok(Self { driver, timeout: action.timeout })
    }

    pub async fn act(
        &self,
        Pending { seq, rule, order }: &Pending,
        fence: Fence,
    ) -> Result<(), String> {
        let Order { id, value, inputs, .. } = order;
        let request = || {
            let request = Request { id: *id, seq: *seq, rule, value, inputs };
            serde_json::to_string(&request).expect("every key is a string") + "\n"
        };
        let attempt = async {
            match &self.driver {
                Driver::Exec(command) => exec::feed(command, request(), &fence).await,
                Driver::File(file) => file.write(value.bare(), fence).await,
                Driver::Http(endpoint) => endpoint.post(*id, request(), &fence).await,
                Driver::Mqtt { broker, topic, retain } => {
                    broker.publish(topic.clone(), value.bare(), *retain, fence).await
                }
            }
        };
        within(self.timeout, attempt).await
    }
}
