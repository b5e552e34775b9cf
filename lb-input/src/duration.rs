//! Durations. A unit is always required.

use std::{ops::RangeInclusive, time::Duration};

use crate::{InvalidValue, quoted};

/// Parses a duration within `range`. `range_text`, such as "1ms to 30d", is for the error message.
pub fn parse_duration(
    text: &str,
    range: RangeInclusive<Duration>,
    range_text: &str,
) -> Result<Duration, InvalidValue> {
    let text = text.trim();
    let problem = match humantime::parse_duration(text) {
        Ok(duration) if range.contains(&duration) => return Ok(duration),
        Ok(_) => format!("is out of range; use {range_text}"),
        Err(_)
            if text.len() < 12 && text.parse::<f64>().is_ok_and(|n| n > 0.0 && n.is_finite()) =>
        {
            format!("needs a unit; write {text}s for seconds or {text}ms for milliseconds")
        }
        Err(_) => "is not a length of time; write one like 500ms, 2s or 5m".to_owned(),
    };
    Err(InvalidValue::new(format!("{} {problem}", quoted(text))))
}
