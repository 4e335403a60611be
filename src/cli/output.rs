//! Prints lines, tables and JSON.
//!
//! Anyone with an account can choose the text of a claim or a reason. So every function here that
//! prints first escapes the characters that could control the terminal or fake a line.

use std::fmt::Display;
use std::io::{self, Write};

use serde_json::Value;

use crate::api_types::Timestamp;

/// What a table shows for a value that is absent or empty.
pub const EMPTY_CELL: &str = "-";

/// Cells are padded to at most this width, so that one long value does not widen every row.
const MAX_COLUMN_WIDTH: usize = 60;

/// Prints a line to standard output. A closed pipe is no error, since the reader may be `head`.
pub fn print_line(line: &str) {
    let _ = try_print_line(line);
}

/// Prints a line, for a command that must stop when nobody reads its output.
pub fn try_print_line(line: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{}", escape_text(line))
}

pub fn print_lines(lines: &[String]) {
    for line in lines {
        print_line(&text_cell(line));
    }
}

pub fn eprint_line(line: &str) {
    let _ = writeln!(io::stderr(), "{}", escape_text(line));
}

pub fn print_warning(warning: impl Display) {
    eprint_line(&format!("warning: {warning}"));
}

pub fn print_json(value: &Value) {
    print_line(&json_line(value));
}

/// Formats a value on one line. It uses JSON's own escapes, so it reads back as the same value.
pub fn json_line(value: &Value) -> String {
    escape(&value.to_string(), |c| format!("\\u{:04x}", u32::from(c)))
}

fn escape_text(text: &str) -> String {
    escape(text, |c| c.escape_default().to_string())
}

fn escape(text: &str, replacement: fn(char) -> String) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unsafe_to_print(c) {
            escaped.push_str(&replacement(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

fn is_unsafe_to_print(c: char) -> bool {
    let separates_lines = matches!(c, '\u{2028}' | '\u{2029}');
    let changes_direction = matches!(
        c,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    c.is_control() || separates_lines || changes_direction
}

pub fn text_cell(text: &str) -> String {
    if text.is_empty() { EMPTY_CELL.into() } else { text.into() }
}

pub fn optional_cell(text: Option<&str>) -> String {
    text_cell(text.unwrap_or_default())
}

pub fn list_cell(items: &[String]) -> String {
    join_cells(items.iter().map(|item| text_cell(item)))
}

/// Formats a value whose type is not known in advance.
pub fn json_cell(value: &Value) -> String {
    match value {
        Value::Null => EMPTY_CELL.into(),
        Value::String(text) => text_cell(text),
        Value::Array(items) => join_cells(items.iter().map(json_cell)),
        Value::Bool(_) | Value::Number(_) | Value::Object(_) => value.to_string(),
    }
}

fn join_cells(cells: impl Iterator<Item = String>) -> String {
    text_cell(&cells.collect::<Vec<_>>().join(", "))
}

/// Formats a time to the second, or returns `fallback` if there is no time.
pub fn time_cell(time: Option<&Timestamp>, fallback: &str) -> String {
    time.map_or_else(|| fallback.into(), |time| whole_seconds(time.as_str()))
}

/// Drops the fraction of a second from an RFC 3339 time in UTC. Any other text is kept as it is.
pub fn whole_seconds(time: &str) -> String {
    match time.split_once('.') {
        Some((whole, fraction)) if fraction.ends_with('Z') => format!("{whole}Z"),
        _ => time.into(),
    }
}

/// Formats a count with its noun, like `1 lease` or `2 leases`.
pub fn count_of(count: usize, noun: &str) -> String {
    if count == 1 { format!("1 {noun}") } else { format!("{count} {noun}s") }
}

/// Formats 5400 seconds as `1h30m`.
pub fn format_duration(mut seconds: u64) -> String {
    if seconds == 0 {
        return "0s".into();
    }
    let mut text = String::new();
    for (unit_seconds, unit) in [(86_400, 'd'), (3600, 'h'), (60, 'm'), (1, 's')] {
        if seconds >= unit_seconds {
            text += &format!("{}{unit}", seconds / unit_seconds);
        }
        seconds %= unit_seconds;
    }
    text
}

pub fn print_table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) {
    print_columns(std::iter::once(heading.map(String::from)).chain(rows));
}

/// Prints each member of a token or a lease on a line, and leaves out the empty members. It takes
/// JSON and not a struct, so that it also prints the members that this release does not know.
pub fn print_record(object: &Value) {
    let Some(members) = object.as_object() else { return };
    let members = members.iter().filter(|(_, value)| !value.is_null() && *value != "");
    print_columns(members.map(|(name, value)| [name.clone(), record_cell(name, value)]));
}

fn record_cell(name: &str, value: &Value) -> String {
    let is_ttl = matches!(name, "ttl" | "lease_duration" | "creation_ttl" | "explicit_max_ttl");
    let is_time = matches!(name, "expire_time" | "issue_time" | "last_renewal");
    if is_time {
        return value.as_str().map_or(EMPTY_CELL.into(), whole_seconds);
    }
    match value.as_u64() {
        Some(0) if is_ttl || name == "num_uses" => "no limit".into(),
        Some(seconds) if is_ttl || name == "period" => format_duration(seconds),
        _ => json_cell(value),
    }
}

fn print_columns<const N: usize>(rows: impl Iterator<Item = [String; N]>) {
    // Escaping makes a cell longer, so it comes before the widths are measured.
    let rows: Vec<_> = rows.map(|row| row.map(|cell| escape_text(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widest = rows.iter().map(|row| row[column].chars().count()).max();
        widest.unwrap_or(0).min(MAX_COLUMN_WIDTH)
    });
    for row in rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        print_line(cells.collect::<Vec<_>>().join("  ").trim_end());
    }
}
