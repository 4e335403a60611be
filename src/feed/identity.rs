//! Says which gate this process is, from what earlier processes left in `state_dir`.
//!
//! A gate keeps its id for as long as it keeps its `state_dir`. Each start of the gate is a *run*,
//! and the authority has a row for each run. A new run tells the authority which runs it replaces.
//! One row for each id would be simpler, but machines that were cloned from one image would then
//! share a row, and one of them could confirm a change for all.

use std::fs::{File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::api_types::feed::{MAX_REPLACED_RUNS, RUN_SEPARATOR};
use crate::policy::time::Time;
use crate::store::{Namespace, Store, StoreError, Tx};

const LOCK_FILE: &str = "gate.lock";
/// The names of the entries in the gate's store.
const RUNS: &str = "runs";
const CONFIRMED: &str = "confirmed";

pub struct GateIdentity {
    /// The gate's id, [`RUN_SEPARATOR`], and a random id for this run.
    pub(super) run: String,
    /// The runs before this one, which have ended.
    pub(super) replaces: Vec<String>,
    /// The last position that an earlier run reported. `None` if this process must not use the
    /// saved feed state.
    pub confirmed: Option<i64>,
    /// While this file is open, no other process takes this gate's id.
    _lock: Option<File>,
}

#[derive(Serialize, Deserialize)]
struct Runs {
    gate: String,
    /// The latest runs, oldest first.
    runs: Vec<String>,
}

impl GateIdentity {
    /// If the `state_dir` is in use or can't be read, this process is a new gate.
    pub async fn open(state_dir: &Path, store: &Store) -> Self {
        let unknown =
            Self { run: new_run(&random_id()), replaces: Vec::new(), confirmed: None, _lock: None };
        let Ok(lock) = lock(state_dir) else {
            tracing::warn!(
                "another gate uses this `state_dir`, so this gate gets a new id and saves no feed state"
            );
            return unknown;
        };
        // This runs as a write so that a gate does not have to start the store's reader threads.
        let (Runs { gate, runs }, confirmed) = match store.write(read).await {
            Ok(stored) => stored,
            Err(error) => {
                tracing::warn!(%error, "the gate's id cannot be read, so the gate gets a new id");
                return unknown;
            }
        };
        let run = new_run(&gate);
        let mut latest = runs[runs.len().saturating_sub(MAX_REPLACED_RUNS - 1)..].to_vec();
        latest.push(run.clone());
        let json = serde_json::json!(Runs { gate, runs: latest }).to_string();
        let saved = store.write(move |tx| tx.put_entry(Namespace::Gate, RUNS, &json, None, None));
        if let Err(error) = saved.await {
            tracing::warn!(%error, "the gate's id cannot be saved");
        }
        Self { run, replaces: runs, confirmed: Some(confirmed), _lock: lock }
    }
}

/// Records the position that the gate is about to report. Nothing is written if it has not changed.
pub(super) fn record_confirmed(tx: &mut Tx<'_>, position: i64) -> Result<(), StoreError> {
    if read_confirmed(tx)? == position {
        return Ok(());
    }
    tx.put_entry(Namespace::Gate, CONFIRMED, &position.to_string(), None, None)
}

fn read(tx: &mut Tx<'_>) -> Result<(Runs, i64), StoreError> {
    let stored = tx.entry(Namespace::Gate, RUNS, Time::MIN)?;
    let runs = stored.and_then(|json| serde_json::from_str(&json).ok());
    let runs = runs.unwrap_or_else(|| Runs { gate: random_id(), runs: Vec::new() });
    Ok((runs, read_confirmed(tx)?))
}

/// A value that can't be read counts as a position that no saved state has reached.
fn read_confirmed(tx: &mut Tx<'_>) -> Result<i64, StoreError> {
    let stored = tx.entry(Namespace::Gate, CONFIRMED, Time::MIN)?;
    Ok(stored.map_or(0, |text| text.parse().unwrap_or(i64::MAX)))
}

/// Fails only if another process holds the lock. A gate also starts where there are no locks.
fn lock(state_dir: &Path) -> Result<Option<File>, TryLockError> {
    let opened =
        File::options().append(true).create(true).mode(0o600).open(state_dir.join(LOCK_FILE));
    let Ok(file) = opened else { return Ok(None) };
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::Error(_)) => Ok(None),
        Err(held @ TryLockError::WouldBlock) => Err(held),
    }
}

fn new_run(gate: &str) -> String {
    format!("{gate}{RUN_SEPARATOR}{}", random_id())
}

/// The random numbers come from the system, so that clones of one machine don't pick the same id.
fn random_id() -> String {
    let mut id = fastrand::u64(..).to_be_bytes();
    let _ = aws_lc_rs::rand::fill(&mut id);
    hex::encode(id)
}
