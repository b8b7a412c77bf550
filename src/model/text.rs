//! Text from a device or another node, on its way to a terminal.

/// At most `limit` characters of `text`, without the control characters.
pub fn printable(text: &str, limit: usize) -> String {
    text.chars().filter(|c| !c.is_control()).take(limit).collect()
}
