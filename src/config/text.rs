//! Reads text files as editors save them.

use std::fs::File;
use std::io::Read as _;
use std::path::Path;

use super::Error;

/// The most bytes that are read, since a mistaken path may name a huge or endless file.
const USUAL_LIMIT: u64 = 1 << 20;

/// Reads a small file with [`decode_text`].
pub fn read_text(what: &'static str, path: &Path) -> Result<String, Error> {
    read_long_text(what, path, USUAL_LIMIT)
}

/// Like [`read_text`], for a file of up to `limit` bytes.
pub fn read_long_text(what: &'static str, path: &Path, limit: u64) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::Unreadable { what, path: path.to_owned(), cause })?;
    if bytes.len() as u64 > limit {
        let problem = format!("a {what} holds at most {} MiB; check the path", limit >> 20);
        return Err(Error::in_file(path, problem));
    }
    decode_text(what, path, &bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n` alone.
/// Errors name the kind of file as `what`, and the file as `path`.
pub fn decode_text(what: &str, path: &Path, bytes: &[u8]) -> Result<String, Error> {
    let (text, is_whole) = decode(bytes);
    // DOS ends a file with Ctrl-Z, and joining files leaves byte-order marks inside.
    let text = text.trim_end_matches('\x1a').replace('\u{feff}', "");
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.find('\0').or((!is_whole).then_some(text.len())) {
        None => Ok(text),
        Some(offset) => Err(Error::at_line(
            path,
            line_at(&text, offset),
            format!("this is not UTF-8 or UTF-16 text; save the {what} as UTF-8"),
        )),
    }
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// The line of a mistake in TOML, and its cause and fix. It does not quote the line: the file may
/// be a key file, given by mistake.
pub fn describe_syntax_error(text: &str, error: &toml::de::Error) -> (usize, String) {
    let number = line_at(text, error.span().map_or(0, |span| span.start));
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let fix = if line.contains(['“', '”', '„', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "replace the no-break space with an ordinary one"
    } else if line.trim_start().starts_with("```") {
        "remove the lines of backticks"
    } else {
        r#"write each setting once, as key = "text", key = 7 or key = ["a", "b"]"#
    };
    (number, format!("this is not TOML ({}); {fix}", error.message()))
}

/// The text up to the first byte that cannot be decoded, and whether there is no such byte.
fn decode(bytes: &[u8]) -> (String, bool) {
    // These files start with ASCII, so a zero byte gives away UTF-16 that has no mark.
    match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let is_whole = text.encode_utf16().count() * 2 == bytes.len();
    (text, is_whole)
}
