//! Holds the source to the table of modules in `docs/architecture.md`. Test code is exempt.

mod circles;
mod source;

use std::collections::BTreeSet;

use self::source::Source;

const ARCHITECTURE: &str = include_str!("../../docs/architecture.md");

/// The modules that the daemon and the simulator must run alike.
const PURE: &[&str] = &["node", "governance", "router", "state", "protocol", "wire", "model"];
/// The words by which code gets at files, sockets, threads, clocks and randomness.
const IMPURE: &str = "fs env process thread tokio rustix socket2 quinn_udp if_addrs UdpSocket \
    TcpStream TcpListener ToSocketAddrs stdin stdout stderr print println eprint eprintln \
    read_text Instant SystemTime getrandom SystemRandom RandomState";

/// Every file under `lib.rs`.
fn sources() -> Vec<Source> {
    let mut sources = source::all();
    sources.retain(|source| !source.module.is_empty());
    assert!(PURE.iter().all(|pure| sources.iter().any(|source| source.module[0] == *pure)));
    sources
}

/// Counts from the top. Modules in one row may use one another.
fn row(module: &str) -> Option<usize> {
    let table = ARCHITECTURE.lines().skip_while(|line| !line.starts_with("| Module |"));
    let mut cells = table.map_while(|line| line.split('|').nth(1));
    cells.position(|cell| cell.contains(&format!("`{module}`")))
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// What a file names at the root of the crate, by `crate::` or by enough of `super::`.
fn imports(Source { module, code, .. }: &Source) -> Vec<&str> {
    let climb = "super::".repeat(module.len());
    let paths = code.split("crate::").skip(1).chain(code.split(&climb).skip(1));
    paths.flat_map(heads).collect()
}

/// `a` for `a::b`, and `a` and `d` for `{a::{b, c}, d}`.
fn heads(path: &str) -> Vec<&str> {
    let (mut heads, mut depth) = (Vec::new(), 0);
    for (at, character) in path.char_indices() {
        depth += i32::from(character == '{') - i32::from(character == '}');
        let rest = &path[at..];
        if at == 0 || (depth == 1 && character == ',' && !rest[1..].trim_start().starts_with('}')) {
            heads.extend(words(rest).next());
        }
        if depth == 0 {
            break;
        }
    }
    heads
}

#[test]
fn imports_point_down_the_table() {
    let mut wrong = Vec::new();
    for source in sources() {
        let top = &source.module[0];
        let own = row(top).unwrap_or_else(|| panic!("add `{top}` to docs/architecture.md"));
        let upward = imports(&source).into_iter().filter(|import| row(import) < Some(own));
        wrong.extend(upward.map(|import| format!("{} uses {import}", source.path.display())));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn the_pure_layers_do_no_io_and_read_no_clock() {
    let (banned, mut wrong) = (BTreeSet::from_iter(words(IMPURE)), Vec::new());
    for Source { path, code, .. } in sources().iter().filter(|it| PURE.contains(&&*it.module[0])) {
        // Every second piece is a string, in which a word is only a word.
        let code =
            String::from_iter(code.replace("\\\"", "").replace("'\"'", "").split('"').step_by(2));
        // `env!` is read by the compiler.
        let code = code.replace("env!", "");
        let impure = words(&code).filter(|word| banned.contains(word));
        wrong.extend(impure.map(|word| format!("{} uses {word}", path.display())));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
