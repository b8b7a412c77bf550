//! Runs a node on real sockets, disks and time.

mod network;
