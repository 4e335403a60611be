//! The error that every command returns.

use crate::config::FileProblem;

/// Why a command could not do its work. Each cause is printed on a line of its own.
///
/// `?` converts any error into a `Failure`. For that to compile, `Failure` itself must not
/// implement [`std::error::Error`].
pub struct Failure {
    causes: Vec<String>,
}

impl Failure {
    pub fn new(cause: impl ToString) -> Self {
        Self { causes: vec![cause.to_string()] }
    }

    pub fn from_problems(problems: Vec<FileProblem>) -> Self {
        Self { causes: problems.iter().map(ToString::to_string).collect() }
    }

    pub fn causes(&self) -> &[String] {
        &self.causes
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}
