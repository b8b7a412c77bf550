//! Makes a value of the bytes that a device sends.

use std::time::Duration;

use serde_json::Value;

use crate::state::ledger::{Datum, Oversized};

/// The most bytes in a reading, before `pointer` picks a part of it.
pub const MAX_RAW: usize = 64 << 10;

/// The settings of a detection unit that do not depend on its source.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Detector {
    /// Whether it has a source on this node, besides clients.
    pub sourced: bool,
    pub pointer: Option<String>,
    pub scale: Option<f64>,
    pub min_change: Option<f64>,
    pub stale_after: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadReading {
    #[error("it is over {MAX_RAW} bytes long; have the device send less")]
    TooLong,
    #[error("{0}; set `pointer` to the part that the rules need")]
    Oversized(#[from] Oversized),
    #[error("it is not UTF-8; have the device send text or JSON")]
    NotText,
    #[error("it is empty; check the device")]
    Empty,
    #[error("it is not JSON, which `pointer` needs ({0}); check the device")]
    NotJson(String),
    #[error("it has nothing at {0:?}; check `pointer` against what the device sends")]
    NoSuchPart(String),
    #[error("it is not a number, which `scale` needs; check the device")]
    NotANumber,
    #[error("the 1-Wire sensor's checksum failed; check its wiring")]
    Checksum,
}

impl Detector {
    pub fn parse(&self, raw: &[u8]) -> Result<Datum, BadReading> {
        if raw.len() > MAX_RAW {
            return Err(BadReading::TooLong);
        }
        let text = str::from_utf8(raw).map_err(|_| BadReading::NotText)?;
        // Firmware in C often sends the NUL that ends its string.
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0' || c == '\u{feff}');
        let text = one_wire(text).unwrap_or(Ok(text))?;
        let value = match (serde_json::from_str::<Value>(text), &self.pointer) {
            _ if text.is_empty() => return Err(BadReading::Empty),
            (Ok(json), None) => json,
            (Err(_), None) => text.into(),
            (Ok(mut json), Some(pointer)) => json
                .pointer_mut(pointer)
                .ok_or_else(|| BadReading::NoSuchPart(pointer.clone()))?
                .take(),
            (Err(error), Some(_)) => return Err(BadReading::NotJson(error.to_string())),
        };
        let Some(scale) = self.scale else { return Ok(value.try_into()?) };
        let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
        // A float holds 1000 exactly but not 0.001, so dividing avoids a rounding error.
        let apply = |it: f64| if scale.abs() < 1.0 { it / scale.recip() } else { it * scale };
        let scaled = number.map(apply).filter(|it| it.is_finite()).ok_or(BadReading::NotANumber)?;
        Ok(Value::from(scaled).try_into()?)
    }

    /// Whether `value` differs enough from the last one that was logged.
    pub fn is_news(&self, last: &Datum, value: &Datum) -> bool {
        let Some(min_change) = self.min_change else { return true };
        match (last.json().as_f64(), value.json().as_f64()) {
            // In floats, 20.2 - 20.0 falls just short of 0.2.
            (Some(last), Some(value)) => {
                last != value && (value - last).abs() >= min_change * (1.0 - 1e-9)
            }
            _ => last != value,
        }
    }
}

/// The thousandths of a degree in the two lines of a thermometer's `w1_slave` file, if it is one.
fn one_wire(text: &str) -> Option<Result<&str, BadReading>> {
    let (first, second) = text.split_once('\n')?;
    let (_, verdict) = first.split_once(" : crc=")?;
    let (_, thousandths) = second.rsplit_once(" t=")?;
    Some(if verdict.trim_end().ends_with("YES") {
        Ok(thousandths)
    } else {
        Err(BadReading::Checksum)
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn parse(detector: &Detector, raw: impl AsRef<[u8]>) -> Result<Value, BadReading> {
        detector.parse(raw.as_ref()).map(|datum| datum.json().clone())
    }

    #[test]
    fn readings_work_as_devices_send_them() {
        for (raw, expected) in [
            ("21.5", json!(21.5)),
            ("21.5\r\n", json!(21.5)),
            ("\u{feff} -3 \0", json!(-3)),
            ("ON\n", json!("ON")),
            ("true", json!(true)),
            (r#""open""#, json!("open")),
            (r#"{"a": [1, null]}"#, json!({"a": [1, null]})),
            ("$(reboot)", json!("$(reboot)")),
            ("72 01 4b : crc=57 YES\n72 01 4b t=23125\n", json!(23125)),
        ] {
            assert_eq!(parse(&Detector::default(), raw), Ok(expected), "{raw:?}");
        }
    }

    #[test]
    fn a_pointer_picks_a_part_and_a_scale_converts_it() {
        let pointer = Some("/air/0".to_owned());
        let detector = Detector { pointer, scale: Some(0.001), ..Detector::default() };
        let padding = "x".repeat(10_000);
        let raw = format!(r#"{{"air": [21562], "padding": "{padding}"}}"#);
        assert_eq!(parse(&detector, raw), Ok(json!(21.562)));
        assert_eq!(parse(&detector, r#"{"air": ["9"]}"#), Ok(json!(0.009)));
        assert_eq!(parse(&detector, r#"{"air": ["inf"]}"#), Err(BadReading::NotANumber));
        assert_eq!(parse(&detector, "{}"), Err(BadReading::NoSuchPart("/air/0".into())));
        assert!(matches!(parse(&detector, r#"{"air": ["#), Err(BadReading::NotJson(_))));
    }

    #[test]
    fn bad_readings_are_refused_by_cause() {
        let nested = "[".repeat(20) + &"]".repeat(20);
        for (raw, expected) in [
            (vec![b'1'; MAX_RAW + 1], BadReading::TooLong),
            (vec![b'a'; 5000], Oversized::Bytes(5002).into()),
            (json!(vec![0; 256]).to_string().into(), Oversized::Items.into()),
            (nested.into(), Oversized::Depth.into()),
            (vec![0xff], BadReading::NotText),
            (" \r\n".into(), BadReading::Empty),
            ("ff : crc=00 NO\nff t=85000".into(), BadReading::Checksum),
        ] {
            assert_eq!(parse(&Detector::default(), raw), Err(expected));
        }
    }

    #[test]
    fn min_change_lets_just_that_much_through() {
        let detector = Detector { min_change: Some(0.2), ..Detector::default() };
        let datum = |raw: &str| detector.parse(raw.as_bytes()).unwrap();
        let is_news = |last, value| detector.is_news(&datum(last), &datum(value));
        assert!(is_news("20", "20.2") && is_news("20", "19") && is_news("20", "ON"));
        assert!(!is_news("20", "20.19") && !is_news("20", "20.0") && !is_news("ON", "ON"));
    }
}
