//! Reads files, standard input, and a person's answers at a terminal.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

use super::failure::Failure;
use crate::config::text;

pub const MAX_INPUT_BYTES: u64 = 1 << 20;

/// The path that stands for standard input.
pub fn stdin_path() -> &'static Path {
    Path::new("-")
}

pub fn is_stdin(path: &Path) -> bool {
    path == stdin_path()
}

/// What a message calls the file at `path`.
pub fn display_name(path: &Path) -> &Path {
    if is_stdin(path) { Path::new("standard input") } else { path }
}

/// Reads the text of a file, or of standard input if the path is `-`.
pub fn read_text(path: &Path) -> Result<String, Failure> {
    let name = display_name(path);
    // One byte more than the limit shows whether the file goes on.
    let bytes = read_at_most(path, MAX_INPUT_BYTES + 1)
        .map_err(|error| Failure::new(format!("cannot read {}: {error}", name.display())))?;
    if bytes.len() as u64 > MAX_INPUT_BYTES {
        return Err(Failure::new(format!("{} is larger than the limit of 1 MiB", name.display())));
    }
    Ok(text::decode(bytes).map_err(|problem| problem.in_file(name))?)
}

fn read_at_most(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if is_stdin(path) {
        io::stdin().take(limit).read_to_end(&mut bytes)?;
    } else {
        File::open(path)?.take(limit).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

/// Whether both paths lead to one existing file, after symbolic links are followed.
pub fn is_same_file(one: &Path, other: &Path) -> bool {
    one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}

/// Prints a question to standard error, and reads one line.
pub fn prompt(question: &str) -> io::Result<String> {
    write!(io::stderr(), "{question}")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(answer)
}

/// Whether a person can answer a question. A command that scripts run without `--yes` asks only
/// then.
pub fn is_interactive() -> bool {
    io::stdin().is_terminal()
}

/// Fails unless a person agrees to go ahead. Without a terminal, nobody can agree.
pub fn confirm() -> Result<(), Failure> {
    if !is_interactive() {
        return Err(Failure::new("nothing was done; add --yes to go ahead"));
    }
    match prompt("Go ahead? [y/N] ")?.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::new("nothing was done")),
    }
}
