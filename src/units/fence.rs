//! The check of the lease that comes just before an action.

use std::sync::Arc;

/// Says whether this node's lease still allows it to act. A driver checks this immediately before
/// it acts.
#[derive(Clone)]
pub struct Fence(Arc<dyn Fn() -> bool + Send + Sync>);

impl Fence {
    pub fn new(is_open: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self(Arc::new(is_open))
    }

    pub(super) fn pass(&self) -> Result<(), String> {
        if self.0() { Ok(()) } else { Err("the lease ran out before it could begin".to_owned()) }
    }
}
