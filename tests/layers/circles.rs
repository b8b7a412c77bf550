//! Forbids circles of imports between the files of `src`. Test code is exempt.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::PathBuf;

use crate::source::{self, Source};

/// The keywords that come before the name of an item.
const ITEMS: &str = "const enum fn static struct trait type";

/// How many globs one path is followed through. There is a limit because globs can form a loop.
const MAX_GLOBS: usize = 2;

/// The segments of a path, such as `["super", "view", "Entry"]`.
type Segments<'a> = Vec<&'a str>;

/// What one file defines and names.
#[derive(Default)]
struct Scope<'a> {
    items: BTreeSet<&'a str>,
    /// The path that each `use` gives a name to.
    imports: BTreeMap<&'a str, Segments<'a>>,
    /// Every path, whether in a `use` or in the code. A lone word counts as one.
    paths: BTreeSet<Segments<'a>>,
    /// The module of each `use module::*`.
    globs: Vec<Segments<'a>>,
}

impl<'a> Scope<'a> {
    fn new(code: &'a str) -> Self {
        let mut scope = Self::default();
        for line in code.lines().filter(|line| !line.starts_with(' ')) {
            let is_keyword = |word: &&str| ITEMS.split(' ').any(|keyword| keyword == *word);
            let mut item = tokens(line).into_iter().skip_while(|word| !is_keyword(word));
            scope.items.extend(item.find(|word| !is_keyword(word)));
        }
        let mut rest = &tokens(code)[..];
        while let [first, after @ ..] = rest {
            rest = match *first {
                "use" => scope.parse(&[], after, true),
                "{" => after,
                _ => scope.parse(&[], rest, false),
            };
        }
        scope
    }

    /// Records the path or `{}` group that `tokens` start with, and returns the tokens after it.
    fn parse<'t>(
        &mut self,
        prefix: &[&'a str],
        mut tokens: &'t [&'a str],
        is_use: bool,
    ) -> &'t [&'a str] {
        let with = |segment| [prefix, &[segment]].concat();
        match tokens {
            ["{", ..] => {
                while !matches!(tokens, ["}", ..] | [",", "}", ..]) {
                    tokens = self.parse(prefix, &tokens[1..], is_use);
                }
                &tokens[if tokens[0] == "," { 2 } else { 1 }..]
            }
            [segment, "::", rest @ ..] => self.parse(&with(*segment), rest, is_use),
            ["*", rest @ ..] if is_use => {
                self.globs.push(prefix.to_vec());
                rest
            }
            [last, "as", name, rest @ ..] | [last @ name, rest @ ..] => {
                let name = *prefix.last().filter(|_| *name == "self").unwrap_or(name);
                if is_use {
                    // The first wins, because a later `use` may only be a word in a string.
                    self.imports.entry(name).or_insert(with(*last));
                }
                self.paths.insert(with(*last));
                rest
            }
            [] => tokens,
        }
    }
}

/// Splits code into words, `::` and single marks.
fn tokens(mut code: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = code.chars().next() {
        let word = code.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(code.len());
        let token;
        (token, code) =
            code.split_at(if code.starts_with("::") { 2 } else { word.max(first.len_utf8()) });
        tokens.extend((!first.is_whitespace()).then_some(token));
    }
    tokens
}

/// The module that defines the item which `module` calls `path`, following at most `globs` globs.
/// `None` if `path` is a module, since naming a module uses nothing in it.
fn definer<'a>(
    scopes: &BTreeMap<Segments<'a>, Scope<'a>>,
    module: &[&'a str],
    path: &[&'a str],
    globs: usize,
) -> Option<Segments<'a>> {
    let (&name, rest) = path.split_first()?;
    let (scope, child) = (&scopes[module], [module, &[name]].concat());
    let follow = |module: &[_], path: &[_]| definer(scopes, module, path, globs);
    // A path through `use bytes::bytes` must not lead back to that import.
    let import = scope.imports.get(name).filter(|it| it[0] != name || it.len() > path.len());
    match (name, import) {
        ("crate", _) => follow(&[], rest),
        ("super", _) => follow(module.split_last()?.1, rest),
        ("self", _) => follow(module, rest),
        _ if !rest.is_empty() && scopes.contains_key(&child) => follow(&child, rest),
        (_, Some(import)) => follow(module, &[import, rest].concat()),
        _ if scope.items.contains(name) => Some(module.to_vec()),
        _ if scopes.contains_key(&child) => None,
        _ => {
            let through = |glob: &Segments<'a>| {
                definer(scopes, module, &[glob, path].concat(), globs.checked_sub(1)?)
            };
            // An item that is asked for by name, and is found nowhere, is defined by a macro.
            scope.globs.iter().find_map(through).or((globs == MAX_GLOBS).then(|| module.to_vec()))
        }
    }
}

/// The shortest circle through each file that is on one, as `a.rs -> b.rs -> a.rs`.
fn circles(sources: &[Source]) -> BTreeSet<String> {
    let modules = sources.iter().map(|it| Vec::from_iter(it.module.iter().map(String::as_str)));
    let files = BTreeMap::from_iter(modules.zip(sources));
    let scopes = files.iter().map(|(module, it)| (module.clone(), Scope::new(&it.code)));
    let scopes = BTreeMap::from_iter(scopes);
    let uses = BTreeMap::from_iter(scopes.iter().map(|(module, scope)| {
        let used = scope.paths.iter().filter_map(|path| definer(&scopes, module, path, MAX_GLOBS));
        // A type's `impl` blocks may be in child modules, so a file may use its ancestors' items.
        let used = used.filter(|used| !module.starts_with(used));
        (&files[module].path, BTreeSet::from_iter(used.map(|used| &files[&used].path)))
    }));
    let through = |start| {
        let (mut routes, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
        while let Some(mut route) = routes.pop_front() {
            let next = &uses[route[route.len() - 1]];
            if next.contains(start) {
                // Starting at its least file gives a circle one name, from wherever it was found.
                let least = (0..route.len()).min_by_key(|&at| route[at])?;
                route.rotate_left(least);
                route.push(route[0]);
                let names = route.iter().map(|path: &&PathBuf| path.display().to_string());
                return Some(Vec::from_iter(names).join(" -> "));
            }
            let unseen = next.iter().filter(|&&file| seen.insert(file));
            routes.extend(unseen.map(|&file| [&route[..], &[file]].concat()));
        }
        None
    };
    uses.keys().copied().filter_map(through).collect()
}

#[test]
fn no_files_import_one_another_in_a_circle() {
    let circles = circles(&source::all());
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_is_found_through_groups_globs_aliases_and_re_exports() {
    let circles_with = |in_c: &str| {
        let files = [
            ("", ""),
            ("top", "pub use self::a::*;\npub use b::{B as Renamed};\npub struct Top(c::C);"),
            ("top/a", "use super::{Top, Renamed,};\npub struct A;"),
            ("top/b", "use crate::{top::{self as up}};\npub struct B(up::c::C);"),
            ("top/c", in_c),
        ];
        circles(&files.map(|(path, code)| Source {
            path: path.into(),
            module: path.split_terminator('/').map(String::from).collect(),
            code: code.into(),
        }))
    };
    assert!(circles_with("pub struct C(super::Top);").is_empty());
    for in_c in ["pub struct C(super::A);", "use super::*;\npub struct C(A);"] {
        assert_eq!(Vec::from_iter(circles_with(in_c)), ["top/a -> top/b -> top/c -> top/a"]);
    }
}
