//! Measures of an overlay as a graph.

use rand::seq::index;
use serde::Serialize;

use crate::model::Rng;

/// Clustering is the mean over at most this many nodes.
const CLUSTERING_SAMPLE: usize = 100_000;

/// Paths are measured from at most this many nodes, to all others.
const PATH_SAMPLE: usize = 32;

/// The links between live nodes, which are numbered without gaps.
pub struct Graph {
    views: Vec<Vec<u32>>,
    /// The same links in both directions, each once.
    neighbours: Vec<Vec<u32>>,
    /// How many entries pointed at dead nodes.
    pub dead_entries: usize,
}

/// Measures of a graph. As in the Cyclon paper, all but the in-degree treat links as undirected.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Shape {
    /// The share of a node's pairs of neighbours that are neighbours themselves.
    pub clustering: f64,
    /// The mean number of hops between two nodes that are connected.
    pub path_length: f64,
    pub in_degree_mean: f64,
    pub in_degree_deviation: f64,
    pub in_degree_min: u32,
    pub in_degree_max: u32,
    /// The share of the nodes that are in the largest component.
    pub largest_component: f64,
}

impl Graph {
    /// Takes every node's view, or `None` for a node that is dead.
    pub fn new(nodes: Vec<Option<Vec<u32>>>) -> Self {
        let mut numbers = 0..;
        let numbers: Vec<Option<u32>> =
            nodes.iter().map(|node| node.as_ref().and_then(|_| numbers.next())).collect();
        let entries: usize = nodes.iter().flatten().map(Vec::len).sum();
        let renumber =
            |view: Vec<u32>| view.iter().filter_map(|&to| numbers[to as usize]).collect();
        let views: Vec<Vec<u32>> = nodes.into_iter().flatten().map(renumber).collect();

        let mut neighbours = views.clone();
        for (view, from) in views.iter().zip(0..) {
            view.iter().for_each(|&to| neighbours[to as usize].push(from));
        }
        for list in &mut neighbours {
            list.sort_unstable();
            list.dedup();
        }
        Self {
            dead_entries: entries - views.iter().map(Vec::len).sum::<usize>(),
            views,
            neighbours,
        }
    }

    /// Every node lists `degree` others, or all of them, chosen uniformly.
    pub fn random(nodes: usize, degree: usize, rng: &mut Rng) -> Self {
        let view = |own| {
            let others = index::sample(rng, nodes - 1, degree.min(nodes - 1)).into_iter();
            Some(others.map(|other| (other + usize::from(other >= own)) as u32).collect())
        };
        Self::new((0..nodes).map(view).collect())
    }

    pub fn live_nodes(&self) -> usize {
        self.views.len()
    }

    /// The graph must have a live node.
    pub fn shape(&self, rng: &mut Rng) -> Shape {
        let mut in_degrees = vec![0u32; self.live_nodes()];
        self.views.iter().flatten().for_each(|&to| in_degrees[to as usize] += 1);
        let degrees = || in_degrees.iter().copied();
        let in_degree_mean = mean(degrees().map(f64::from));
        let variance = mean(degrees().map(|degree| (f64::from(degree) - in_degree_mean).powi(2)));
        Shape {
            clustering: self.clustering(rng),
            path_length: self.path_length(rng),
            in_degree_mean,
            in_degree_deviation: variance.sqrt(),
            in_degree_min: degrees().min().unwrap_or(0),
            in_degree_max: degrees().max().unwrap_or(0),
            largest_component: self.largest_component(),
        }
    }

    pub fn largest_component(&self) -> f64 {
        let mut seen = vec![false; self.live_nodes()];
        let sizes = (0..self.live_nodes()).map(|node| self.explore(node, &mut seen).0);
        sizes.max().unwrap_or(0) as f64 / self.live_nodes() as f64
    }

    fn clustering(&self, rng: &mut Rng) -> f64 {
        let mut neighbour_of = vec![usize::MAX; self.live_nodes()];
        mean(self.sample(rng, CLUSTERING_SAMPLE).map(|node| {
            let around = &self.neighbours[node];
            around.iter().for_each(|&other| neighbour_of[other as usize] = node);
            let mut links = 0;
            for &other in around {
                let beyond = &self.neighbours[other as usize];
                // Walking the shorter list keeps the hub of a star from costing n² in all.
                links += if beyond.len() > 16 * around.len() {
                    around.iter().filter(|third| beyond.binary_search(third).is_ok()).count()
                } else {
                    beyond.iter().filter(|&&third| neighbour_of[third as usize] == node).count()
                };
            }
            links as f64 / (around.len() * around.len().saturating_sub(1)).max(1) as f64
        }))
    }

    fn path_length(&self, rng: &mut Rng) -> f64 {
        let (mut paths, mut hops) = (0, 0);
        for source in self.sample(rng, PATH_SAMPLE) {
            let (reached, distances) = self.explore(source, &mut vec![false; self.live_nodes()]);
            paths += reached - 1;
            hops += distances;
        }
        hops as f64 / paths.max(1) as f64
    }

    /// Searches breadth first. Returns how many unseen nodes it reached, and their total distance.
    fn explore(&self, source: usize, seen: &mut [bool]) -> (usize, u64) {
        let mut discover = |node: &u32| !std::mem::replace(&mut seen[*node as usize], true);
        let mut level: Vec<_> = [source as u32].into_iter().filter(&mut discover).collect();
        let (mut reached, mut distances, mut distance) = (0, 0, 0);
        while !level.is_empty() {
            reached += level.len();
            distances += distance * level.len() as u64;
            distance += 1;
            let mut next = Vec::new();
            for node in level {
                next.extend(self.neighbours[node as usize].iter().copied().filter(&mut discover));
            }
            level = next;
        }
        (reached, distances)
    }

    fn sample(&self, rng: &mut Rng, count: usize) -> impl Iterator<Item = usize> + use<> {
        index::sample(rng, self.live_nodes(), count.min(self.live_nodes())).into_iter()
    }
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_triangle_with_a_tail_a_dead_node_and_a_lone_one() {
        let views = [Some(vec![2]), None, Some(vec![3, 1]), Some(vec![0, 4]), Some(vec![3])];
        let graph = Graph::new(views.into_iter().chain([Some(vec![1])]).collect());
        let shape = graph.shape(&mut Rng::seed_from_u64(1));
        assert_eq!((graph.live_nodes(), graph.dead_entries), (5, 2));
        assert_eq!((shape.in_degree_min, shape.in_degree_max), (0, 2));
        for (measured, expected) in [
            (shape.clustering, (1.0 + 1.0 + 1.0 / 3.0) / 5.0),
            (shape.path_length, 8.0 / 6.0),
            (shape.in_degree_mean, 1.0),
            (shape.in_degree_deviation, 0.4f64.sqrt()),
            (shape.largest_component, 0.8),
        ] {
            assert!((measured - expected).abs() < 1e-9, "{measured} is not {expected}");
        }
    }
}
