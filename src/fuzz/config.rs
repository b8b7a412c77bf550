//! A configuration file.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use toml::Value;

use super::{Target, mutation};
use crate::config::{Config, Overrides, decode_text, key_file_text};

/// Either a file is refused with an error that names a file, or its settings can be printed,
/// without their secrets, as a file that means the same. The file's encoding makes no difference.
pub const CONFIG: Target = Target { name: "config", check, mutate: mutation::text, samples };

const TOKEN: &str = "f81d4fae7dec11d0a76500a0c91e6bf6";

const UNITS: &str = r#"
network = { interface = "2001:db8::/64", group = "ff15::7473", key_file = "cluster.key" }
api = { listen = "127.0.0.1:7475", token_file = "token" }
mqtt = { url = "mqtts://broker.example", username = "pi", password_file = "token" }
subsystem.name = "shed"
detection.air = { mqtt = "shed/+/air", pointer = "/a/0", scale = 0.001, min_change = 0.5 }
detection.soil = { file = "soil", every = "2min", stale_after = "1 h" }
detection.wind = { exec = ["anemometer", "--once"], every = "5s" }
action.fan = { exec = ["fan", "on"], timeout = "3s" }
action.lamp = { file = "lamp" }
action.siren = { http = "https://[2001:db8::1]:8443/on?loud", token_file = "token" }
"#;

fn samples() -> Vec<Vec<u8>> {
    let examples = [
        include_str!("../../config/defaults.toml"),
        include_str!("../../config/no-multicast.toml"),
        include_str!("../../config/three-subsystems/greenhouse.toml"),
        UNITS,
    ];
    // Printing leaves out the comments, and spells out every setting.
    let site = Site::new();
    let printed = examples.map(|text| print(&site.load(text.as_bytes()).expect("it is sound")));
    let prefix = format!("{}/", site.0.path().display());
    let printed = printed.map(|text| text.replace(&prefix, "").into_bytes());
    printed.into_iter().chain([UNITS.into()]).collect()
}

fn check(input: &[u8]) {
    let text = decode_text("file", Path::new(""), input).ok();
    let table = text.as_ref().and_then(|text| text.parse().ok());
    if table.is_some_and(|table| reads_elsewhere("", &Value::Table(table))) {
        return;
    }
    let site = Site::new();
    let loaded = site.load(input);
    if let Some(text) = text.filter(|text| !text.ends_with('\x1a')) {
        let notepad = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let notepad: Vec<_> = notepad.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(site.load(&notepad), loaded);
    }
    let shown = match loaded {
        Ok(config) => {
            let printed = print(&config);
            assert_eq!(site.load(printed.as_bytes()).as_ref().map(print), Ok(printed.clone()));
            format!("{printed}{config:?}")
        }
        Err(error) => {
            let names_a_file = error.contains(&*site.0.path().to_string_lossy());
            assert!(names_a_file || error.starts_with("cannot read"), "{error}");
            error
        }
    };
    assert!(!shown.contains(TOKEN) || String::from_utf8_lossy(input).contains(TOKEN));
}

/// Whether loading would read a file outside the temporary directory.
fn reads_elsewhere(key: &str, value: &Value) -> bool {
    match value {
        Value::Table(table) => table.iter().any(|(key, value)| reads_elsewhere(key, value)),
        Value::String(path) => key.to_lowercase().contains("_file") && path.contains(['/', '~']),
        _ => false,
    }
}

fn print(config: &Config) -> String {
    toml::to_string(config).expect("what was loaded can be printed")
}

/// A directory with a key and a token.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(TempDir::new().expect("there is room for a directory"));
        site.write("cluster.key", key_file_text(&[1; 32]).as_bytes());
        site.write("token", TOKEN.as_bytes());
        site
    }

    fn write(&self, name: &str, contents: &[u8]) -> PathBuf {
        let path = self.0.path().join(name);
        fs::write(&path, contents).expect("there is room for a file");
        path
    }

    fn load(&self, contents: &[u8]) -> Result<Config, String> {
        let path = self.write("redy.toml", contents);
        Config::load(Some(&path), &Overrides::default()).map_err(|error| error.to_string())
    }
}
