//! Gives the refusal of a token the error code that a protocol prescribes.

use crate::authority::Error;
use crate::policy::denial::Code;

/// The audit log keeps the real cause. An unavailable state keeps its own code, because the client
/// should try again.
pub fn with_code(error: Error, code: &'static str) -> Error {
    match error {
        Error::Token(denial) if denial.code() != Code::StateUnavailable => {
            Error::Coded(code, denial)
        }
        other => other,
    }
}
