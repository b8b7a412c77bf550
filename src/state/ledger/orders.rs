//! Orders that have been decided, and not yet carried out.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Completion, Decision, ITEM_WEIGHT, Id, Order};
use crate::model::Seq;

/// Each action unit's unfinished orders, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Orders(BTreeMap<String, VecDeque<Pending>>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pending {
    /// The seq of the decision. One that was taken offline has none.
    pub seq: Option<Seq>,
    pub rule: String,
    pub order: Order,
}

impl Orders {
    /// Drops the orders that a decision replaces, and adds its own, unless that already waits.
    pub fn apply(&mut self, seq: Option<Seq>, decision: &Decision) {
        if let Some(replaced) = decision.replaces {
            self.retain(|Pending { rule, order, .. }| {
                order.id != replaced && (order.each || *rule != decision.rule)
            });
        }
        if let Some(order) = decision.order.clone() {
            let queue = self.0.entry(order.action.clone()).or_default();
            if queue.iter().all(|pending| pending.order.id != order.id) {
                queue.push_back(Pending { seq, rule: decision.rule.clone(), order });
            }
        }
    }

    pub fn finish(&mut self, action: &str, id: Id) {
        let Some(queue) = self.0.get_mut(action) else { return };
        if let Some(index) = queue.iter().position(|pending| pending.order.id == id) {
            queue.remove(index);
        }
        if queue.is_empty() {
            self.0.remove(action);
        }
    }

    /// Ends an order and the rule's earlier ones, whose own completions may have been lost. To
    /// repeat one of those now would undo this one.
    pub fn finish_with_earlier(&mut self, Completion { action, rule, id, .. }: &Completion) {
        if let Some(queue) = self.0.get_mut(action)
            && let Some(index) = queue.iter().position(|pending| pending.order.id == *id)
        {
            let mut places = 0..;
            queue.retain(|it| places.next() >= Some(index) || it.order.each || it.rule != *rule);
        }
        self.finish(action, *id);
    }

    pub fn retain(&mut self, keep: impl Fn(&Pending) -> bool) {
        self.0.retain(|_, queue| {
            queue.retain(&keep);
            !queue.is_empty()
        });
    }

    pub fn queues(&self) -> impl Iterator<Item = (&String, &VecDeque<Pending>)> {
        self.0.iter()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Pending> {
        self.0.values().flatten()
    }

    pub fn waiting_for(&self, action: &str) -> usize {
        self.0.get(action).map_or(0, VecDeque::len)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn weight(&self) -> usize {
        self.iter().map(|pending| ITEM_WEIGHT + pending.rule.len() + pending.order.weight()).sum()
    }
}
