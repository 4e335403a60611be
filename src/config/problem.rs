//! The errors and warnings about a file, and how they quote the file's contents.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::jwt::is_opaque;
use crate::policy::excerpt;

/// What is wrong with a file. The code that reads the file adds its name, with [`Self::in_file`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub line: Option<u32>,
    pub cause: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct FileProblem {
    pub file: PathBuf,
    pub problem: Problem,
}

impl Problem {
    pub fn new(cause: impl fmt::Display) -> Self {
        Self { line: None, cause: cause.to_string() }
    }

    pub fn at(line: impl TryInto<u32>, cause: impl fmt::Display) -> Self {
        Self { line: line.try_into().ok(), cause: cause.to_string() }
    }

    pub fn in_file(self, file: &Path) -> FileProblem {
        FileProblem { file: file.into(), problem: self }
    }
}

impl fmt::Display for FileProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.problem.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", self.problem.cause)
    }
}

/// Quotes a value for a message. The result is short and printable, and hides a pasted token.
pub(super) fn shown(value: &str) -> String {
    if holds_token(value) {
        return "(what looks like a token)".into();
    }
    let printable = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    format!("`{}`", excerpt(value, 80).chars().map(printable).collect::<String>())
}

/// Whether the value is an opaque token or contains a JWT. A JWT starts with `eyJ`, which is `{"`
/// in base64, and has two dots.
pub(super) fn holds_token(value: &str) -> bool {
    is_opaque(value.as_bytes())
        || value.split_once("eyJ").is_some_and(|(_, rest)| rest.matches('.').count() >= 2)
}
