//! Every key of a subsystem, with its default and its range.

use std::collections::BTreeMap;
use std::time::Duration;

use super::*;
use crate::config::error::{Error, Origin};
use crate::config::layers::Layers;
use crate::config::secrets::{read_password, read_token};
use crate::config::values::{self, Parsed, or_none};
use crate::model::{Filter, MAX_NAME, check_topic};

const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

/// Words that mean something else in a rule.
const RESERVED: &[&str] = &[
    "as",
    "bool",
    "break",
    "const",
    "continue",
    "double",
    "else",
    "false",
    "for",
    "function",
    "if",
    "import",
    "in",
    "int",
    "let",
    "list",
    "loop",
    "map",
    "namespace",
    "null",
    "null_type",
    "package",
    "remote",
    "return",
    "string",
    "true",
    "var",
    "void",
    "while",
];

pub fn read(from: &mut Layers) -> Result<Option<Automation>, Error> {
    let name = from.get_or("subsystem.name", "", or_none(plain_name))?;
    let (rules, mqtt) = (from.path("subsystem.rules")?, mqtt(from)?);
    let detection = units(from, "detection", identifier, detection)?;
    let action = units(from, "action", plain_name, action)?;
    // A misspelt key is the likeliest reason for a missing one.
    let missing = |key, problem| from.refuse_unread().and(Err(from.invalid(key, problem)));
    let Some(name) = name else {
        let is_unused =
            rules.is_none() && mqtt.is_none() && detection.is_empty() && action.is_empty();
        return if is_unused {
            Ok(None)
        } else {
            missing("subsystem.name", "rules and units belong to a subsystem; name it")
        };
    };
    let uses_mqtt = detection.values().any(|it| matches!(it.source, Some(Source::Mqtt { .. })))
        || action.values().any(|it| matches!(it.target, Target::Mqtt { .. }));
    if uses_mqtt && mqtt.is_none() {
        return missing(
            "mqtt.url",
            "a unit uses MQTT; give the broker, as in mqtt://localhost:1883",
        );
    }
    Ok(Some(Automation { subsystem: Subsystem { name, rules }, mqtt, detection, action }))
}

/// A name that can be a level of a topic, and part of an artifact's name.
fn plain_name(text: &str) -> Parsed<String> {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    if is_plain && !text.starts_with('-') && (1..=MAX_NAME).contains(&text.len()) {
        return Ok(text.to_owned());
    }
    Err(format!("{text:?} is not allowed; use up to {MAX_NAME} ASCII letters, digits, _ and -"))
}

/// A name that a rule can refer to.
fn identifier(text: &str) -> Parsed<String> {
    let name = plain_name(text)?;
    if name.contains('-') || name.starts_with(|c: char| c.is_ascii_digit()) {
        Err(format!("a rule could not refer to {text:?}; begin with a letter, and write _ for -"))
    } else if RESERVED.contains(&text) {
        Err(format!("{text:?} has a meaning of its own in rules; choose another name"))
    } else {
        Ok(name)
    }
}

fn units<T>(
    from: &mut Layers,
    section: &str,
    check_name: fn(&str) -> Parsed<String>,
    read: fn(&mut Unit) -> Result<T, Error>,
) -> Result<BTreeMap<String, T>, Error> {
    let mut units = BTreeMap::new();
    for (name, origin) in from.tables(section) {
        let mut unit = Unit { table: format!("{section}.{name}"), origin, from };
        check_name(&name).map_err(|problem| unit.invalid(problem))?;
        if units.len() == MAX_UNITS {
            return Err(unit.invalid(format!("there are over {MAX_UNITS}; split the subsystem")));
        }
        units.insert(name, read(&mut unit)?);
    }
    Ok(units)
}

/// One table, such as `[action.fan]`.
struct Unit<'a> {
    from: &'a mut Layers,
    table: String,
    origin: Origin,
}

impl Unit<'_> {
    fn key(&self, name: &str) -> String {
        format!("{}.{name}", self.table)
    }

    fn get<T>(
        &mut self,
        name: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<T>, Error> {
        self.from.get_or(&self.key(name), "", or_none(parse))
    }

    fn duration(&mut self, name: &str) -> Result<Option<Duration>, Error> {
        self.get(name, values::duration(SHORTEST..=LONGEST))
    }

    fn path(&mut self, name: &str) -> Result<Option<PathBuf>, Error> {
        self.from.path(&self.key(name))
    }

    fn command(&mut self) -> Result<Option<Vec<String>>, Error> {
        let key = self.key("exec");
        Ok(Some(self.from.command(&key)?).filter(|words| !words.is_empty()))
    }

    fn timeout(&mut self) -> Result<Duration, Error> {
        Ok(self.duration("timeout")?.unwrap_or(Duration::from_secs(10)))
    }

    fn tls(&mut self, url: Option<&Url>) -> Result<Tls, Error> {
        let [ca_file, cert_file, key_file] =
            ["ca_file", "cert_file", "key_file"].map(|it| self.path(it));
        let tls = Tls { ca_file: ca_file?, cert_file: cert_file?, key_file: key_file? };
        if tls.cert_file.is_some() != tls.key_file.is_some() {
            Err(self.invalid("a certificate needs its key; set both `cert_file` and `key_file`"))
        } else if tls != Tls::default() && !url.is_some_and(|url| url.tls) {
            Err(self.invalid("certificates are only for TLS; use a URL with mqtts:// or https://"))
        } else {
            Ok(tls)
        }
    }

    fn invalid(&self, problem: impl Into<String>) -> Error {
        Error::Invalid {
            origin: self.origin.clone(),
            key: self.table.clone(),
            problem: problem.into(),
        }
    }
}

fn mqtt(from: &mut Layers) -> Result<Option<Mqtt>, Error> {
    let origin = from.origin("mqtt.url").clone();
    let mut section = Unit { from, table: "mqtt".to_owned(), origin };
    let url = section.get("url", |text| Url::parse(text, "mqtt", [1883, 8883]))?;
    let username = section.get("username", |text| Ok(text.to_owned()))?;
    let password = section.get("password", |text| Ok(Secret(text.to_owned())))?;
    let (password_file, tls) = (section.path("password_file")?, section.tls(url.as_ref())?);
    let Some(url) = url else { return Ok(None) };
    let from_file = password_file.as_deref().map(read_password).transpose()?;
    let (username, password) =
        (username.or(url.username.clone()), password.or(from_file).or(url.password.clone()));
    if password.is_some() && username.is_none() {
        return Err(section.invalid("MQTT takes a password only with a `username`; set one"));
    }
    Ok(Some(Mqtt { url, username, password, password_file, tls }))
}

fn detection(unit: &mut Unit) -> Result<Detection, Error> {
    let filter =
        |text: &str| text.parse::<Filter>().map(|it| it.to_string()).map_err(|it| it.to_string());
    let mqtt = unit.get("mqtt", filter)?;
    let (file, exec) = (unit.path("file")?.map(Probe::File), unit.command()?.map(Probe::Exec));
    let (every, timeout) = (unit.duration("every")?, unit.timeout()?);
    let pointer = unit.get("pointer", json_pointer)?;
    let [scale_key, min_change_key] = ["scale", "min_change"].map(|name| unit.key(name));
    let (scale, min_change) = (unit.from.real(&scale_key)?, unit.from.real(&min_change_key)?);
    let stale_after = unit.duration("stale_after")?;
    unit.from.refuse_unread_under(&unit.key(""))?;

    let source = match (mqtt, file, exec) {
        (None, Some(probe), None) | (None, None, Some(probe)) => {
            Some(Source::Polled { probe, every: every.unwrap_or(Duration::from_secs(5)), timeout })
        }
        (mqtt, None, None) if every.is_none() => mqtt.map(|mqtt| Source::Mqtt { mqtt }),
        (_, None, None) => {
            return Err(unit.invalid("`every` is for a `file` or an `exec`; set one, or remove it"));
        }
        _ => return Err(unit.invalid("it has two sources; keep one of `mqtt`, `file` and `exec`")),
    };
    let period = if let Some(Source::Polled { every, .. }) = source { Some(every) } else { None };
    if scale == Some(0.0) {
        Err(unit.from.invalid(&scale_key, "every reading would be 0; write another number"))
    } else if min_change.is_some_and(|change| change < 0.0) {
        Err(unit.from.invalid(&min_change_key, "a change is measured both ways; write 0 or more"))
    } else if stale_after.is_some() && stale_after <= period {
        Err(unit.invalid("it would go stale between polls; make `stale_after` longer than `every`"))
    } else {
        Ok(Detection { source, pointer, scale, min_change, stale_after })
    }
}

fn json_pointer(text: &str) -> Parsed<String> {
    let pointer = text.starts_with('/').then(|| text.to_owned());
    pointer.ok_or_else(|| format!("a JSON pointer starts with a slash; write \"/{text}\""))
}

fn action(unit: &mut Unit) -> Result<Action, Error> {
    let topic =
        |text: &str| check_topic(text).map(|()| text.to_owned()).map_err(|it| it.to_string());
    let (mqtt, retain) = (unit.get("mqtt", topic)?, unit.get("retain", values::switch)?);
    let url = unit.get("http", |text| Url::parse(text, "http", [80, 443]))?;
    let (token_file, tls) = (unit.path("token_file")?, unit.tls(url.as_ref())?);
    if (retain.is_some() && mqtt.is_none()) || (token_file.is_some() && url.is_none()) {
        return Err(
            unit.invalid("`retain` is only for `mqtt`, and `token_file` for `http`; remove it")
        );
    }
    let token = token_file.as_deref().map(read_token).transpose()?.map(Secret);
    let targets = [
        unit.command()?.map(|exec| Target::Exec { exec }),
        unit.path("file")?.map(|file| Target::File { file }),
        mqtt.map(|mqtt| Target::Mqtt { mqtt, retain: retain.unwrap_or(false) }),
        url.map(|url| Target::Http(Box::new(Http { url, token_file, token, tls }))),
    ];
    let timeout = unit.timeout()?;
    unit.from.refuse_unread_under(&unit.key(""))?;
    match <[_; 1]>::try_from(Vec::from_iter(targets.into_iter().flatten())) {
        Ok([target]) => Ok(Action { target, timeout }),
        Err(_) => Err(unit.invalid("give it exactly one of `exec`, `mqtt`, `http` and `file`")),
    }
}
