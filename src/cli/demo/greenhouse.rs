//! The last step: a sensor trips a fan, and a replica switches it off after the principal has died.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use super::claims::{check, passed, seconds};
use super::site::{Daemon, Site};
use crate::api::{Event, Status};
use crate::cli::Failure;
use crate::cli::output::print;
use crate::client::{Start, Subscription};

pub async fn run(site: &mut Site) -> Result<(), Failure> {
    let fan = site.file("fan");
    let [one, two, bystander] = &mut site.daemons;
    let principal_in = |status: &Status| {
        let subsystem = status.subsystem.as_ref().filter(|it| it.members.len() == 2)?;
        subsystem.principal.clone()
    };
    let name = principal_in(&one.wait_for(|status| principal_in(status).is_some()).await?);
    let (principal, replica) =
        if name.as_deref() == Some(one.name) { (one, two) } else { (two, one) };
    let mut actions = bystander.client.subscribe("$redy/greenhouse/action/fan", Start::Now).await?;

    print(format!(
        "\n{} runs a greenhouse, with {} as its replica. The rule: fan on above 30, off below 28.\n",
        principal.name, replica.name
    ))?;
    switch(principal, "31.5", &mut actions, (&fan, "on")).await?;
    passed(format!("the sensor reads 31.5, and {} switches the fan on", principal.name))?;

    print(format!("\nkill -9 {}.\n", principal.name))?;
    principal.kill();
    let killed = Instant::now();
    switch(replica, "27", &mut actions, (&fan, "off")).await?;
    let took = seconds(killed.elapsed());
    passed(format!(
        "the sensor reads 27, and {} switches the fan off, {took} after the kill",
        replica.name
    ))
}

/// Gives `daemon` a reading, and checks that it is the one that then switches the fan.
async fn switch(
    daemon: &Daemon,
    reading: &'static str,
    actions: &mut Subscription,
    (fan, expected): (&Path, &str),
) -> Result<(), Failure> {
    daemon.client.detect("temperature", reading, Duration::from_secs(10)).await?;
    let actor = loop {
        if let Event::Message(message) = actions.next().await? {
            break message.sender;
        }
    };
    check(*actor == *daemon.name, "another node than the expected one acted")?;
    check(fs::read_to_string(fan).is_ok_and(|state| state == expected), "the fan was not switched")
}
