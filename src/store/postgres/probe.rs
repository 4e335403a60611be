//! Asks a server what it is. Any database user may ask these questions.
//!
//! The questions prepare no statement and leave no setting behind. So they do no harm to the other
//! clients of a connection pooler.

use std::str::FromStr;

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use crate::store::StoreError;

const STATUS: &str = "
    SELECT (extract(epoch FROM pg_postmaster_start_time()) * 1000000)::bigint,
        pg_is_in_recovery(),
        current_setting('default_transaction_read_only') = 'on',
        current_setting('synchronous_standby_names') <> ''";

/// The name of a WAL file starts with its timeline. The control file has a timeline too, but only
/// from the first checkpoint after a promotion, which can be minutes later.
const HISTORY: &str = "
    SELECT system_identifier, ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint
    FROM pg_control_system()";

/// Writes one empty WAL record, because only a commit with such a record waits for the standbys.
///
/// A commit that waits keeps its server process, even after the client has gone. The lock allows
/// only one such process, for all replicas together.
const EMPTY_COMMIT: &str = "
    SET LOCAL lock_timeout = '3s';
    SET LOCAL synchronous_commit = remote_write;
    SELECT pg_advisory_xact_lock(27691683209766503);
    SELECT pg_logical_emit_message(true, 'bailiff', '')";

/// Sets what the session already has. A pooler that shares a server process only until the client
/// changes a setting takes this as such a change.
const PIN_SESSION: &str = "SET application_name = 'bailiff'";
const PROCESS: &str = "SELECT pg_backend_pid() || ' ' || pg_postmaster_start_time()";
/// An idle pooler shows itself in the first round. On a busy one, other clients move the server
/// processes around, and could make one round look right by chance.
const POOLER_ROUNDS: usize = 3;

/// Tells one running server from another, whatever address leads to it. This is the time at which
/// the server started, in microseconds.
#[derive(Clone, Copy, PartialEq)]
pub struct ServerId(pub i64);

pub struct Status {
    pub server: ServerId,
    pub is_standby: bool,
    pub is_read_only: bool,
    pub has_synchronous_standbys: bool,
}

/// Where a primary stands among its copies. This does not change while the primary runs.
#[derive(Clone, Copy, PartialEq)]
pub struct History {
    /// The same for a cluster and for all of its physical copies.
    pub system: i64,
    /// Each promotion starts a higher timeline.
    pub timeline: u32,
}

/// The answer to a question that some managed services refuse.
pub enum Optional<T> {
    Answered(T),
    Refused(StoreError),
}

pub async fn status(client: &Client) -> Result<Status, StoreError> {
    let answer = client.simple_query(STATUS).await?;
    let row = last_row(&answer)?;
    let is_true = |at| column(row, at).map(|letter: char| letter == 't');
    Ok(Status {
        server: ServerId(column(row, 0)?),
        is_standby: is_true(1)?,
        is_read_only: is_true(2)?,
        has_synchronous_standbys: is_true(3)?,
    })
}

/// A standby can't answer this.
pub async fn history(client: &Client) -> Result<Optional<History>, StoreError> {
    match client.simple_query(HISTORY).await {
        Ok(answer) => {
            let row = last_row(&answer)?;
            Ok(Optional::Answered(History { system: column(row, 0)?, timeline: column(row, 1)? }))
        }
        Err(error) => refusal(error),
    }
}

/// Returns once the server's synchronous standbys have confirmed a commit. A standby that was
/// promoted confirms nothing.
pub async fn commit(client: &Client) -> Result<Optional<()>, StoreError> {
    match client.batch_execute(EMPTY_COMMIT).await {
        Ok(()) => Ok(Optional::Answered(())),
        Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
            Err(StoreError::Unconfirmed)
        }
        Err(error) => refusal(error),
    }
}

/// Fails unless each of two sessions keeps a server process to itself.
///
/// An idle pooler either hands out the process that was used last, or hands out its processes in
/// turn. In the first case, the two sessions see the same process. In the second case, a session
/// that asks twice in a row sees two processes.
pub async fn refuse_pooler(first: &Client, second: &Client) -> Result<(), StoreError> {
    first.batch_execute(PIN_SESSION).await?;
    second.batch_execute(PIN_SESSION).await?;
    let of_first = process(first).await?;
    let of_second = process(second).await?;
    if of_first == of_second {
        return Err(StoreError::TransactionPooler);
    }
    for _ in 0..POOLER_ROUNDS {
        for (client, own) in [(second, &of_second), (first, &of_first)] {
            if process(client).await? != *own {
                return Err(StoreError::TransactionPooler);
            }
        }
    }
    Ok(())
}

pub fn last_row(answer: &[SimpleQueryMessage]) -> Result<&SimpleQueryRow, StoreError> {
    let row = answer.iter().rev().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    row.ok_or_else(unexpected)
}

async fn process(client: &Client) -> Result<String, StoreError> {
    column(last_row(&client.simple_query(PROCESS).await?)?, 0)
}

/// An error that may pass is not a refusal, or it would turn a check off.
fn refusal<T>(error: tokio_postgres::Error) -> Result<Optional<T>, StoreError> {
    const REFUSALS: [SqlState; 5] = [
        SqlState::INSUFFICIENT_PRIVILEGE,
        SqlState::UNDEFINED_FUNCTION,
        SqlState::FEATURE_NOT_SUPPORTED,
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
        // This is the code of an error for which a vendor's patch has named no code.
        SqlState::INTERNAL_ERROR,
    ];
    match error.code() {
        Some(code) if REFUSALS.contains(code) => Ok(Optional::Refused(error.into())),
        Some(_) | None => Err(error.into()),
    }
}

fn column<T: FromStr>(row: &SimpleQueryRow, at: usize) -> Result<T, StoreError> {
    row.try_get(at)?.and_then(|text| text.parse().ok()).ok_or_else(unexpected)
}

fn unexpected() -> StoreError {
    StoreError::Engine("PostgreSQL gave an unexpected answer about itself".into())
}
