//! The cost of loading rules, and of evaluating them over readings.

use std::time::Duration;

use redy::{Client, Event, Start};

use crate::common::runtime;
use crate::cost::{Meter, cluster};
use crate::support::PATIENCE;

/// Its order is the last for `sink`, so once that is done, so is all that came before.
const END: &str = "[[rule]]\nname = 'end'\nwhen = 'end'\naction = 'sink'\nvalue = 'end'\n";

/// Puts a rule for each condition into force, and gives the units `u0`, `u1` and so on their
/// readings, in turn.
fn evaluate(units: usize, conditions: &[String], readings: &[String]) -> Duration {
    let rule = |(name, when)| {
        format!("[[rule]]\nname = '{name}'\nwhen = '{when}'\naction = 'sink'\nvalue = 1\n")
    };
    let rules = conditions.iter().enumerate().map(rule).collect::<String>() + END;
    let tables: String = (0..units).map(|unit| format!("[detection.u{unit}]\n")).collect();
    let mut cluster = cluster(1);
    cluster[0].join("s", &(tables + "[detection.end]\n[action.sink]\nfile = '/dev/null'"), "");
    cluster.start();
    cluster[0].put_artifact("first", b"once the node takes a put");

    let (meter, client) = (Meter::start(&mut cluster), Client::unix(cluster[0].socket()));
    runtime().block_on(async {
        let version = client.put_artifact("rules/s", rules.as_bytes(), None).await.unwrap().version;
        await_message(&client, "$redy/s/rules", &format!(r#""version":{version}"#)).await;
        for (number, reading) in readings.iter().enumerate() {
            let unit = format!("u{}", number % units);
            client.detect(&unit, reading.clone(), PATIENCE).await.unwrap();
        }
        client.detect("end", "true", PATIENCE).await.unwrap();
        await_message(&client, "$redy/s/action/sink", r#""rule":"end""#).await;
    });
    let cost = meter.read();
    assert_eq!(cluster[0].status().warnings, [""; 0]);
    cost
}

async fn await_message(client: &Client, topic: &str, part: &str) {
    let mut subscription = client.subscribe(topic, Start::From(1)).await.unwrap();
    let has_part = |payload: &[u8]| String::from_utf8_lossy(payload).contains(part);
    loop {
        let event = tokio::time::timeout(PATIENCE, subscription.next()).await.unwrap().unwrap();
        if matches!(&event, Event::Message(message) if has_part(&message.payload)) {
            return;
        }
    }
}

fn copies(count: usize, text: &str) -> Vec<String> {
    vec![text.to_owned(); count]
}

pub fn resting(rules: usize) -> Duration {
    evaluate(1, &copies(rules, "u0 > 30"), &copies(20, "21.5"))
}

pub fn firing(rules: usize) -> Duration {
    evaluate(1, &copies(rules, "u0 > 30"), &copies(1, "31.5"))
}

pub fn length(bytes: usize) -> Duration {
    let condition = ["u0 > 9"].repeat(bytes / "u0 > 9 || ".len()).join(" || ");
    evaluate(1, &copies(50, &condition), &copies(20, "1"))
}

pub fn nesting(depth: usize) -> Duration {
    let condition = format!("{}u0{} > 99", "(1 + ".repeat(depth), ")".repeat(depth));
    evaluate(1, &copies(50, &condition), &copies(20, "1"))
}

pub fn items(count: usize) -> Duration {
    let reading = format!("{:?}", vec![21.5; count]);
    evaluate(1, &copies(1, "u0.exists(it, it > 30)"), &copies(200, &reading))
}

pub fn units(count: usize) -> Duration {
    let conditions = Vec::from_iter((0..count).map(|unit| format!("u{unit} > 30")));
    evaluate(count, &conditions, &copies(4 * count, "21.5"))
}
