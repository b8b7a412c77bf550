//! Problems with readings and rules, kept for `redy status`.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::{Time, printable};

/// A problem that has passed is shown for this long, and one that lasts is logged this often.
const MEMORY: Duration = Duration::from_secs(60);
const MAX_TEXT: usize = 300;

/// What a complaint is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Unit(String),
    Rule(String),
    Rules,
    Overload,
}

#[derive(Debug, Default)]
pub struct Complaints(BTreeMap<Subject, Complaint>);

#[derive(Debug)]
struct Complaint {
    text: String,
    raised: Time,
    logged: Time,
    resolved: bool,
}

impl Complaints {
    pub fn raise(&mut self, now: Time, subject: Subject, text: &str) {
        // The text may quote a reading, which can be long or hold control characters.
        let text = printable(text, MAX_TEXT);
        let last_logged = self.0.get(&subject).map(|earlier| earlier.logged);
        let logged = last_logged.filter(|&at| now.since(at) < MEMORY).unwrap_or_else(|| {
            tracing::warn!("{text}");
            now
        });
        self.0.insert(subject, Complaint { text, raised: now, logged, resolved: false });
    }

    pub fn resolve(&mut self, subject: &Subject) {
        if let Some(complaint) = self.0.get_mut(subject) {
            complaint.resolved = true;
        }
    }

    /// Drops the complaints about rules, once those are replaced or another node evaluates them.
    pub fn resolve_rules(&mut self) {
        self.0.retain(|subject, _| !matches!(subject, Subject::Rule(_) | Subject::Rules));
    }

    pub fn current(&self, now: Time) -> impl Iterator<Item = String> {
        let shown = self.0.values().filter(move |it| !it.resolved || now.since(it.raised) < MEMORY);
        shown.map(|complaint| complaint.text.clone())
    }
}
