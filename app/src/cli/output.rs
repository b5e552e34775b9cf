//! Terminal output. Unlike `println!`, these functions do not panic when the pipe is closed.

use std::{
    fmt::Display,
    io::{self, Write},
};

use lb_core::model::ListenerView;

/// Prints to standard output. Returns false if the reader has gone, as after `| head`.
pub fn print_line(text: impl Display) -> bool {
    writeln!(io::stdout(), "{text}").is_ok()
}

/// Prints one line on standard error, after a prefix such as `error`.
pub fn print_error(kind: &str, text: impl Display) {
    let _ = writeln!(io::stderr(), "{kind}: {}", without_passwords(&sanitize(text)));
}

/// Hides passwords in URLs. A database URL may be given in the wrong place, and errors quote the
/// value that they reject.
fn without_passwords(text: &str) -> String {
    let hide = |word: &str| {
        let lower = word.to_ascii_lowercase();
        let user_ends = word.find("://").and_then(|at| Some(at + 3 + word[at + 3..].find(':')?));
        match (lower.find("password="), user_ends, word.rfind('@')) {
            (_, Some(start), Some(end)) if start < end => {
                format!("{}:…{}", &word[..start], &word[end..])
            }
            (Some(key), ..) => format!("{}password=…", &word[..key]),
            // The URL was truncated before its `@`.
            (_, Some(start), None) if word.contains('…') => format!("{}:…", &word[..start]),
            _ => word.to_owned(),
        }
    };
    text.split(' ').map(hide).collect::<Vec<_>>().join(" ")
}

/// Replaces control characters. A server can put anything in a probe's reply, and must not be able
/// to send escape sequences to a terminal.
pub fn sanitize(text: impl Display) -> String {
    text.to_string().replace(char::is_control, " ")
}

/// Formats a table. A heading that starts with `#` marks a numeric, right-aligned column.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let top = headings.map(|heading| heading.trim_start_matches('#').to_owned());
    let rows: Vec<_> = [top].into_iter().chain(rows.map(|row| row.map(sanitize))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = (0..N).map(|column| match (&row[column], widths[column]) {
            (cell, width) if headings[column].starts_with('#') => format!("{cell:>width$}  "),
            (cell, width) => format!("{cell:<width$}  "),
        });
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// One line of the list of addresses.
pub fn listener(ListenerView { protocol, address, pool }: &ListenerView) -> String {
    let pool = pool.as_ref().map(|pool| format!(" to pool {pool}")).unwrap_or_default();
    format!("  {:<11}{address}{pool}", protocol.as_str().to_uppercase())
}
