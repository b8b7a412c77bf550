//! Scripted scenarios: a few sites, whose frames, disks and clock the test controls.

mod flow;
mod levels;
mod malformed;
mod membership;
mod modes;
mod paper;
mod safety;
mod script;
mod senders;
