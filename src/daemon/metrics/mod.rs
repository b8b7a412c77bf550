//! Prometheus metrics, as `docs/metrics.md` lists them.
//!
//! The protocols count in plain structs, which are read only when someone scrapes.

mod catalogue;
mod subsystem;

use std::time::Duration;

use metrics::{Histogram, Key, Label, Level, Metadata, Recorder as _};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle, PrometheusRecorder};

const METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, None);

/// In seconds: from an NVMe drive to an SD card that stalls.
const BUCKETS: &[f64] = &[
    0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];

/// The metrics that have to be recorded as things happen.
pub struct Histograms {
    pub sync: Histogram,
    pub commit: Histogram,
    handle: PrometheusHandle,
}

impl Histograms {
    pub fn new() -> Self {
        let builder = PrometheusBuilder::new().set_buckets(BUCKETS).expect("there are buckets");
        let recorder = builder.build_recorder();
        let histogram = |name: &'static str, help: &'static str| {
            recorder.describe_histogram(name.into(), None, help.into());
            recorder.register_histogram(&Key::from_name(name), &METADATA)
        };
        Self {
            sync: histogram(
                "redy_log_sync_duration_seconds",
                "Time to write and sync one batch of the log.",
            ),
            commit: histogram(
                "redy_commit_duration_seconds",
                "Time to confirm a batch published on this node at majority or all.",
            ),
            handle: recorder.handle(),
        }
    }

    /// Sorts the samples into their buckets. Each sample takes memory until this is called.
    pub fn keep_up(&self) {
        self.handle.run_upkeep();
    }

    pub fn render(&self) -> String {
        self.handle.render()
    }
}

/// The counters and gauges at one moment. Each scrape has its own recorder, since a lasting
/// recorder could not take counters back to zero when the node restarts.
pub struct Scrape(PrometheusRecorder);

impl Scrape {
    pub fn new() -> Self {
        Self(PrometheusBuilder::new().build_recorder())
    }

    pub fn render(&self) -> String {
        self.0.handle().render()
    }

    fn gauge(&self, name: &'static str, help: &'static str, value: u64) {
        self.0.describe_gauge(name.into(), None, help.into());
        self.0.register_gauge(&Key::from_name(name), &METADATA).set(value as f64);
    }

    fn seconds(&self, name: &'static str, help: &'static str, value: Duration) {
        self.0.describe_gauge(name.into(), None, help.into());
        self.0.register_gauge(&Key::from_name(name), &METADATA).set(value);
    }

    /// A gauge for each value of a label.
    fn gauges(
        &self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        levels: impl IntoIterator<Item = (String, u64)>,
    ) {
        self.0.describe_gauge(name.into(), None, help.into());
        for (value, level) in levels {
            let key = Key::from_parts(name, vec![Label::new(label, value)]);
            self.0.register_gauge(&key, &METADATA).set(level as f64);
        }
    }

    fn counter(&self, name: &'static str, help: &'static str, value: u64) {
        self.0.describe_counter(name.into(), None, help.into());
        self.0.register_counter(&Key::from_name(name), &METADATA).absolute(value);
    }

    /// A counter for each value of a label.
    fn counters(
        &self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        counts: impl IntoIterator<Item = (&'static str, u64)>,
    ) {
        self.0.describe_counter(name.into(), None, help.into());
        for (value, count) in counts {
            let key = Key::from_parts(name, vec![Label::new(label, value)]);
            self.0.register_counter(&key, &METADATA).absolute(count);
        }
    }
}
