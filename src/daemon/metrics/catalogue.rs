//! Each counter and gauge: its name, its help, and where it is read from.

use super::Scrape;
use crate::daemon::disk::Health;
use crate::daemon::network::Sockets;
use crate::daemon::publishers;
use crate::daemon::reload::Reloader;
use crate::protocol::artifacts::Artifacts;
use crate::protocol::cyclon::Cyclon;
use crate::protocol::rmp;
use crate::wire::Link;

impl Scrape {
    pub fn daemon(&self, restarts: u64, reloader: &Reloader, warnings: usize) {
        let release = [(env!("CARGO_PKG_VERSION").to_owned(), 1)];
        self.gauges(
            "redy_build_info",
            "Always 1; the label names the release.",
            "version",
            release,
        );
        self.gauge("redy_warnings", "Warnings that redy status shows.", warnings as u64);
        self.counter("redy_node_restarts_total", "Restarts within this process.", restarts);
        self.counters(
            "redy_reloads_total",
            "Reloads of the keys, the rules and the log level, on SIGHUP.",
            "outcome",
            [("done", reloader.done), ("failed", reloader.failed)],
        );
    }

    pub fn clients(&self, published: publishers::Stats, subscribers: usize) {
        let publishers::Stats { confirmed, refused, unknown } = published;
        self.counters(
            "redy_published_messages_total",
            "Messages that clients submitted to this node.",
            "outcome",
            [("confirmed", confirmed), ("refused", refused), ("unknown", unknown)],
        );
        self.gauge("redy_subscribers", "Open subscriptions.", subscribers as u64);
    }

    pub fn ring(&self, status: &rmp::Status) {
        let (voters, members) = (status.list.voters.len(), status.list.members.len());
        self.gauge("redy_ring_quorum", "1 if this node has a quorum.", status.quorum.into());
        self.gauge("redy_ring_voter", "1 if this node is a voter.", status.voter.into());
        self.gauge("redy_ring_voters", "Voters in the roster.", voters as u64);
        self.gauge("redy_ring_members", "Voters that pass the token.", members as u64);
        self.gauge("redy_ring_epoch", "Rises each time the ring reforms.", status.epoch);
        let level = status.feature_level.0.into();
        self.gauge("redy_ring_feature_level", "The feature level that the log has reached.", level);
        self.gauge("redy_log_first_seq", "The oldest seq that is retained.", status.first.0);
        self.gauge("redy_log_head_seq", "The highest seq in the log.", status.head.0);
        self.gauge("redy_log_committed_seq", "The highest committed seq.", status.committed.0);
        self.gauge("redy_outbox_messages", "Queued messages that wait.", status.outbox_messages);
        self.gauge("redy_outbox_bytes", "The size of those messages.", status.outbox_bytes);
    }

    pub fn ordering(&self, stats: &rmp::Stats) {
        self.counters(
            "redy_sent_messages_total",
            "Messages that this node sent to the ring.",
            "qos",
            stats.published.iter(),
        );
        self.counters(
            "redy_delivered_messages_total",
            "Messages delivered on this node, from any sender.",
            "qos",
            stats.delivered.iter(),
        );
        self.counters(
            "redy_ring_sent_frames_total",
            "What this node sent to order and repair the log.",
            "kind",
            [
                ("ack", stats.acks_sent),
                ("repeated_ack", stats.acks_repeated),
                ("nack", stats.nacks_sent),
                ("repair", stats.repairs_sent),
                ("relayed", stats.relayed),
                ("excerpt", stats.batches_sent),
            ],
        );
        self.counter(
            "redy_ring_suppressed_nacks_total",
            "Nacks left unsent because another node's was overheard.",
            stats.nacks_suppressed,
        );
        self.counter("redy_ring_elections_total", "Epochs that this node opened.", stats.elections);
        self.counter(
            "redy_ring_conflicts_total",
            "Demands to drop committed entries, which only a broken peer makes.",
            stats.conflicts,
        );
        self.counter(
            "redy_log_truncations_total",
            "Times that an uncommitted tail was dropped.",
            stats.truncations,
        );
        self.counter(
            "redy_log_installed_snapshots_total",
            "Times that a peer's snapshot replaced the log.",
            stats.snapshots_installed,
        );
    }

    pub fn disk(&self, health: &Health) {
        self.gauge("redy_disk_writable", "0 while writes fail.", health.is_writable().into());
        self.counter("redy_disk_errors_total", "Failed reads and writes.", health.errors);
        self.counter("redy_disk_repairs_total", "Times damage was set aside.", health.repairs);
        if let Some(bytes) = health.log_bytes {
            self.gauge("redy_log_bytes", "What the log takes on disk.", bytes);
        }
    }

    pub fn network(&self, link: &Link, sockets: Option<&Sockets>) {
        let stats = link.stats();
        self.counters(
            "redy_network_datagrams_total",
            "Datagrams sent and received.",
            "direction",
            [("sent", stats.datagrams_sent), ("received", stats.datagrams_received)],
        );
        self.counters(
            "redy_network_bytes_total",
            "UDP payload sent and received.",
            "direction",
            [("sent", stats.bytes_sent), ("received", stats.bytes_received)],
        );
        self.counters(
            "redy_network_dropped_total",
            "Datagrams and frames that were thrown away.",
            "cause",
            stats.dropped.by_cause(),
        );
        self.counter(
            "redy_network_copies_total",
            "Unicast copies of multicast datagrams.",
            stats.copies_sent,
        );
        self.gauge(
            "redy_network_copied_peers",
            "Nodes that get copies because they do not hear this node's multicast.",
            link.copied_peers() as u64,
        );
        self.counter("redy_network_handshakes_total", "First contacts.", stats.handshakes);
        self.counter(
            "redy_network_evicted_peers_total",
            "Peers forgotten to make room for others.",
            stats.peers_evicted,
        );
        self.gauge("redy_network_up", "1 if the sockets are bound.", sockets.is_some().into());
        sockets.inspect(|sockets| self.sockets(sockets));
    }

    fn sockets(&self, sockets: &Sockets) {
        let stats = sockets.stats();
        self.counters(
            "redy_network_errors_total",
            "Datagrams that could not be sent, and failures to receive.",
            "operation",
            [("send", stats.send_errors), ("receive", stats.receive_errors)],
        );
        if let Ok(drops) = sockets.kernel_drops() {
            let help = "Times that the kernel found a receive buffer full.";
            self.counter("redy_network_kernel_drops_total", help, drops);
        }
    }

    pub fn overlay(&self, cyclon: &Cyclon) {
        let stats = cyclon.stats();
        self.gauge("redy_cyclon_peers", "Peers in the view.", cyclon.view().len() as u64);
        self.counter("redy_cyclon_shuffles_total", "Shuffles that were answered.", stats.shuffles);
        self.counters(
            "redy_cyclon_sent_frames_total",
            "Frames that Cyclon sent.",
            "kind",
            [
                ("hello", stats.hellos_sent),
                ("request", stats.requests_sent),
                ("reply", stats.replies_sent),
            ],
        );
        self.counter(
            "redy_cyclon_lost_peers_total",
            "Peers dropped because they did not answer.",
            stats.peers_lost,
        );
        self.counter(
            "redy_cyclon_malformed_entries_total",
            "Entries dropped for an impossible name or address.",
            stats.malformed_entries,
        );
    }

    pub fn artifacts(&self, artifacts: &Artifacts) {
        let (held, stats) = (artifacts.list().count(), artifacts.stats());
        self.gauge("redy_artifacts", "Artifacts that are complete here.", held as u64);
        self.gauges(
            "redy_artifact_version",
            "The version of each artifact that is complete here.",
            "name",
            artifacts.list().map(|manifest| (manifest.name.to_string(), manifest.version)),
        );
        self.counters(
            "redy_artifact_bytes_total",
            "Content and proofs sent, and received where needed.",
            "direction",
            [("sent", stats.bytes_sent), ("received", stats.bytes_received)],
        );
        self.counters(
            "redy_artifact_versions_total",
            "Versions that this node installed or refused.",
            "outcome",
            [("installed", stats.versions_installed), ("refused", stats.versions_refused)],
        );
        self.counters(
            "redy_artifact_failures_total",
            "Setbacks in spreading artifacts.",
            "cause",
            [
                ("stall", stats.stalls),
                ("corrupt_chunk", stats.corrupt_chunks),
                ("disk", stats.disk_errors),
                ("invalid_manifest", stats.invalid_manifests),
            ],
        );
        self.counter(
            "redy_artifact_advertisements_total",
            "Trickle advertisements sent.",
            stats.advertisements_sent,
        );
        self.seconds(
            "redy_trickle_interval_seconds",
            "The present interval between advertisements of the artifacts.",
            artifacts.trickle_interval(),
        );
        self.counter(
            "redy_trickle_suppressions_total",
            "Advertisements left unsent because another node had said the same.",
            stats.advertisements_suppressed,
        );
        self.counter(
            "redy_artifact_comparisons_total",
            "Comparisons with a peer that holds something else.",
            stats.comparisons,
        );
    }
}
