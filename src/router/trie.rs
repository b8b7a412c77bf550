//! Finds all the filters that match a topic, without trying each in turn.

use std::collections::BTreeMap;
use std::str::Split;

use crate::model::Filter;

/// Values by filter. It agrees with [`Filter::matches`] on every topic.
///
/// Each node stands for the first levels of some filters. A wildcard is stored as a level like any
/// other.
#[derive(Debug)]
pub struct Trie<T> {
    /// The values of the filter that ends here.
    values: Vec<T>,
    children: BTreeMap<Box<str>, Self>,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self { values: Vec::new(), children: BTreeMap::new() }
    }
}

impl<T: Copy + PartialEq> Trie<T> {
    pub fn insert(&mut self, filter: &Filter, value: T) {
        let node = filter
            .levels()
            .fold(self, |node, level| node.children.entry(level.into()).or_default());
        node.values.push(value);
    }

    pub fn remove(&mut self, filter: &Filter, value: T) {
        self.remove_below(filter.levels(), value);
    }

    /// Calls `found` once with the value of each filter that matches `topic`. It does not allocate.
    pub fn for_each_match(&self, topic: &str, mut found: impl FnMut(T)) {
        // A filter that begins with a wildcard matches no topic that begins with `$`.
        self.visit(topic.split('/'), !topic.starts_with('$'), &mut found);
    }

    fn visit(&self, mut levels: Split<char>, allows_wildcards: bool, found: &mut impl FnMut(T)) {
        let wildcard = |name| self.children.get(name).filter(|_| allows_wildcards);
        if let Some(any_levels) = wildcard("#") {
            any_levels.values.iter().copied().for_each(&mut *found);
        }
        let Some(level) = levels.next() else {
            return self.values.iter().copied().for_each(found);
        };
        // Only a faulty peer sends a topic with a wildcard. That level must not be visited twice.
        let named = self.children.get(level).filter(|_| !matches!(level, "+" | "#"));
        for child in [named, wildcard("+")].into_iter().flatten() {
            child.visit(levels.clone(), true, found);
        }
    }

    fn remove_below<'a>(&mut self, mut levels: impl Iterator<Item = &'a str>, value: T) {
        let Some(level) = levels.next() else { return self.values.retain(|&it| it != value) };
        if let Some(child) = self.children.get_mut(level) {
            child.remove_below(levels, value);
            if child.is_empty() {
                self.children.remove(level);
            }
        }
    }

    fn is_empty(&self) -> bool {
        self.values.is_empty() && self.children.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn filter() -> impl Strategy<Value = Filter> {
        r"((a|b|\$a|\+|)/){0,3}(a|b|\$a|\+|#|)".prop_filter_map("empty", |text| text.parse().ok())
    }

    fn matches(trie: &Trie<usize>, topic: &str) -> Vec<usize> {
        let mut found = Vec::new();
        trie.for_each_match(topic, |value| found.push(value));
        found.sort_unstable();
        found
    }

    proptest! {
        #[test]
        fn it_agrees_with_the_filters_as_they_come_and_go(
            filters in vec(filter(), 0..30),
            topics in vec(r"((a|b|\$a|\+|#|)/){0,4}(a|b|\$a|\+|#|)", 1..20),
        ) {
            let mut trie = Trie::default();
            filters.iter().enumerate().for_each(|(index, filter)| trie.insert(filter, index));
            for (oldest, filter) in filters.iter().enumerate() {
                for topic in &topics {
                    let expected = (oldest..filters.len()).filter(|&it| filters[it].matches(topic));
                    prop_assert_eq!(matches(&trie, topic), Vec::from_iter(expected), "{}", topic);
                }
                trie.remove(filter, oldest);
            }
            prop_assert!(trie.is_empty());
        }
    }

    #[test]
    fn the_deepest_filter_fits_on_the_stack() {
        let (mut trie, topic) = (Trie::default(), "/".repeat(1024));
        trie.insert(&topic.parse().unwrap(), 7);
        assert_eq!(matches(&trie, &topic), [7]);
    }
}
