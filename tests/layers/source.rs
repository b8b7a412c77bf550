//! Reads the files of `src`.

use std::fs;
use std::path::{Path, PathBuf};

const LEFT_OUT: [&str; 2] = ["#[cfg(test)]", r#"#[cfg(not(feature = "daemon"))]"#];

/// One file as the default build sees it, without its comments and its tests.
pub struct Source {
    pub path: PathBuf,
    /// The path of its module, such as `["protocol", "relay"]`.
    pub module: Vec<String>,
    pub code: String,
}

/// Follows `mod` declarations from a file.
fn read(path: PathBuf, module: Vec<String>, sources: &mut Vec<Source>) {
    let (text, mut code) = (fs::read_to_string(&path).unwrap(), String::new());
    let mut lines = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    while let Some(line) = lines.next() {
        if let Some(indent) = LEFT_OUT.iter().find_map(|mark| line.strip_suffix(mark)) {
            // rustfmt ends an item or a field on a line that is indented no further than its first.
            let inside = format!("{indent} ");
            lines.find(|line| !line.starts_with(&inside) && line.ends_with([';', '}', ',']));
            continue;
        }
        let line = line.split(" // ").next().unwrap();
        code += &format!("{line}\n");
        if let [.., "mod", name] = line.split(' ').collect::<Vec<_>>()[..]
            && let Some(name) = name.strip_suffix(';')
        {
            let module = [&module[..], &[name.to_owned()]].concat();
            let stem = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module.join("/"));
            let file = Some(stem.with_extension("rs")).filter(|file| file.exists());
            read(file.unwrap_or(stem.join("mod.rs")), module, sources);
        }
    }
    sources.push(Source { path, module, code });
}

/// `lib.rs`, and every file under it.
pub fn all() -> Vec<Source> {
    let mut sources = Vec::new();
    read(Path::new(env!("CARGO_MANIFEST_DIR")).join("src/lib.rs"), Vec::new(), &mut sources);
    sources
}
