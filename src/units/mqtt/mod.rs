//! One connection to an MQTT broker, for all of a node's units.
//!
//! Each connection has a clean session and its own client, so the MQTT library never resends an
//! order by itself, perhaps after the governor's lease has run out.

mod clip;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Mutex;
use std::time::Duration;

use futures_util::StreamExt as _;
use futures_util::stream::FuturesUnordered;
use rumqttc::{
    AsyncClient, Event, EventLoop, MqttOptions, Packet, Publish, PublishOptions, QoS,
    SubscribeFilter, SubscribeReasonCode,
};
use tokio::io::{copy, duplex, split};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

use super::connect::Connector;
use super::{Fence, News, TlsError};
use crate::config::Secret;
use crate::config::automation::{Detection, MAX_UNITS, Mqtt, Source};
use crate::governance::MAX_RAW;
use crate::model::{Backoff, Filter};

/// The pause before connecting again.
const RECONNECT: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const KEEP_ALIVE_SECONDS: u16 = 10;
/// Packets are cut to this size. Even with the longest topic, the payload that is left is over
/// `MAX_RAW`, and so is refused as too long.
const MAX_PACKET: usize = MAX_RAW + 2 * (u16::MAX as usize);
/// Each action unit has one order under way at most.
const MAX_ORDERS: usize = MAX_UNITS;

/// A handle for publishing through the [`Session`].
#[derive(Clone)]
pub struct Broker(mpsc::Sender<Order>);

struct Order {
    topic: String,
    payload: String,
    retain: bool,
    fence: Fence,
    reply: oneshot::Sender<Result<(), String>>,
}

/// The task that keeps the connection.
pub struct Session {
    settings: Mqtt,
    connector: Connector,
    /// Each MQTT detection unit, with its filter.
    units: Vec<(String, Filter)>,
    orders: mpsc::Receiver<Order>,
}

pub fn open(
    settings: &Mqtt,
    detections: &BTreeMap<String, Detection>,
) -> Result<(Broker, Session), TlsError> {
    let unit = |(name, detection): (&String, &Detection)| match &detection.source {
        Some(Source::Mqtt { mqtt }) => {
            Some((name.clone(), mqtt.parse().expect("it was validated")))
        }
        _ => None,
    };
    let (sender, orders) = mpsc::channel(MAX_ORDERS);
    let (connector, units) = (
        Connector::new(&settings.url, &settings.tls)?,
        detections.iter().filter_map(unit).collect(),
    );
    Ok((Broker(sender), Session { settings: settings.clone(), connector, units, orders }))
}

impl Broker {
    /// Publishes at QoS 1, and waits for the broker to acknowledge it.
    pub async fn publish(
        &self,
        topic: String,
        payload: String,
        retain: bool,
        fence: Fence,
    ) -> Result<(), String> {
        let (reply, result) = oneshot::channel();
        self.0.send(Order { topic, payload, retain, fence, reply }).await.ok();
        result.await.unwrap_or_else(|_| Err("the MQTT broker is out of reach".to_owned()))
    }
}

impl Session {
    pub async fn run(mut self, news: mpsc::Sender<News>) {
        let mut backoff = RECONNECT;
        loop {
            let began = Instant::now();
            let Err(cause) = self.serve(&news).await;
            let trouble = Some(format!(
                "cannot use the MQTT broker at {}: {cause}; check that it runs, and the [mqtt] section",
                self.settings.url
            ));
            news.send(News::Broker { trouble }).await.ok();
            if began.elapsed() > CONNECT_TIMEOUT * 2 {
                backoff.reset();
            } else {
                backoff.lengthen();
            }
            let pause = backoff.pause();
            let retry_at = Instant::now() + pause;
            // Orders fail while there is no connection, so that the governor decides when to retry.
            let refuse = async { while self.orders.recv().await.is_some() {} };
            tokio::join!(sleep_until(retry_at), timeout(pause, refuse)).1.ok();
        }
    }

    /// Connects, and works until that fails.
    async fn serve(&mut self, news: &mpsc::Sender<News>) -> Result<Infallible, String> {
        let connected = timeout(CONNECT_TIMEOUT, self.connector.connect()).await;
        let stream =
            connected.unwrap_or_else(|late| Err(late.into())).map_err(|it| it.to_string())?;
        let (ours, theirs) = duplex(MAX_PACKET);
        let ((mut from_client, to_client), (from_broker, mut to_broker)) =
            (split(ours), split(stream));

        let mut options = self.options();
        let theirs = Mutex::new(Some(theirs));
        options.set_socket_connector(move |_, _| {
            let stream = theirs.lock().ok().and_then(|mut stream| stream.take());
            std::future::ready(stream.ok_or(std::io::ErrorKind::NotConnected.into()))
        });
        let (client, events) = AsyncClient::builder(options).capacity(MAX_ORDERS + 1).build();
        let broke = |cause: Option<std::io::Error>| match cause {
            Some(cause) if cause.kind() != std::io::ErrorKind::UnexpectedEof => cause.to_string(),
            _ => "it closed the connection".to_owned(),
        };
        tokio::select! {
            // First, so that a refusal is read before the end of the connection that follows it.
            biased;
            failure = listen(events, &client, &self.units, news) => failure,
            failure = send_orders(&client, &mut self.orders) => failure,
            end = copy(&mut from_client, &mut to_broker) => Err(broke(end.err())),
            end = async {
                let end = clip::copy_clipped(from_broker, to_client, MAX_PACKET as u64).await;
                tokio::task::yield_now().await;
                end
            } => Err(broke(end.err())),
        }
    }

    fn options(&self) -> MqttOptions {
        let Mqtt { url, username, password, .. } = &self.settings;
        // Two connections with one id would keep closing each other.
        let id = format!("redy{:016x}", getrandom::u64().unwrap_or_default());
        let mut options = MqttOptions::new(id, (url.host.clone(), url.port));
        options
            .set_keep_alive(KEEP_ALIVE_SECONDS)
            .set_max_packet_size(2 * MAX_PACKET, 8 * MAX_PACKET);
        match (username, password) {
            (Some(username), Some(Secret(password))) => {
                options.set_credentials(username, password.clone())
            }
            (Some(username), None) => options.set_username(username),
            (None, _) => &mut options,
        };
        options
    }
}

/// Subscribes, and passes on what arrives.
async fn listen(
    mut events: EventLoop,
    client: &AsyncClient,
    units: &[(String, Filter)],
    news: &mpsc::Sender<News>,
) -> Result<Infallible, String> {
    let filters = broadest(units.iter().map(|(_, filter)| filter));
    loop {
        let Event::Incoming(packet) = events.poll().await.map_err(|it| it.to_string())? else {
            continue;
        };
        match packet {
            Packet::ConnAck(_) if filters.is_empty() => {
                drop(news.send(News::Broker { trouble: None }).await)
            }
            Packet::ConnAck(_) => {
                let wanted =
                    filters.iter().map(|it| SubscribeFilter::new(it.to_string(), QoS::AtLeastOnce));
                client.try_subscribe_many(wanted).map_err(|it| it.to_string())?;
            }
            Packet::SubAck(answer) => {
                let mut codes = filters.iter().zip(answer.return_codes);
                let refused = codes.find(|(_, code)| *code == SubscribeReasonCode::Failure);
                let trouble = refused.map(|(filter, _)| {
                    format!(
                        "the MQTT broker refuses a subscription to {filter}; check its access rules"
                    )
                });
                news.send(News::Broker { trouble }).await.ok();
            }
            Packet::Publish(Publish { topic, payload, retain, .. }) => {
                let topic = String::from_utf8_lossy(&topic);
                for (unit, _) in units.iter().filter(|(_, filter)| filter.matches(&topic)) {
                    let reading = News::Reading {
                        unit: unit.clone(),
                        raw: payload.clone(),
                        retained: retain,
                    };
                    news.send(reading).await.ok();
                }
            }
            _ => {}
        }
    }
}

/// Leaves out each filter that another covers, since a broker may send a copy for each match.
fn broadest<'a>(filters: impl Iterator<Item = &'a Filter>) -> Vec<&'a Filter> {
    let mut kept = Vec::<&Filter>::new();
    for filter in filters {
        if !kept.iter().any(|other| other.covers(filter)) {
            kept.retain(|other| !filter.covers(other));
            kept.push(filter);
        }
    }
    kept
}

/// Publishes orders. Abandoning an order ends the connection, so that the order cannot arrive late.
async fn send_orders(
    client: &AsyncClient,
    orders: &mut mpsc::Receiver<Order>,
) -> Result<Infallible, String> {
    let mut unacknowledged = FuturesUnordered::new();
    loop {
        tokio::select! {
            Some(order) = orders.recv() => unacknowledged.push(send(client, order)),
            Some(result) = unacknowledged.next() => result?,
            else => return std::future::pending().await,
        }
    }
}

async fn send(client: &AsyncClient, order: Order) -> Result<(), String> {
    let Order { topic, payload, retain, fence, mut reply } = order;
    let result = match fence.pass() {
        _ if reply.is_closed() => return Ok(()),
        Ok(()) => {
            let options = PublishOptions::at_least_once().retain(retain);
            let notice =
                client.try_publish_tracked(topic, payload, options).map_err(|it| it.to_string())?;
            tokio::select! {
                result = notice.wait_completion_async() => result.map_err(|it| it.to_string()),
                () = reply.closed() => return Err("it did not acknowledge an order".to_owned()),
            }
        }
        closed => closed,
    };
    reply.send(result).ok();
    Ok(())
}
