//! The names of files and directories, in the cache and on the medium.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::mem;
use std::rc::Rc;

use rand::RngExt as _;

use super::contents::Contents;
use crate::model::Rng;
use crate::storage::disk::parent;

pub type Inode = Rc<RefCell<Contents>>;

#[derive(Clone, Debug)]
pub enum Node {
    Dir,
    File(Inode),
}

type Names = BTreeMap<String, Node>;

/// An atomic step that takes a name away, gives one, or does both.
#[derive(Debug)]
struct Change {
    from: Option<String>,
    to: Option<(String, Node)>,
}

impl Change {
    fn paths(&self) -> impl Iterator<Item = &str> {
        self.from.iter().chain(self.to.iter().map(|(path, _)| path)).map(String::as_str)
    }

    fn apply(&self, names: &mut Names) {
        if let Some(path) = &self.from {
            names.remove(path);
        }
        names.extend(self.to.clone());
    }
}

#[derive(Debug, Default)]
pub struct Tree {
    cached: Names,
    durable: Names,
    unsynced: Vec<Change>,
}

impl Tree {
    pub fn file(&self, path: &str) -> io::Result<Inode> {
        match self.cached.get(path) {
            Some(Node::File(inode)) => Ok(inode.clone()),
            Some(Node::Dir) => Err(ErrorKind::IsADirectory.into()),
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    pub fn files(&self) -> impl Iterator<Item = (&str, &Inode)> {
        self.cached.iter().filter_map(|(path, node)| match node {
            Node::File(inode) => Some((path.as_str(), inode)),
            Node::Dir => None,
        })
    }

    pub fn is_dir(&self, path: &str) -> bool {
        path.is_empty() || matches!(self.cached.get(path), Some(Node::Dir))
    }

    pub fn list(&self, dir: &str) -> Vec<String> {
        let children = self.cached.keys().filter(|path| parent(path) == dir);
        children.map(|path| path[dir.len()..].trim_start_matches('/').to_owned()).collect()
    }

    /// Gives `node` the name `path`, and in the same step takes away the name `from`.
    pub fn link(&mut self, path: &str, node: Node, from: Option<&str>) -> io::Result<()> {
        if !self.is_dir(parent(path)) {
            return Err(ErrorKind::NotFound.into());
        }
        self.change(Change { from: from.map(str::to_owned), to: Some((path.to_owned(), node)) });
        Ok(())
    }

    pub fn unlink(&mut self, path: &str) {
        self.change(Change { from: Some(path.to_owned()), to: None });
    }

    fn change(&mut self, change: Change) {
        change.apply(&mut self.cached);
        self.unsynced.push(change);
    }

    pub fn sync(&mut self, dir: &str) {
        self.persist(|change| change.paths().any(|path| parent(path) == dir));
    }

    pub fn power_cut(&mut self, rng: &mut Rng) {
        self.persist(|_| rng.random());
        self.unsynced.clear();
        // A parent sorts before its children, so those of a lost directory are lost with it.
        self.cached.clear();
        for (path, node) in mem::take(&mut self.durable) {
            if self.is_dir(parent(&path)) {
                self.cached.insert(path, node);
            }
        }
        self.durable.clone_from(&self.cached);
        self.files().for_each(|(_, inode)| inode.borrow_mut().power_cut(rng));
    }

    /// Makes the chosen changes durable, and with them all earlier changes to the same names.
    fn persist(&mut self, mut choose: impl FnMut(&Change) -> bool) {
        let mut chosen: Vec<Change> = Vec::new();
        for change in mem::take(&mut self.unsynced).into_iter().rev() {
            let touches = |name| change.paths().any(|path| path == name);
            if chosen.iter().flat_map(Change::paths).any(touches) || choose(&change) {
                chosen.push(change);
            } else {
                self.unsynced.push(change);
            }
        }
        self.unsynced.reverse();
        chosen.iter().rev().for_each(|change| change.apply(&mut self.durable));
    }
}
