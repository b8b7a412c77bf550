//! Merges the file, the environment and the flags, and remembers where each setting came from.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{self, Path, PathBuf};

use config::{Value, ValueKind};

use super::Overrides;
use super::error::{Error, Origin};
use super::sources::{self, Environment, Origins, variable_for};
use super::values::Parsed;

const NOT_A_LIST: &str = r#"this is a list; write it as in ["first", "second"]"#;

/// The settings as they were written, under keys such as `ring.expect`.
pub struct Layers {
    pub environment: Environment,
    merged: config::Config,
    origins: Origins,
    /// The keys that have been read so far. Any other key that the user wrote is unknown.
    known: BTreeSet<String>,
}

impl Layers {
    pub fn load(
        file: Option<&Path>,
        environment: Environment,
        overrides: &Overrides,
    ) -> Result<Self, Error> {
        let mut origins = Origins::new();
        let mut builder = config::Config::builder();
        if let Some(path) = file {
            builder = builder.add_source(sources::file(path, &mut origins)?);
        }
        builder = builder.add_source(sources::variables(&environment, &mut origins)?);
        builder = builder.add_source(sources::flags(overrides, &mut origins)?);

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
                items_of(&items).and_then(|items| items.iter().map(|item| parse(item)).collect())
            }
            _ => Err(NOT_A_LIST.to_owned()),
        };
        items.map_err(|problem| self.invalid(key, problem))
    }

    /// A program and its arguments. As in a shell, a program without a `/` is looked up in `PATH`.
    pub fn command(&mut self, key: &str) -> Result<Vec<String>, Error> {
        let mut words = self.list(key, |word| Ok(word.to_owned()))?;
        if let Some(program) = words.first_mut() {
            *program = match program.trim() {
                "" => return Err(self.invalid(key, "the program is empty; name one, or write []")),
                path if path.contains('/') => self.resolve(key, path)?.display().to_string(),
                name => name.to_owned(),
            };
        }
        Ok(words)
    }

    /// A number that may have a fraction, or `None` if it is empty or was not written.
    pub fn real(&mut self, key: &str) -> Result<Option<f64>, Error> {
        let is_empty =
            |value: &Value| matches!(&value.kind, ValueKind::String(it) if it.trim().is_empty());
        let real = self.value(key).filter(|value| !is_empty(value)).map(|value| match value.kind {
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

    /// Like [`Self::refuse_unread`], for the keys that start with `prefix`.
    pub fn refuse_unread_under(&self, prefix: &str) -> Result<(), Error> {
        let is_known = |key: &str| match key.strip_suffix('.') {
            Some(_) => {
                self.known.range(key.to_owned()..).next().is_some_and(|it| it.starts_with(key))
            }
            None => self.known.contains(key),
        };
        let mut written =
            self.origins.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
        let Some((key, origin)) = written.find(|(key, _)| !is_known(key)) else {
            return Ok(());
        };
        let key = key.trim_end_matches('.');
        let mut nearest = self.nearest(key).to_owned();
        if let Origin::Variable(_) = origin {
            nearest = variable_for(&nearest);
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

    /// The known key that is most like `key`. The name weighs more than the section, because a
    /// correct name is often put in the wrong section.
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
        // Parsing has lost the original text: `1.10` has become 1.1.
        ValueKind::Float(_) => Err("write a whole number, or put the value in quotes".to_owned()),
        _ => value.into_string().map_err(|_| "write one value, not a list or a table".to_owned()),
    }
}

/// Splits a list in an environment variable. It is either separated by commas, or a TOML array,
/// whose items may contain commas.
fn items_of(text: &str) -> Parsed<Vec<String>> {
    let text = text.trim();
    // An IPv6 address starts with a bracket too.
    let inside = text.strip_prefix('[').map(str::trim_start);
    if inside.is_some_and(|inside| inside.starts_with(['"', '\'', ']'])) {
        let list = text.parse::<toml::Value>().and_then(toml::Value::try_into);
        return list.map_err(|_| NOT_A_LIST.to_owned());
    }
    Ok(text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(str::to_owned).collect())
}
