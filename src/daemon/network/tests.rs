//! Real sockets, on loopback.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use super::sockets::Stats;
use super::*;
use crate::wire::{Target, Transmit, Via};

pub fn settings() -> Settings {
    let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
    // A group for each port, in case another test is given the same port.
    let [high, low] = (std::process::id() as u16 ^ port).to_be_bytes();
    let group = IpAddr::from([239, 254, high, low]);
    Settings { interface: "lo".into(), group, port, unicast_port: 0, ttl: 0, multicast: true }
}

async fn send(sockets: &mut Sockets, targets: &[Target], datagrams: &[u8], segment_size: usize) {
    let mut transmit = Transmit { targets: targets.into(), segment_size };
    while !sockets.try_send(&mut transmit, datagrams) {
        sockets.writable().await;
    }
}

async fn receive(sockets: &mut Sockets, count: usize) -> Vec<(SocketAddr, Via, Vec<u8>)> {
    let mut all = Vec::new();
    let gather = async {
        while all.len() < count {
            sockets.readable().await;
            sockets.receive(|from, via, datagram| all.push((from, via, datagram.to_vec())));
        }
    };
    tokio::time::timeout(Duration::from_secs(20), gather).await.expect("the datagrams arrive");
    all
}

fn pair(settings: &Settings) -> [Sockets; 2] {
    [(); 2].map(|()| Sockets::bind(settings).unwrap())
}

fn error(settings: Settings) -> BindError {
    Sockets::bind(&settings).err().expect("binding fails")
}

#[tokio::test]
async fn a_batch_reaches_every_node_on_the_host_with_multicast_first() {
    let [mut a, mut b] = pair(&settings());
    assert!(a.is_loopback() && !a.is_stale());
    let batch: Vec<u8> = (0..20 * 1400 + 7).map(|at| (at % 251) as u8).collect();
    send(&mut a, &[Target::Address(b.local_address()), Target::Group], &batch, 1400).await;

    let from = a.local_address();
    let by = |via| batch.chunks(1400).map(move |datagram| (from, via, datagram.to_vec()));
    assert!(receive(&mut a, 21).await.into_iter().eq(by(Via::Multicast)));
    assert!(receive(&mut b, 42).await.into_iter().eq(by(Via::Multicast).chain(by(Via::Unicast))));
    assert_eq!(*a.stats(), Stats::default());
}

#[tokio::test]
async fn another_group_on_the_same_port_is_not_heard() {
    let ours = settings();
    let mut a = Sockets::bind(&ours).unwrap();
    let mut b = Sockets::bind(&Settings { group: [239, 253, 0, 1].into(), ..ours }).unwrap();
    send(&mut b, &[Target::Group], b"theirs", 6).await;
    assert_eq!(receive(&mut b, 1).await[0].2, b"theirs");
    send(&mut a, &[Target::Group], b"ours", 4).await;
    assert_eq!(receive(&mut a, 1).await[0].2, b"ours");
}

#[tokio::test]
async fn ipv6_on_loopback_is_unicast_only() {
    let group = "ff02::7473".parse().unwrap();
    let settings = Settings { group, multicast: false, ..settings() };
    if UdpSocket::bind("[::1]:0").is_err() {
        assert!(matches!(error(settings), BindError::NoAddress { family: "IPv6", .. }));
        return;
    }
    let [mut a, mut b] = pair(&settings);
    send(&mut a, &[Target::Address(b.local_address())], b"six", 3).await;
    assert_eq!(receive(&mut b, 1).await, [(a.local_address(), Via::Unicast, b"six".to_vec())]);
    assert!(matches!(error(Settings { multicast: true, ..settings }), BindError::Ipv6OnLoopback));
}

#[tokio::test]
async fn a_batch_that_the_kernel_refuses_is_sent_singly() {
    let [mut a, mut b] = pair(&settings());
    // More segments than any kernel takes at once.
    send(&mut a, &[Target::Address(b.local_address())], &[7; 2000], 10).await;
    assert_eq!(receive(&mut b, 200).await.len(), 200);
    assert_eq!((a.max_segments(), a.stats().send_errors), (1, 0));
}

#[tokio::test]
async fn a_failure_is_counted_and_named_and_spares_the_other_targets() {
    let [mut a, mut b] = pair(&settings());
    let (to_b, segments) = (Target::Address(b.local_address()), a.max_segments());
    send(&mut a, &[to_b], &[0; 65_508], 65_508).await;
    assert!(a.recent_failure().unwrap().to_string().contains("lower network.mtu"));

    let no_port = Target::Address((Ipv4Addr::LOCALHOST, 0).into());
    send(&mut a, &[no_port, to_b], b"next", 4).await;
    assert_eq!(receive(&mut b, 1).await[0].2, b"next");
    assert_eq!((a.stats().send_errors, a.max_segments()), (2, segments));
}

#[tokio::test]
async fn an_empty_datagram_is_passed_over() {
    let mut a = Sockets::bind(&settings()).unwrap();
    let other = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    other.send_to(b"", a.local_address()).unwrap();
    other.send_to(b"x", a.local_address()).unwrap();
    assert_eq!(receive(&mut a, 1).await[0].2, b"x");
}

#[tokio::test]
async fn what_overflows_the_receive_buffer_is_counted() {
    let [mut a, mut b] = pair(&settings());
    b.unicast_socket().set_recv_buffer_size(4096).unwrap();
    for _ in 0..100 {
        send(&mut a, &[Target::Address(b.local_address())], &[0; 1400], 1400).await;
    }
    let received = receive(&mut b, 1).await.len() as u64;
    assert!((1..=100 - received).contains(&b.kernel_drops().unwrap()));
    assert_eq!(a.kernel_drops().unwrap(), 0);
}

#[tokio::test]
async fn a_wrong_setting_is_named() {
    let on = |interface: &str| Settings { interface: interface.into(), ..settings() };
    let BindError::UnknownInterface { known, .. } = error(on("nosuch0")) else { panic!() };
    assert!(known.contains(&"lo".to_owned()));
    assert!(matches!(error(on("127.99.0.0/16")), BindError::NoAddress { .. }));
    assert!(matches!(error(on("127.0.0.0/33")), BindError::InvalidCidr(_)));
    assert!(matches!(error(on("::1")), BindError::MixedFamilies { .. }));
    let group = Ipv4Addr::LOCALHOST.into();
    assert!(matches!(error(Settings { group, ..settings() }), BindError::NotMulticast(_)));

    let first = Sockets::bind(&on("127.0.0.0/8")).unwrap();
    let taken = Settings { unicast_port: first.local_address().port(), ..settings() };
    assert!(error(taken).to_string().ends_with("change network.unicast_port"));

    let settings = settings();
    let _exclusive = UdpSocket::bind((settings.group, settings.port)).unwrap();
    assert!(error(settings).to_string().ends_with("change network.port"));
}
