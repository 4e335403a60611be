//! Reads the `log` section, and the environment variable that overrides it.

use tracing::Level;

use super::environment::Environment;
use super::fields::{OptionalField, known_keys};
use super::problem::Problem;

const VARIABLE: &str = "BAILIFF_LOG";

known_keys! { struct LogFields { level } }

/// The two places that can set the level of the diagnostic log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogLevel {
    configured: Option<Level>,
    from_environment: Option<Level>,
}

impl LogLevel {
    pub fn effective(self) -> Level {
        self.from_environment.or(self.configured).unwrap_or(Level::INFO)
    }

    /// Somebody who edits `log.level` in an incident must learn that the edit does nothing.
    pub(super) fn warning(self) -> Option<Problem> {
        let is_overridden = self.configured.is_some_and(|level| level != self.effective());
        is_overridden
            .then(|| Problem::new(format!("`log.level` has no effect, because {VARIABLE} is set")))
    }
}

/// `log.level` must be valid even while the variable overrides it.
pub(super) fn read_level(
    section: OptionalField<'_>,
    environment: Environment<'_>,
) -> Result<LogLevel, Problem> {
    let fields: LogFields = section.section()?;
    let configured = fields.level.parse(level)?;
    Ok(LogLevel { configured, from_environment: level_override(environment)? })
}

/// The level that `BAILIFF_LOG` names. An empty value counts as unset.
pub fn level_override(environment: Environment<'_>) -> Result<Option<Level>, Problem> {
    let value = environment(VARIABLE).unwrap_or_default();
    if value.trim().is_empty() {
        return Ok(None);
    }
    match level(value.trim()) {
        Ok(level) => Ok(Some(level)),
        Err(advice) => Err(Problem::new(format!(
            "the environment variable {VARIABLE} is not a level; {advice}"
        ))),
    }
}

fn level(text: &str) -> Result<Level, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "error" => Ok(Level::ERROR),
        "warn" => Ok(Level::WARN),
        "info" => Ok(Level::INFO),
        "debug" => Ok(Level::DEBUG),
        "trace" => Ok(Level::TRACE),
        _ => Err("write error, warn, info, debug or trace"),
    }
}
