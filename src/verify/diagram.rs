//! Mermaid sequence diagrams.

use std::fmt::{self, Display};

/// A sequence diagram, whose participants are named by their indices.
#[derive(Clone, Debug)]
pub struct Diagram {
    participants: usize,
    lines: Vec<String>,
}

impl Diagram {
    /// An empty diagram with at least one participant.
    pub fn new(names: impl IntoIterator<Item = impl Display>) -> Self {
        let declare = |(index, name)| format!("participant p{index} as {}", escape(name));
        let lines: Vec<_> = names.into_iter().enumerate().map(declare).collect();
        Self { participants: lines.len(), lines }
    }

    pub fn message(&mut self, from: usize, to: usize, text: impl Display) {
        self.lines.push(format!("p{from}->>p{to}: {}", escape(text)));
    }

    /// A message that never arrives.
    pub fn lost(&mut self, from: usize, to: usize, text: impl Display) {
        self.lines.push(format!("p{from}--xp{to}: {}", escape(text)));
    }

    pub fn note(&mut self, over: usize, text: impl Display) {
        self.lines.push(format!("Note over p{over}: {}", escape(text)));
    }

    /// A note across all participants.
    pub fn banner(&mut self, text: impl Display) {
        self.lines.push(format!("Note over p0,p{}: {}", self.participants - 1, escape(text)));
    }

    /// Frames what follows, up to [`Self::end_loop`], as a cycle.
    pub fn begin_loop(&mut self, text: impl Display) {
        self.lines.push(format!("loop {}", escape(text)));
    }

    pub fn end_loop(&mut self) {
        self.lines.push("end".to_owned());
    }
}

impl Display for Diagram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "sequenceDiagram")?;
        self.lines.iter().try_for_each(|line| writeln!(f, "    {line}"))
    }
}

/// Writes whatever Mermaid would take for syntax or markup as an entity.
fn escape(text: impl Display) -> String {
    let entity = |c: char| {
        if c.is_control() || "#;%<>&`".contains(c) {
            format!("#{};", u32::from(c))
        } else {
            c.to_string()
        }
    };
    text.to_string().chars().map(entity).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let mut diagram = Diagram::new(["A", "end\nB"]);
        diagram.message(0, 1, "a;b");
        diagram.lost(1, 0, "<b>");
        let expected = "sequenceDiagram\n    participant p0 as A\n    participant p1 as end#10;B\n    \
                        p0->>p1: a#59;b\n    p1--xp0: #60;b#62;\n";
        assert_eq!(diagram.to_string(), expected);
    }
}
