//! The `--wait` flag, and the report of which gates have confirmed a change.

use std::time::Duration;

use clap::Args;

use super::connection::Connection;
use super::failure::Failure;
use super::output::{list_cell, print_line, print_warning};
use crate::api_types::gates::Propagation;
use crate::config::scalars;

const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct WaitFlag {
    /// Return once every connected gate has the change, or fail and name those that don't; waits 10s unless told
    #[arg(long = "wait", value_name = "DURATION", value_parser = parse_timeout)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "10s")]
    pub timeout: Option<Duration>,
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = scalars::positive_duration(text)?;
    if timeout > MAX_WAIT {
        return Err("the authority waits for at most 60s");
    }
    Ok(timeout)
}

/// Fails if a connected gate has not confirmed the change. Disconnected gates cause a warning.
pub(super) fn report(gates: &Propagation, connection: &Connection) -> Result<(), Failure> {
    let Propagation { confirmed, missing, silent } = gates;
    if !silent.is_empty() {
        let names = list_cell(silent);
        print_warning(format!("these gates are disconnected, and may still be serving: {names}"));
    }
    if !missing.is_empty() {
        return Err(Failure::new(format!(
            "the change is stored, but {} of {} gates did not confirm it: {}",
            missing.len(),
            confirmed.saturating_add(missing.len()),
            list_cell(missing)
        )));
    }
    if *confirmed == 0 {
        print_warning("no gate is connected to this authority");
    } else if !connection.json {
        print_line(&format!("Confirmed by every connected gate ({confirmed})."));
    }
    Ok(())
}
