//! Reads the file, the environment and the flags, and notes where each setting was written.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use config::{ConfigError, FileFormat, FileSourceString, Map, Source, Value};
use toml::de::{DeTable, DeValue};

use super::Overrides;
use super::error::{Error, Origin};
use super::text::{describe_syntax_error, read_text};

const PREFIX: &str = "REDY_";
const SEPARATOR: &str = "__";
/// The sections whose tables are named by the user.
const UNITS: [&str; 2] = ["detection.", "action."];

/// Where each key, such as `ring.expect`, was written. A key that ends with a dot is an empty
/// table.
pub type Origins = BTreeMap<String, Origin>;

/// A copy of the process's variables, so that tests can bring their own.
#[derive(Debug, Default)]
pub struct Environment(pub BTreeMap<OsString, OsString>);

impl Environment {
    pub fn of_process() -> Self {
        Self(std::env::vars_os().collect())
    }

    /// The path in a variable. An empty one counts as unset.
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        self.0.get(OsStr::new(name)).filter(|value| !value.is_empty()).map(PathBuf::from)
    }
}

/// Values by their whole keys. Unlike [`config::Environment`], it keeps the case of a unit's name.
#[derive(Clone, Debug, Default)]
pub struct Flat(Map<String, Value>);

impl Source for Flat {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, ConfigError> {
        Ok(self.0.clone())
    }
}

pub fn file(
    path: &Path,
    origins: &mut Origins,
) -> Result<config::File<FileSourceString, FileFormat>, Error> {
    let text = read_text("configuration file", path)?;
    // The `config` crate keeps no positions, so the file is parsed once more for them.
    let document = DeTable::parse(&text).map_err(|error| {
        let (line, problem) = describe_syntax_error(&text, &error);
        Error::at_line(path, line, problem)
    })?;
    let line_ends: Vec<_> = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
    note_keys(document.get_ref(), "", &mut |key, offset| {
        let line = 1 + line_ends.partition_point(|&end| end < offset);
        origins.insert(key, Origin::Line(path.to_owned(), line));
    });
    Ok(config::File::from_str(&text, FileFormat::Toml))
}

/// Gives `note` each key, and where it begins. Only units are tables within a section.
fn note_keys(table: &DeTable, prefix: &str, note: &mut impl FnMut(String, usize)) {
    for (name, content) in table {
        let key = format!("{prefix}{}", name.get_ref());
        match content.get_ref() {
            DeValue::Table(table) if prefix.is_empty() || UNITS.contains(&prefix) => {
                if table.is_empty() {
                    note(format!("{key}."), name.span().start);
                }
                note_keys(table, &format!("{key}."), note);
            }
            _ => note(key, name.span().start),
        }
    }
}

/// The name of the variable that sets `key`.
pub fn variable_for(key: &str) -> String {
    format!("{PREFIX}{}", key.to_uppercase().replace('.', SEPARATOR).replace('-', "_"))
}

/// `origins` holds the file's keys, whose units the variables may refer to.
pub fn variables(environment: &Environment, origins: &mut Origins) -> Result<Flat, Error> {
    let tables = origins.keys().filter_map(|key| Some(key.rsplit_once('.')?.0));
    let units = tables.filter(|table| UNITS.iter().any(|section| table.starts_with(section)));
    let units: BTreeSet<_> = units.map(str::to_owned).collect();
    let mut settings = Flat::default();
    for (name, value) in &environment.0 {
        let name = name.to_string_lossy();
        let Some(key) = name.strip_prefix(PREFIX).filter(|key| key.contains(SEPARATOR)) else {
            continue;
        };
        let origin = Origin::Variable(name.to_string());
        let key = respell(key.to_lowercase().replace(SEPARATOR, "."), &units)
            .map_err(|problem| Error::Malformed { origin: origin.clone(), problem })?;
        settings.0.insert(key.clone(), utf8(value, &origin)?.into());
        origins.insert(key, origin);
    }
    Ok(settings)
}

/// A variable's name has no case and no `-`, so a unit in it is spelt as the file spells it.
fn respell(key: String, units: &BTreeSet<String>) -> Result<String, String> {
    let Some((table, name)) = key.rsplit_once('.').filter(|(table, _)| !units.contains(*table))
    else {
        return Ok(key);
    };
    let wanted = variable_for(table);
    let mut alike = units.iter().filter(|unit| variable_for(unit) == wanted);
    match (alike.next(), alike.next()) {
        (None, _) => Ok(key),
        (Some(unit), None) => Ok(format!("{unit}.{name}")),
        (Some(one), Some(other)) => {
            Err(format!("it could be for `{one}` or for `{other}`; rename one of them"))
        }
    }
}

pub fn flags(overrides: &Overrides, origins: &mut Origins) -> Result<Flat, Error> {
    let Overrides { name, data_dir, interface, key_file, seeds } = overrides;
    let mut settings = Flat::default();
    let mut set = |key: &str, flag, value: Value| {
        origins.insert(key.to_owned(), Origin::Flag(flag));
        settings.0.insert(key.to_owned(), value);
    };
    for (key, flag, text) in [
        ("node.name", "--name", name.as_ref().map(OsStr::new)),
        ("node.data_dir", "--data-dir", data_dir.as_ref().map(OsStr::new)),
        ("network.interface", "--interface", interface.as_ref().map(OsStr::new)),
        ("network.key_file", "--key-file", key_file.as_ref().map(OsStr::new)),
    ] {
        if let Some(text) = text {
            set(key, flag, utf8(text, &Origin::Flag(flag))?.into());
        }
    }
    if !seeds.is_empty() {
        set("network.seeds", "--seed", seeds.clone().into());
    }
    Ok(settings)
}

fn utf8<'a>(text: &'a OsStr, origin: &Origin) -> Result<&'a str, Error> {
    text.to_str().ok_or_else(|| Error::Malformed {
        origin: origin.clone(),
        problem: format!("{text:?} is not UTF-8; write it in UTF-8"),
    })
}
