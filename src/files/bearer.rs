//! Reads a file that holds one token, as the value of an `Authorization` header.

use std::path::Path;

use http::HeaderValue;

use super::read::{MAX_CREDENTIAL_BYTES, read};
use crate::config::{FileProblem, Problem, text};

pub fn read_bearer(path: &Path) -> Result<HeaderValue, FileProblem> {
    read(path, MAX_CREDENTIAL_BYTES).and_then(bearer).map_err(|problem| problem.in_file(path))
}

/// Makes the header's value from the file's contents. The value is marked as sensitive.
pub fn bearer(bytes: Vec<u8>) -> Result<HeaderValue, Problem> {
    let not_a_token = || Problem::new("the file must hold one token, on one line");
    let text = text::decode(bytes)?;
    let token = text.trim();
    if token.is_empty() {
        return Err(not_a_token());
    }
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| not_a_token())?;
    value.set_sensitive(true);
    Ok(value)
}
