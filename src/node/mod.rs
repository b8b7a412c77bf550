//! One pure state machine that composes the protocols.
