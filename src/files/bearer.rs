//! Reads a file that holds one token, as the value of an `Authorization` header.

use std::path::Path;

use http::HeaderValue;

use super::read::{MAX_CREDENTIAL_BYTES, read};
use crate::config::{FileProblem, Problem, text};

pub fn bearer_in(path: &Path) -> Result<HeaderValue, FileProblem> {
    read(path, MAX_CREDENTIAL_BYTES).and_then(bearer).map_err(|problem| problem.in_file(path))
}

pub fn bearer(bytes: Vec<u8>) -> Result<HeaderValue, Problem> {
    let text = text::decode(bytes)?;
    let value =
        Some(text.trim()).filter(|token| !token.is_empty()).map(|token| format!("Bearer {token}"));
    let mut value = (value.and_then(|value| HeaderValue::try_from(value).ok()))
        .ok_or_else(|| Problem::new("the file must hold one token, on one line"))?;
    value.set_sensitive(true);
    Ok(value)
}
