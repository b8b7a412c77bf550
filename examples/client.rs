//! Publishes, reads the message back, and spreads a file, with the `redy` crate.
//!
//! ```sh
//! REDY_SOCKET=/run/redy/redy.sock cargo run --example client
//! REDY_URL=http://127.0.0.1:7475 REDY_TOKEN_FILE=api.token cargo run --example client
//! ```

use std::error::Error;
use std::time::Duration;
use std::{env, fs};

use redy::{Client, Event, PublishOptions, Start};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let client = match env::var("REDY_URL") {
        Ok(url) => Client::http(&url, &fs::read_to_string(env::var("REDY_TOKEN_FILE")?)?)?,
        Err(_) => Client::unix(env::var("REDY_SOCKET").unwrap_or("/run/redy/redy.sock".into())),
    };
    client.wait_for_quorum(Duration::from_secs(30)).await?;

    let receipt = client.publish("door/front", "open", &PublishOptions::default()).await?;
    let seq = receipt.seq.ok_or("a committed message has a seq")?;
    println!("published at {seq}");

    let mut doors = client.subscribe("door/+", Start::From(seq)).await?;
    let message = loop {
        if let Event::Message(message) = doors.next().await? {
            break message;
        }
    };
    let payload = String::from_utf8_lossy(&message.payload);
    println!("{} {} {payload}", message.seq.unwrap_or_default(), message.topic);

    let artifact = client.put_artifact("greeting", &b"hello"[..], None).await?;
    println!("{} is at version {}", artifact.name, artifact.version);
    let mut download = client.get_artifact("greeting").await?;
    while let Some(piece) = download.next().await? {
        print!("{}", String::from_utf8_lossy(&piece));
    }
    println!();
    Ok(())
}
