//! Real daemons in network namespaces, under faults. `scripts/system-tests` runs these.

#[path = "../support/mod.rs"]
pub mod support;

mod faults;
mod lab;
mod mqtt;
mod ordering;
mod reach;
mod three_subsystems;
