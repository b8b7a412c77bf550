//! Who hears whom.

use std::collections::BTreeSet;

/// The most nodes in a topology. A search of more would not finish.
pub const MAX_NODES: usize = 32;

/// The node that is given the new version.
pub const GATEWAY: usize = 0;

const MAX_NAME: usize = 32;

/// Nodes, numbered from the gateway, and the links between them. Links work both ways.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    names: Vec<String>,
    neighbours: Vec<BTreeSet<usize>>,
}

/// What is wrong with a topology file, and the fix.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed {
    pub line: usize,
    pub problem: String,
}

impl Topology {
    /// The first 2 to 9 places of a square of three by three, with the gateway in a corner:
    ///
    /// ```text
    /// 1 2 5        1 2 5
    /// 3 4 6   or   3 4 6   if the seventh is far
    /// 7 8 9        8 7 9
    /// ```
    pub fn grid(nodes: usize, is_seventh_far: bool) -> Self {
        let mut places =
            [(0u8, 0u8), (0, 1), (1, 0), (1, 1), (0, 2), (1, 2), (2, 0), (2, 1), (2, 2)];
        if is_seventh_far {
            places.swap(6, 7);
        }
        let places = &places[..nodes];
        let beside = |&(row, column): &(u8, u8)| {
            let hops =
                |other: usize| row.abs_diff(places[other].0) + column.abs_diff(places[other].1);
            (0..nodes).filter(|&other| hops(other) == 1).collect()
        };
        Self {
            names: (1..=nodes).map(|number| number.to_string()).collect(),
            neighbours: places.iter().map(beside).collect(),
        }
    }

    /// Reads one link a line, as two names. The first name in the file is the gateway.
    pub fn parse(text: &str) -> Result<Self, Malformed> {
        let mut topology = Self { names: Vec::new(), neighbours: Vec::new() };
        let mut first_named_at = Vec::new();
        for (link, line) in text.lines().zip(1..) {
            let link = link.split('#').next().unwrap_or_default();
            topology.add_link(link).map_err(|problem| Malformed { line, problem })?;
            first_named_at.resize(topology.len(), line);
        }
        if topology.names.is_empty() {
            let problem = "there are no links; write one a line, as in `gateway shed`".to_owned();
            return Err(Malformed { line: 1, problem });
        }
        let cut_off = (0..topology.len()).find(|&node| topology.hops(node).is_none());
        let Some(node) = cut_off else { return Ok(topology) };
        let (name, gateway) = (topology.name(node), topology.name(GATEWAY));
        let problem = format!(
            "no links lead from `{name}` to the gateway, `{gateway}`, which is the first name in \
             the file; add one, or make the line a comment with #"
        );
        Err(Malformed { line: first_named_at[node], problem })
    }

    pub fn len(&self) -> usize {
        self.names.len()
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn name(&self, node: usize) -> &str {
        &self.names[node]
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|known| known == name)
    }

    pub fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        self.neighbours[node].iter().copied()
    }

    /// How far `node` is from the gateway, if any path leads there.
    pub fn hops(&self, node: usize) -> Option<usize> {
        let widen = |within: &BTreeSet<usize>| {
            Some(within.iter().flat_map(|&it| self.neighbours(it).chain([it])).collect())
        };
        let circles = std::iter::successors(Some(BTreeSet::from([GATEWAY])), widen);
        circles.take(self.len()).position(|within| within.contains(&node))
    }

    fn add_link(&mut self, link: &str) -> Result<(), String> {
        let names = link.split(|c: char| c.is_whitespace() || c == ',' || c == ';');
        match names.filter(|name| !name.is_empty()).collect::<Vec<_>>()[..] {
            [] => Ok(()),
            [one, other] if one == other => {
                Err("this links a node to itself; name two different nodes".to_owned())
            }
            [one, other] => {
                let (one, other) = (self.add_node(one)?, self.add_node(other)?);
                self.neighbours[one].insert(other);
                self.neighbours[other].insert(one);
                Ok(())
            }
            _ => Err("a link is two names, as in `gateway shed`; write one link a line".to_owned()),
        }
    }

    fn add_node(&mut self, name: &str) -> Result<usize, String> {
        if let Some(node) = self.find(name) {
            return Ok(node);
        }
        let is_plain = |c: char| c.is_alphanumeric() || ['-', '_', '.'].contains(&c);
        if !name.chars().all(is_plain) || name.chars().count() > MAX_NAME {
            return Err(format!(
                "write a name as up to {MAX_NAME} letters, digits, `-`, `_` or `.`"
            ));
        }
        if let Some(twin) = self.names.iter().find(|it| it.to_lowercase() == name.to_lowercase()) {
            return Err(format!("`{name}` differs from `{twin}` only in case; spell them alike"));
        }
        if self.len() == MAX_NODES {
            return Err(format!("`{name}` is one node too many; keep to {MAX_NODES}"));
        }
        self.names.push(name.to_owned());
        self.neighbours.push(BTreeSet::new());
        Ok(self.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_can_spell_out_either_grid_of_seven() {
        let six = "# a comment\n1 2\n1,3\n\n2;4\n 3\t4 # another\n2 5\n4 6\n5 6\n6 5\n";
        assert_eq!(Topology::parse(&format!("{six}3 7")), Ok(Topology::grid(7, false)));
        assert_eq!(Topology::parse(&format!("{six}4 7")), Ok(Topology::grid(7, true)));
        assert_eq!([false, true].map(|far| Topology::grid(7, far).hops(6)), [Some(2), Some(3)]);
    }

    #[test]
    fn a_mistake_is_placed_and_named() {
        let crowd: String = (1..=MAX_NODES).map(|node| format!("hub {node}\n")).collect();
        for (text, line, problem) in [
            ("# nothing", 1, "no links"),
            ("a b\nb c d", 2, "two names"),
            ("a b\n\nb b", 3, "itself"),
            ("a b\nb c->>a:", 2, "letters"),
            ("a b\nB c", 2, "only in case"),
            ("a b\nc d\nb e", 2, "from `c` to the gateway"),
            (&crowd, MAX_NODES, "too many"),
        ] {
            let error = Topology::parse(text).unwrap_err();
            assert!(error.line == line && error.problem.contains(problem), "{text}: {error:?}");
        }
    }
}
