//! Formats a request as one line. Escaping keeps whatever a client sent inside its own field.

use std::fmt::Write;

use lb_core::{config::AccessFormat, proxy::AccessRecord};
use serde_json::Value;

const COLUMNS: [&str; 16] = [
    "time",
    "client",
    "method",
    "target",
    "protocol",
    "host",
    "status",
    "bytes",
    "duration_ms",
    "pool",
    "server",
    "retries",
    "request_id",
    "referer",
    "user_agent",
    "error",
];

enum Cell<'a> {
    Text(&'a str),
    Number(f64),
}

/// The header line of a new file, if the format has one.
pub fn heading(format: AccessFormat) -> String {
    if format == AccessFormat::Csv { COLUMNS.join(",") + "\n" } else { String::new() }
}

pub fn append(line: &mut String, format: AccessFormat, record: &AccessRecord) {
    let (time, client) = (record.at.to_string(), record.client.to_string());
    let cells: [Cell; COLUMNS.len()] = [
        Cell::Text(&time),
        Cell::Text(&client),
        Cell::Text(&record.method),
        Cell::Text(&record.target),
        Cell::Text(record.protocol),
        Cell::Text(&record.host),
        Cell::Number(record.status.into()),
        Cell::Number(record.bytes as f64),
        Cell::Number(record.took.as_micros() as f64 / 1000.0),
        Cell::Text(record.pool.as_ref().map_or("", |pool| pool.as_str())),
        Cell::Text(record.server.as_ref().map_or("", |server| server.as_str())),
        Cell::Number(record.retries.into()),
        Cell::Text(&record.request_id),
        Cell::Text(&record.referer),
        Cell::Text(&record.user_agent),
        Cell::Text(record.error.unwrap_or_default()),
    ];
    // Writing to a string cannot fail.
    let _ = match format {
        AccessFormat::Json => json(line, cells),
        AccessFormat::Csv => csv(line, cells),
        AccessFormat::Combined => combined(line, record, &time),
    };
    line.push('\n');
}

fn json(line: &mut String, cells: [Cell; COLUMNS.len()]) -> std::fmt::Result {
    for (index, (name, cell)) in COLUMNS.into_iter().zip(cells).enumerate() {
        line.extend([if index == 0 { "{\"" } else { ",\"" }, name, "\":"]);
        match cell {
            Cell::Text("") => line.push_str("null"),
            Cell::Text(text) => write!(line, "{}", Value::from(text))?,
            Cell::Number(number) => write!(line, "{number}")?,
        }
    }
    line.write_char('}')
}

fn csv(line: &mut String, cells: [Cell; COLUMNS.len()]) -> std::fmt::Result {
    for (index, cell) in cells.into_iter().enumerate() {
        line.extend((index > 0).then_some(','));
        match cell {
            Cell::Text("") => {}
            Cell::Text(text) => quote_for_spreadsheets(line, text),
            Cell::Number(number) => write!(line, "{number}")?,
        }
    }
    Ok(())
}

/// Quotes a CSV cell, and puts an apostrophe before anything that a spreadsheet would run as a
/// formula. A formula can also begin after `;`, because some spreadsheets split a line there even
/// inside quotes.
fn quote_for_spreadsheets(line: &mut String, text: &str) {
    line.push('"');
    let mut may_begin = true;
    for letter in text.chars() {
        if may_begin && "=+-@＝＋－＠".contains(letter) {
            line.push('\'');
        }
        line.extend((letter == '"').then_some('"'));
        line.push(if letter.is_control() { ' ' } else { letter });
        may_begin = letter == ';'
            || (may_begin && (letter.is_whitespace() || letter.is_control() || letter == '"'));
    }
    line.push('"');
}

/// The combined log format of Apache and nginx. `time` is in RFC 3339.
fn combined(line: &mut String, record: &AccessRecord, time: &str) -> std::fmt::Result {
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    let AccessRecord { client, method, protocol, status, bytes, .. } = record;
    let month = MONTHS[time[5..7].parse::<usize>().map_or(0, |month| month - 1)];
    let (day, year, clock) = (&time[8..10], &time[..4], &time[11..19]);
    write!(line, "{client} - - [{day}/{month}/{year}:{clock} +0000] \"{method} ")?;
    escape(line, &record.target)?;
    write!(line, " {protocol}\" {status} {bytes} \"")?;
    escape(line, &record.referer)?;
    line.push_str("\" \"");
    escape(line, &record.user_agent)?;
    line.write_char('"')
}

fn escape(line: &mut String, text: &str) -> std::fmt::Result {
    if text.is_empty() { "-" } else { text }.bytes().try_for_each(|byte| match byte {
        b'"' | b'\\' | ..b' ' | 0x7f.. => write!(line, "\\x{byte:02X}"),
        _ => line.write_char(byte.into()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_formula_reaches_the_start_of_a_cell() {
        for (text, cell) in [
            ("=1+1", r#""'=1+1""#),
            (" \t-2", r#""  '-2""#),
            ("@a,+b", r#""'@a,+b""#),
            (r#"x;"=a"#, r#""x;""'=a""#),
            ("a\r\n=b", r#""a  =b""#),
            ("/?a=b; c-d", r#""/?a=b; c-d""#),
        ] {
            let mut line = String::new();
            quote_for_spreadsheets(&mut line, text);
            assert_eq!(line, cell);
        }
    }
}
