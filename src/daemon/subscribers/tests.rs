//! Real connections' mailboxes, fed from a simulated node.

use std::time::Duration;

use tokio::join;
use tokio::task::yield_now;

use super::*;
use crate::client::{self, Client};
use crate::front::http::stand_in::{StandIn, soon};
use crate::protocol::rmp::Start;
use crate::sim::world::{Publication, Setup, World};

#[tokio::test]
async fn a_subscriber_that_wants_nothing_of_a_packet_is_not_woken_and_moves_on() {
    let mut world = World::new(0, [Setup::new(0, 1)]);
    world.start_all(Duration::ZERO);
    world.run_until("founding", Duration::from_secs(60), World::is_whole).unwrap();

    let mut daemon = StandIn::start().await;
    let client = Client::unix(&daemon.socket);
    let (mut subscribers, mut ids, mut connections) = (Subscribers::default(), vec![], vec![]);
    for filter in ["plant/#", "elsewhere/#"] {
        let connect = client.subscribe(filter, client::Start::Now);
        let (connection, mailbox) = join!(connect, daemon.expect_subscribe(Start::Now));
        soon(async {
            while mailbox.phase() != Phase::Wanting {
                yield_now().await;
            }
        })
        .await;
        let subscribe = |node: &mut Node, _| node.subscribe(filter.parse().unwrap(), Start::Now);
        let id = world.with_node(0, subscribe).unwrap().unwrap();
        subscribers.add(id, mailbox);
        ids.push(id);
        connections.push(connection.unwrap());
    }

    let before = world.status(0).unwrap().head;
    world.publish(0, Publication::PLAIN).unwrap();
    world.run_for(Duration::from_secs(1)).unwrap();
    let feed = |node: &mut Node, now| subscribers.feed(now, node, |_| panic!("it is in memory"));
    world.with_node(0, feed).unwrap();

    let phases = Vec::from_iter(ids.iter().map(|id| subscribers.all[id].mailbox.phase()));
    assert_eq!(phases, [Phase::Woken, Phase::Wanting]);
    for id in ids {
        assert_eq!(world.node(0).unwrap().router().cursor(id).position.seq, before.next());
    }
}
