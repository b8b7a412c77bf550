//! Trickle (RFC 6206): tell neighbours what is newest, and go quiet when all agree.
//!
//! [`Trickle`] is the RFC's timer and nothing more. [`Advertiser`] runs it over a multicast link
//! and over the overlay peers beyond that link. Neither knows what is being advertised.

mod advertiser;
mod timer;

pub use advertiser::{Advertiser, Neighbour};
pub use timer::{Draw, Settings, Trickle};
