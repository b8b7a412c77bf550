//! Datagrams that the first release sent.

use prost::Message;

use super::{Header, Key, Keyring, OVERHEAD, unpack};

const DATAGRAMS: &str = include_str!("../../tests/fixtures/format-1/datagrams.hex");
const FRAMES: &str = include_str!("../../tests/fixtures/format-1/frames.txt");
const KEY: [u8; 32] = *b"redy format 1 fixtures, not safe";

/// Names each field that is set, so a field that a later release adds changes nothing.
fn describe(value: &impl std::fmt::Debug) -> String {
    let unset = [": 0,", ": false,", ": None,", ": [],", ": \"\",", ": b\"\",", ": Never,"];
    let text = format!("{value:#?}");
    let set = text.lines().map(str::trim).filter(|it| !unset.iter().any(|end| it.ends_with(end)));
    set.collect::<Vec<_>>().join(" ").replace("( ", "(").replace(", )", ")").replace(", }", " }")
}

#[test]
fn each_opens_to_the_same_fields_and_is_sealed_to_the_same_bytes() {
    let keyring = Keyring::new("fixture", &[Key::new(KEY)]);
    let mut lines = Vec::new();
    for datagram in DATAGRAMS.lines().map(|line| hex::decode(line).unwrap()) {
        let (header, mut opened) = (Header::decode(&datagram).unwrap(), datagram.clone());
        let Header { flags, boot, counter, .. } = header;
        lines.push(format!("boot {:032x}, counter {counter}, {flags:?}", boot.0));

        let mut sealed = vec![0; Header::LEN];
        for frame in unpack(keyring.open(&header, &mut opened).unwrap()).map(Result::unwrap) {
            lines.push(format!("    {}", describe(&frame)));
            frame.encode_length_delimited(&mut sealed).unwrap();
        }
        // The rest is padding and the tag.
        assert!(sealed.len() - Header::LEN + OVERHEAD <= datagram.len());
        sealed.resize(datagram.len(), 0);
        keyring.seal(flags, boot, counter, &mut sealed);
        assert_eq!(sealed, datagram);
    }
    lines.iter().zip(FRAMES.lines()).for_each(|(line, expected)| assert_eq!(line, expected));
    assert_eq!(lines.len(), FRAMES.lines().count());
}
