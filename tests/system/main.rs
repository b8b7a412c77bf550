//! Real daemons in network namespaces, under faults. `scripts/system-tests` runs these.

#[path = "../support/mod.rs"]
pub mod support;

mod browser;
mod doctor;
mod examples;
mod faults;
mod hosts;
mod interfaces;
mod lab;
mod links;
mod mounts;
mod mqtt;
mod ordering;
mod page;
mod reach;
mod solver;
mod three_subsystems;
mod upgrade;
