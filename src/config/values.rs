//! Parsers for single values. Each error says what was written, and what to write instead.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use bytesize::{ByteSize, GB, GIB, KB, KIB, MB, MIB, TB, TIB};
use humantime::format_duration;
use tracing_subscriber::filter::{Directive, LevelFilter};

use crate::model::MAX_NAME;

/// A value, or the problem with its text.
pub type Parsed<T> = Result<T, String>;

/// Reads `300ms`, `5 s`, `2min`, `1.5 Hours` or `1h 30m`.
pub fn parse_duration(text: &str) -> Parsed<Duration> {
    // In lower case `5M` is five minutes; humantime would take it for five months.
    humantime::parse_duration(&plain(text)).map_err(|_| {
        format!("{text:?} is not a duration; write a number and a unit, as in 300ms, 1.5s or 24h")
    })
}

/// Reads `4096`, `64MB` or `1.5 GiB`, as bytes.
pub fn parse_size(text: &str) -> Parsed<u64> {
    plain(text).parse().map(|ByteSize(bytes)| bytes).map_err(|_| {
        format!("{text:?} is not a size; write a number and a unit, as in 64MB or 1.5GiB")
    })
}

/// Lower case, with ordinary spaces and only between words.
fn plain(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

/// The inverse of [`parse_size`]. Unlike [`ByteSize`]'s own text, it never rounds.
pub fn format_size(bytes: u64) -> String {
    let binary = [(TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")];
    let decimal = [(TB, "TB"), (GB, "GB"), (MB, "MB"), (KB, "kB")];
    let exact = binary.into_iter().chain(decimal).filter(|&(unit, _)| bytes.is_multiple_of(unit));
    let (unit, name) = exact.max().unwrap_or((1, "B"));
    format!("{}{name}", bytes / unit)
}

pub fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Parsed<T>
where
    T: FromStr + PartialOrd + Display,
{
    move |text| {
        text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
            let (least, most) = (range.start(), range.end());
            format!("{text:?} is not allowed; write a whole number from {least} to {most}")
        })
    }
}

pub fn duration(range: RangeInclusive<Duration>) -> impl Fn(&str) -> Parsed<Duration> {
    move |text| within(text, parse_duration(text)?, &range, |d| format_duration(d).to_string())
}

pub fn size(range: RangeInclusive<u64>) -> impl Fn(&str) -> Parsed<u64> {
    move |text| within(text, parse_size(text)?, &range, format_size)
}

fn within<T>(text: &str, value: T, range: &RangeInclusive<T>, show: fn(T) -> String) -> Parsed<T>
where
    T: Copy + PartialOrd,
{
    if value < *range.start() {
        Err(format!("{text:?} is too little; write {} or more", show(*range.start())))
    } else if value > *range.end() {
        Err(format!("{text:?} is too much; write {} or less", show(*range.end())))
    } else {
        Ok(value)
    }
}

/// One of a few words, in any case.
pub fn choice<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Parsed<T> {
    move |text| {
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        found.map(|&(_, value)| value).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            format!("{text:?} is not allowed; write one of {}", words.join(", "))
        })
    }
}

pub fn switch(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("{text:?} is not allowed; write true or false")),
    }
}

/// The name of a node or a cluster.
pub fn name(text: &str) -> Parsed<String> {
    if !(1..=MAX_NAME).contains(&text.len()) {
        Err(format!("{text:?} is {} bytes long; choose a name of 1 to {MAX_NAME}", text.len()))
    } else if text.contains(char::is_control) {
        Err(format!("{text:?} has a control character; remove it"))
    } else {
        Ok(text.to_owned())
    }
}

pub fn group(text: &str) -> Parsed<IpAddr> {
    text.parse().ok().filter(IpAddr::is_multicast).ok_or_else(|| {
        format!(
            "{text:?} is not a multicast address; write one such as 239.255.74.73 or ff15::7473"
        )
    })
}

pub fn listen(text: &str) -> Parsed<SocketAddr> {
    text.parse().map_err(|_| {
        format!(
            "{text:?} is not an IP address and a port; write it as in 127.0.0.1:7475, \
             0.0.0.0:7475 or [::1]:7475, or \"\" for none"
        )
    })
}

pub fn minisign_key(text: &str) -> Parsed<String> {
    match minisign::PublicKey::from_base64(text) {
        Ok(key) if key.to_bytes().starts_with(b"Ed") => Ok(text.to_owned()),
        // Not quoted, since the usual mistake is to paste the secret key.
        _ => Err("an entry is not a minisign public key; paste the second line of minisign.pub, \
                  which starts with RW"
            .to_owned()),
    }
}

/// A level, or several `module=level` between commas. A filter would also take a bare module name,
/// but then a misspelt level would silence the log.
pub fn log_filter(text: &str) -> Parsed<String> {
    let filter = text.split_whitespace().collect::<String>().to_lowercase();
    let is_sound = |directive: &str| {
        let level = directive.rsplit_once('=').map_or(directive, |(_, level)| level);
        !level.is_empty()
            && level.parse::<LevelFilter>().is_ok()
            && directive.parse::<Directive>().is_ok()
    };
    if filter.split(',').all(is_sound) {
        return Ok(filter);
    }
    Err(format!(
        "{text:?} is not a level; write off, error, warn, info, debug or trace, or levels by \
         module as in info,redy::protocol=debug"
    ))
}

/// Lets an empty text stand for nothing, which is how a variable unsets what the file set.
pub fn or_none<T>(parse: impl Fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<Option<T>> {
    move |text| if text.is_empty() { Ok(None) } else { parse(text).map(Some) }
}
