//! The figures that are ratios to a peer's.

use crate::common::{Samples, Table};
use crate::load::{System as _, interleave};
use crate::ours::Redy;
use crate::theirs::{Peer, Transport};

const SIZES: [usize; 2] = [100, 1000];

pub fn corosync(table: &mut Table, nodes: u8) {
    let redy = Redy::in_memory(nodes, 0);
    let [udp, knet] = [Transport::Udp, Transport::Knet].map(|it| Peer::corosync(nodes, it));
    let named = |udp, knet| [("Corosync udp", udp), ("Corosync knet", knet)];
    for size in SIZES {
        let with_lines = || if nodes == 3 { redy.rate_of_lines(size) } else { 0.0 };
        let [ours, udp, lines, knet] =
            interleave([&|| redy.rate(size), &|| udp.rate(size), &with_lines, &|| knet.rate(size)]);
        let best = named(udp, knet)
            .into_iter()
            .max_by(|a, b| a.1.median().total_cmp(&b.1.median()))
            .unwrap();
        at_least(
            table,
            &format!("Messages a second, {size} B, {nodes} voters"),
            [5, 15],
            &ours,
            &best,
        );
        if nodes == 3 {
            at_least(
                table,
                "The same through `publish --lines` and `subscribe`",
                [5, 10],
                &lines,
                &best,
            );
        }
    }
    let [ours, udp, knet] = interleave([&|| redy.latency(), &|| udp.latency(), &|| knet.latency()]);
    let best =
        named(udp, knet).into_iter().min_by(|a, b| a.1.median().total_cmp(&b.1.median())).unwrap();
    let targets = if nodes == 3 { [1.25, 0.8] } else { [1.0, 0.5] };
    at_most(
        table,
        &format!("Median latency in µs, `total`, {nodes} voters"),
        targets,
        &ours,
        &best,
    );
}

pub fn jetstream(table: &mut Table) {
    let (redy, peer) = (Redy::on_disk(3), Peer::jetstream());
    let [ours, theirs] = interleave([&|| redy.latency(), &|| peer.latency()]);
    at_most(
        table,
        "Median latency in µs, `majority` on disk",
        [1.25, 0.8],
        &ours,
        &("JetStream", theirs),
    );
    for size in SIZES {
        let [ours, theirs] = interleave([&|| redy.rate(size), &|| peer.rate(size)]);
        let figure = format!("Messages a second, {size} B, `majority` on disk");
        at_least(table, &figure, [2, 10], &ours, &("JetStream", theirs));
    }
}

fn at_least(
    table: &mut Table,
    figure: &str,
    [must, aim]: [u32; 2],
    ours: &Samples,
    (peer, theirs): &(&str, Samples),
) {
    let ratio = ours.median() / theirs.median();
    let result = format!("**{ratio:.1}×**: {ours} against {theirs} for {peer}");
    table.row(figure, &format!("At least {must}×; aim {aim}×"), &result, ratio >= must.into());
}

fn at_most(
    table: &mut Table,
    figure: &str,
    [must, aim]: [f64; 2],
    ours: &Samples,
    (peer, theirs): &(&str, Samples),
) {
    let ratio = ours.median() / theirs.median();
    let result = format!("**{ratio:.2}×**: {ours} against {theirs} for {peer}");
    table.row(figure, &format!("At most {must}×; aim {aim}×"), &result, ratio <= must);
}
