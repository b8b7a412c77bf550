//! Merges the file, the environment and the flags, and remembers where each setting came from.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::path::{self, Path, PathBuf};

use config::{FileFormat, Value, ValueKind};
use toml::de::{DeTable, DeValue};

use super::Overrides;
use super::error::{Error, Origin};
use super::text::{describe_syntax_error, line_at, read_text};
use super::values::Parsed;

const PREFIX: &str = "REDY";
const SEPARATOR: &str = "__";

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

/// The settings as they were written, under keys such as `ring.expect`.
pub struct Layers {
    pub environment: Environment,
    merged: config::Config,
    origins: Origins,
    /// The keys that have been asked for. No others exist.
    known: BTreeSet<String>,
}

type Origins = BTreeMap<String, Origin>;

impl Layers {
    pub fn load(
        file: Option<&Path>,
        environment: Environment,
        overrides: &Overrides,
    ) -> Result<Self, Error> {
        let mut origins = Origins::new();
        let mut builder = config::Config::builder();
        if let Some(path) = file {
            builder = builder.add_source(file_layer(path, &mut origins)?);
        }
        builder = builder.add_source(environment_layer(&environment, &mut origins)?);
        builder = builder.add_source(flag_layer(overrides, &mut origins)?);

        // The `config` crate would read `key[n]` as an index, and allocate n values.
        if let Some((key, origin)) = origins.iter().find(|(key, _)| key.contains('[')) {
            let problem = format!("{key:?} is not a setting; give a list as a whole");
            return Err(Error::Malformed { origin: origin.clone(), problem });
        }
        let merged = builder.build().map_err(|error| Error::Malformed {
            origin: file.map_or(Origin::Default, |path| Origin::File(path.to_owned())),
            problem: error.to_string(),
        })?;
        Ok(Self { environment, merged, origins, known: BTreeSet::new() })
    }

    /// A setting, or `None` if it was not written. Numbers and booleans are parsed from their text,
    /// so that a value means the same in every layer.
    pub fn get<T>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<T>, Error> {
        let parsed = self.value(key).map(|value| parse(text_of(value)?.trim()));
        parsed.transpose().map_err(|problem| self.invalid(key, problem))
    }

    /// A setting, or else `default`, which is written as a user would write it.
    pub fn get_or<T>(
        &mut self,
        key: &str,
        default: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<T, Error> {
        match self.get(key, &parse)? {
            Some(value) => Ok(value),
            None => parse(default).map_err(|problem| self.invalid(key, problem)),
        }
    }

    /// A list, empty if it was not written. Its items keep their spaces, except in a variable.
    pub fn list<T>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Vec<T>, Error> {
        let items = match (self.value(key).map(|value| value.kind), self.origin(key)) {
            (None, _) => Ok(Vec::new()),
            (Some(ValueKind::Array(items)), _) => {
                items.into_iter().map(|item| parse(&text_of(item)?)).collect()
            }
            (Some(ValueKind::String(items)), Origin::Variable(_)) => {
                items.split(',').map(str::trim).filter(|item| !item.is_empty()).map(parse).collect()
            }
            _ => Err(r#"this is a list; write it as in ["first", "second"]"#.to_owned()),
        };
        items.map_err(|problem| self.invalid(key, problem))
    }

    /// A number that may have a fraction.
    pub fn real(&mut self, key: &str) -> Result<Option<f64>, Error> {
        let real = self.value(key).map(|value| match value.kind {
            ValueKind::Float(real) => Some(real),
            _ => text_of(value).ok()?.trim().parse().ok(),
        });
        let finite = real.map(|real| real.filter(|real| real.is_finite()).ok_or(()));
        finite.transpose().map_err(|()| self.invalid(key, "write a number, such as 0.5"))
    }

    /// The names of the tables within a section, each with where it was first written.
    pub fn tables(&mut self, section: &str) -> BTreeMap<String, Origin> {
        self.known.insert(format!("{section}.NAME.mqtt"));
        let table = |(key, origin): (&String, &Origin)| {
            let (name, _) = key.strip_prefix(section)?.strip_prefix('.')?.split_once('.')?;
            Some((name.to_owned(), origin.clone()))
        };
        self.origins.iter().rev().filter_map(table).collect()
    }

    /// An absolute path, or `None` if it is empty or was not written.
    pub fn path(&mut self, key: &str) -> Result<Option<PathBuf>, Error> {
        let text = self.get(key, |text| Ok(text.to_owned()))?.filter(|text| !text.is_empty());
        text.map(|text| self.resolve(key, &text)).transpose()
    }

    /// Makes a path absolute. One in a file starts from that file's directory, others from the
    /// working directory, and `~` is the home directory, since no shell is there to expand it.
    pub fn resolve(&self, key: &str, text: &str) -> Result<PathBuf, Error> {
        if text.contains(char::is_control) {
            let problem = format!("{text:?} has a control character; separate directories with /");
            return Err(self.invalid(key, problem));
        }
        let path = match (Path::new(text).strip_prefix("~"), self.origin(key)) {
            (Ok(rest), _) => {
                let homeless = || self.invalid(key, "HOME is not set; write the whole path");
                self.environment.path("HOME").ok_or_else(homeless)?.join(rest)
            }
            (_, Origin::Line(file, _)) => file.with_file_name("").join(text),
            _ => PathBuf::from(text),
        };
        path::absolute(path).map_err(|error| {
            self.invalid(key, format!("cannot resolve {text:?}: {error}; write the whole path"))
        })
    }

    /// Fails on a key that was written and never asked for.
    pub fn refuse_unread(&self) -> Result<(), Error> {
        self.refuse_unread_under("")
    }

    /// The same, for the keys that start with `prefix`.
    pub fn refuse_unread_under(&self, prefix: &str) -> Result<(), Error> {
        let is_known = |key: &str| match key.strip_suffix('.') {
            Some(_) => self.known.iter().any(|known| known.starts_with(key)),
            None => self.known.contains(key),
        };
        let Some((key, origin)) =
            self.origins.iter().find(|(key, _)| key.starts_with(prefix) && !is_known(key))
        else {
            return Ok(());
        };
        let key = key.trim_end_matches('.');
        let mut nearest = self.nearest(key).to_owned();
        if let Origin::Variable(_) = origin {
            nearest = format!("{PREFIX}_{}", nearest.to_uppercase().replace('.', SEPARATOR));
        }
        Err(Error::Unknown { origin: origin.clone(), key: key.to_owned(), nearest })
    }

    pub fn origin(&self, key: &str) -> &Origin {
        self.origins.get(key).unwrap_or(&Origin::Default)
    }

    pub fn invalid(&self, key: &str, problem: impl Into<String>) -> Error {
        Error::Invalid {
            origin: self.origin(key).clone(),
            key: key.to_owned(),
            problem: problem.into(),
        }
    }

    fn value(&mut self, key: &str) -> Option<Value> {
        self.known.insert(key.to_owned());
        self.merged.get(key).ok()
    }

    /// The name counts for more than the section: a right name is often in the wrong section.
    fn nearest(&self, key: &str) -> &str {
        fn name(key: &str) -> &str {
            key.rsplit_once('.').map_or(key, |(_, name)| name)
        }
        let key = key.to_lowercase();
        let likeness = |known: &str| {
            strsim::jaro_winkler(&key, known) + 2.0 * strsim::jaro_winkler(name(&key), name(known))
        };
        let known = self.known.iter().map(String::as_str);
        known.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
    }
}

fn text_of(value: Value) -> Parsed<String> {
    match value.kind {
        // Its text is lost: `1.10` has become 1.1.
        ValueKind::Float(_) => Err("write a whole number, or put the value in quotes".to_owned()),
        _ => value.into_string().map_err(|_| "write one value, not a list or a table".to_owned()),
    }
}

fn file_layer(
    path: &Path,
    origins: &mut Origins,
) -> Result<config::File<config::FileSourceString, FileFormat>, Error> {
    let text = read_text("configuration file", path)?;
    // The `config` crate keeps no positions, so the file is parsed once more for them.
    let document = DeTable::parse(&text).map_err(|error| {
        let (line, problem) = describe_syntax_error(&text, &error);
        Error::at_line(path, line, problem)
    })?;
    note_keys(document.get_ref(), "", &mut |key, offset| {
        origins.insert(key, Origin::Line(path.to_owned(), line_at(&text, offset)));
    });
    Ok(config::File::from_str(&text, FileFormat::Toml))
}

/// Gives `note` each key, and where it begins. Only units are tables within a section.
fn note_keys(table: &DeTable, prefix: &str, note: &mut impl FnMut(String, usize)) {
    for (name, content) in table {
        let key = format!("{prefix}{}", name.get_ref());
        match content.get_ref() {
            DeValue::Table(table) if matches!(prefix, "" | "detection." | "action.") => {
                // The final dot tells an empty table from a value of the same name.
                if table.is_empty() {
                    note(format!("{key}."), name.span().start);
                }
                note_keys(table, &format!("{key}."), note);
            }
            _ => note(key, name.span().start),
        }
    }
}

fn environment_layer(
    environment: &Environment,
    origins: &mut Origins,
) -> Result<config::Environment, Error> {
    let mut settings = config::Map::new();
    for (name, value) in &environment.0 {
        let name = name.to_string_lossy();
        let key = name.strip_prefix(PREFIX).and_then(|rest| rest.strip_prefix('_'));
        let Some(key) = key.filter(|key| key.contains(SEPARATOR)) else { continue };
        let origin = Origin::Variable(name.to_string());
        settings.insert(name.to_string(), utf8(value, &origin)?.to_owned());
        origins.insert(key.to_lowercase().replace(SEPARATOR, "."), origin);
    }
    let layer = config::Environment::with_prefix(PREFIX).prefix_separator("_");
    Ok(layer.separator(SEPARATOR).source(Some(settings)))
}

fn flag_layer(overrides: &Overrides, origins: &mut Origins) -> Result<config::Config, Error> {
    let Overrides { name, data_dir, interface, key_file, seeds } = overrides;
    let mut flags = Vec::new();
    for (key, flag, text) in [
        ("node.name", "--name", name.as_ref().map(OsStr::new)),
        ("node.data_dir", "--data-dir", data_dir.as_ref().map(OsStr::new)),
        ("network.interface", "--interface", interface.as_ref().map(OsStr::new)),
        ("network.key_file", "--key-file", key_file.as_ref().map(OsStr::new)),
    ] {
        if let Some(text) = text {
            flags.push((key, flag, Value::from(utf8(text, &Origin::Flag(flag))?)));
        }
    }
    if !seeds.is_empty() {
        flags.push(("network.seeds", "--seed", Value::from(seeds.clone())));
    }
    let layer =
        flags.into_iter().try_fold(config::Config::builder(), |layer, (key, flag, value)| {
            origins.insert(key.to_owned(), Origin::Flag(flag));
            layer.set_override(key, value)
        });
    Ok(layer.and_then(|layer| layer.build()).expect("the keys above are well formed"))
}

fn utf8<'a>(text: &'a OsStr, origin: &Origin) -> Result<&'a str, Error> {
    text.to_str().ok_or_else(|| Error::Malformed {
        origin: origin.clone(),
        problem: format!("{text:?} is not UTF-8; write it in UTF-8"),
    })
}
