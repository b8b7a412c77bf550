//! Topics and filters, as in MQTT 5.0, section 4.7.

use std::fmt;
use std::str::FromStr;

/// The longest topic or filter, in bytes.
pub const MAX_TOPIC: usize = 1024;

/// The first level of the daemon's own topics.
pub const OWN_TOPICS: &str = "$redy";

/// Why a user cannot publish to a topic.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidTopic {
    #[error("the topic is empty; name one, such as door/front")]
    Empty,
    #[error("the topic is {0} bytes long; shorten it to {MAX_TOPIC} or fewer")]
    TooLong(usize),
    #[error("the topic {0:?} has a wildcard; + and # are only for subscribing")]
    Wildcard(String),
    #[error("the topic {0:?} has a NUL character; remove it")]
    Nul(String),
    #[error("the topic {0:?} is under {OWN_TOPICS}/, which is the daemon's own; choose another")]
    Reserved(String),
}

/// Whether only the daemon may publish to `topic`.
pub fn is_own_topic(topic: &str) -> bool {
    topic.split('/').next() == Some(OWN_TOPICS)
}

/// Checks that a user may publish to `topic`.
pub fn check_topic(topic: &str) -> Result<(), InvalidTopic> {
    if topic.is_empty() {
        Err(InvalidTopic::Empty)
    } else if topic.len() > MAX_TOPIC {
        Err(InvalidTopic::TooLong(topic.len()))
    } else if topic.contains(['+', '#']) {
        Err(InvalidTopic::Wildcard(topic.to_owned()))
    } else if topic.contains('\0') {
        Err(InvalidTopic::Nul(topic.to_owned()))
    } else if is_own_topic(topic) {
        Err(InvalidTopic::Reserved(topic.to_owned()))
    } else {
        Ok(())
    }
}

/// A set of topics: `+` stands for one level, and a final `#` for any number, even none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter(String);

/// Why a text is not a filter.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidFilter {
    #[error("the filter is empty; use # for every topic")]
    Empty,
    #[error("the filter is {0} bytes long; shorten it to {MAX_TOPIC} or fewer")]
    TooLong(usize),
    #[error(
        "in the filter {0:?}, + and # must each be a whole level and # the last, as in a/+/b/#"
    )]
    Wildcard(String),
    #[error("the filter {0:?} has a NUL character; remove it")]
    Nul(String),
}

impl Filter {
    /// The parts between its slashes, wildcards included.
    pub fn levels(&self) -> impl Iterator<Item = &str> {
        self.0.split('/')
    }

    pub fn matches(&self, topic: &str) -> bool {
        if topic.starts_with('$') && self.0.starts_with(['+', '#']) {
            return false;
        }
        let mut levels = topic.split('/');
        for wanted in self.levels() {
            match (wanted, levels.next()) {
                ("#", _) => return true,
                ("+", Some(_)) => {}
                (wanted, Some(level)) if wanted == level => {}
                _ => return false,
            }
        }
        levels.next().is_none()
    }

    /// Whether it matches every topic that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        // A wildcard is matched like any other level, except that a + is not enough for a #.
        let levels = |filter: &Self| filter.levels().count();
        let is_open = |filter: &Self| filter.0.ends_with('#');
        self.matches(&other.0)
            && (!is_open(other) || (is_open(self) && levels(self) <= levels(other)))
    }
}

impl FromStr for Filter {
    type Err = InvalidFilter;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_sound = |level: &str| level == "+" || !level.contains(['+', '#']);
        let mut levels = text.split('/');
        let last_is_sound = levels.next_back().is_some_and(|last| last == "#" || is_sound(last));
        if text.is_empty() {
            Err(InvalidFilter::Empty)
        } else if text.len() > MAX_TOPIC {
            Err(InvalidFilter::TooLong(text.len()))
        } else if !last_is_sound || !levels.all(is_sound) {
            Err(InvalidFilter::Wildcard(text.to_owned()))
        } else if text.contains('\0') {
            Err(InvalidFilter::Nul(text.to_owned()))
        } else {
            Ok(Self(text.to_owned()))
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_match_as_in_mqtt() {
        for (filter, topic, expected) in [
            ("a/b", "a/b", true),
            ("a/b", "a/B", false),
            ("a/b", "a/b/", false),
            ("a/#", "a", true),
            ("a/#", "a/b/c", true),
            ("a/#", "ab", false),
            ("a/+", "a", false),
            ("a/+", "a/", true),
            ("a/+", "a/b/c", false),
            ("+/+", "/a", true),
            ("+", "/a", false),
            ("#", "$redy/x", false),
            ("+/x", "$redy/x", false),
            ("$redy/#", "$redy/x", true),
            ("a/#", "a/$b", true),
        ] {
            let matches = filter.parse::<Filter>().unwrap().matches(topic);
            assert_eq!(matches, expected, "{filter} on {topic}");
        }
    }

    #[test]
    fn a_filter_covers_the_narrower_ones() {
        let covers = |a: &str, b: &str| a.parse::<Filter>().unwrap().covers(&b.parse().unwrap());
        assert!(covers("a/b", "a/b") && covers("a/+", "a/b") && covers("a/#", "a/+/#"));
        assert!(!covers("a/b", "a/+") && !covers("a/+", "a/#") && !covers("a/+/#", "a/#"));
    }

    #[test]
    fn wildcards_must_be_whole_levels() {
        for text in ["", "a#", "#/a", "a/#/", "a+", "a/+b/c", "a\0", &"a".repeat(MAX_TOPIC + 1)] {
            assert!(text.parse::<Filter>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn users_publish_to_plain_topics_only() {
        for topic in ["a", "/", "küche/tür auf", "$redyx/a", &"a".repeat(MAX_TOPIC)] {
            assert_eq!(check_topic(topic), Ok(()));
        }
        for topic in ["", "a/+", "#", "a\0", "$redy", "$redy/a", &"a".repeat(MAX_TOPIC + 1)] {
            assert!(check_topic(topic).is_err(), "{topic:?}");
        }
    }
}
