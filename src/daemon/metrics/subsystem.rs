//! The counters and gauges of a node that belongs to a subsystem.

use super::Scrape;
use crate::daemon::automation::AutomationHost;
use crate::governance::{Stats, Status};

impl Scrape {
    pub fn subsystem(&self, status: &Status, stats: Stats, host: &AutomationHost) {
        let Status { is_principal, members, offline, rules, detections, actions, .. } = status;
        self.gauge(
            "redy_subsystem_principal",
            "1 if this node is the principal.",
            (*is_principal).into(),
        );
        self.gauge(
            "redy_subsystem_members",
            "The principal and its replicas.",
            members.len() as u64,
        );
        self.gauge(
            "redy_subsystem_offline",
            "1 while it goes on without a quorum.",
            (*offline).into(),
        );
        self.counter(
            "redy_subsystem_terms_total",
            "Times that this node became the principal.",
            stats.terms,
        );

        self.counters(
            "redy_readings_total",
            "Readings that this node dealt with, and polls that gave none.",
            "outcome",
            [
                ("taken", stats.readings_taken),
                ("unchanged", stats.readings_unchanged),
                ("malformed", stats.readings_malformed),
                ("dropped", stats.readings_dropped),
                ("failed", host.poll_failures),
            ],
        );
        let stale = detections.values().flatten().filter(|fact| fact.stale).count();
        self.gauge("redy_detection_units_stale", "Units silent for stale_after.", stale as u64);
        if let Some(is_up) = host.broker_up {
            self.gauge("redy_mqtt_connected", "1 if the broker is connected.", is_up.into());
        }

        self.gauge("redy_rules", "Rules in force.", rules.len() as u64);
        self.counter(
            "redy_rule_errors_total",
            "Evaluations that failed, as on a wrong type.",
            stats.rule_errors,
        );
        self.counter("redy_decisions_total", "Orders that this node gave.", stats.decisions);

        self.counters(
            "redy_actions_total",
            "Orders that this node concluded, and attempts that failed.",
            "outcome",
            [
                ("done", stats.actions_done),
                ("superseded", stats.actions_superseded),
                ("abandoned", stats.actions_abandoned),
                ("failed", stats.actions_failed),
            ],
        );
        let failing = actions.values().filter(|(_, error)| error.is_some()).count();
        self.gauge(
            "redy_actions_waiting",
            "Orders that are not yet carried out.",
            status.waiting as u64,
        );
        self.gauge("redy_action_units_failing", "Units whose last attempt failed.", failing as u64);
    }
}
