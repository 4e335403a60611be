//! Runs the transactions of one store thread on the primary.
//!
//! Operations are plain blocking functions, so each store thread drives its own connection on a
//! small runtime of its own. The blocking `postgres` crate works like that too, but it waits for
//! each statement. Here, writes are sent without waiting, which saves a round trip for each.
//!
//! # Invariants
//!
//! - Every writing transaction first takes the same advisory lock. So there is one writer across
//!   all replicas.
//! - Statements reach the server in the order in which they were sent. Any call that waits also
//!   waits for the statements before it, and returns the first error.
//! - A store thread never waits without a time limit. After a timeout, the state of the transaction
//!   is unknown, so the connection fails every later wait.
//! - A wait ends early when the primary moves, so a server that hangs holds no thread back.

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::runtime::Runtime;
use tokio_postgres::Statement;
use tokio_postgres::types::{ToSql, Type};

use super::hosts::{Session, timed_out};
use super::monitor::{Monitor, PATIENCE};
use super::probe::last_row;
use super::survey::{Route, Verdict};
use crate::store::StoreError;
use crate::store::engine::{Access, EachRow, Engine, Value};

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(8);
/// The limit for a statement whose work grows with the store.
const BULK_TIMEOUT: Duration = Duration::from_secs(300);
/// The most statements that are sent before their answers are read.
const MAX_UNANSWERED: usize = 256;
/// How often a thread that waits for the server asks whether to go on waiting.
const WAIT_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The settings of each connection that runs transactions:
///
/// - The server ends a transaction whose replica has stalled, so that other replicas can write.
/// - Sequential scans are discouraged. Every query has an index, and a plan that was made while a
///   table was small must not scan the table once it is large.
/// - So are bitmap scans, which read a whole range of an index to return its first rows.
/// - A commit is acknowledged only when it is on the disks of the server and of its synchronous
///   standbys, whatever the server's default is or becomes.
const SESSION_SETTINGS: &str = "
    SET idle_in_transaction_session_timeout = '4s';
    SET lock_timeout = '6s';
    SET statement_timeout = '300s';
    SET tcp_user_timeout = '10s';
    SET enable_seqscan = off;
    SET enable_bitmapscan = off;
    SET jit = off;
    SET work_mem = '32MB';
    SELECT set_config('synchronous_commit', CASE WHEN level LIKE 'remote%' THEN level ELSE 'on' END, false)
    FROM current_setting('synchronous_commit') AS level";

/// In `READ COMMITTED`, each statement after the lock sees all that earlier holders committed.
///
/// A switchover starts by making the old primary read-only. Each transaction asks about that, in
/// the round trip that begins it, and so does not depend on the next probe.
const BEGIN_WRITE: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SELECT pg_advisory_xact_lock(27691683209766502);
    SHOW default_transaction_read_only";
const BEGIN_READ: &str =
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SHOW default_transaction_read_only";

/// The connection of one store thread. It makes progress only while that thread waits for it.
pub struct Connection {
    monitor: Arc<Monitor>,
    route: Route,
    access: Access,
    session: Rc<Session>,
    /// The prepared statements, by their SQL text.
    statements: HashMap<String, Statement>,
    /// The answers to come, in the order that their statements were sent.
    unanswered: Vec<LocalBoxFuture<'static, Result<u64, tokio_postgres::Error>>>,
    /// Why the connection was given up, if it was.
    given_up: Option<StoreError>,
    bulk: bool,
    runtime: Runtime,
}

impl Connection {
    pub(in crate::store) fn open(
        monitor: Arc<Monitor>,
        access: Access,
    ) -> Result<Self, StoreError> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| StoreError::Engine(error.to_string()))?;
        let purpose = match access {
            Access::Read => "read",
            Access::Write => "write",
        };
        let (session, route) = runtime.block_on(monitor.connect(purpose, SESSION_SETTINGS))?;
        Ok(Self {
            monitor,
            route,
            access,
            session: Rc::new(session),
            statements: HashMap::default(),
            unanswered: Vec::new(),
            given_up: None,
            bulk: false,
            runtime,
        })
    }

    /// Waits for `work` and for every statement that was sent before it. It returns the first
    /// error, because the later errors follow from that one.
    fn wait<T>(
        &mut self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, StoreError> {
        let unanswered = std::mem::take(&mut self.unanswered);
        if let Some(cause) = &self.given_up {
            return Err(cause.clone());
        }
        let earlier = async {
            for answer in unanswered {
                answer.await?;
            }
            Ok(())
        };
        let mut all = pin!(async {
            let (earlier, result) = tokio::join!(earlier, work);
            earlier.and(result)
        });
        let started = Instant::now();
        loop {
            // The timer must be made inside the runtime.
            let a_while = async { tokio::time::timeout(WAIT_CHECK_INTERVAL, &mut all).await };
            if let Ok(result) = self.runtime.block_on(a_while) {
                return Ok(result?);
            }
            if let Err(cause) = self.may_keep_waiting(started.elapsed()) {
                return Err(self.given_up.insert(cause).clone());
            }
        }
    }

    fn may_keep_waiting(&self, waited: Duration) -> Result<(), StoreError> {
        let verdict = self.monitor.verdict();
        self.monitor.require_not_replaced(self.route)?;
        if waited > if self.bulk { BULK_TIMEOUT } else { STATEMENT_TIMEOUT } {
            return Err(timed_out());
        }
        if waited < PATIENCE || self.bulk {
            return Ok(());
        }
        match (verdict, self.access) {
            // The server is the same, but a proxy on the old way to it may hang.
            (Verdict::Primary(route), _) if route != self.route => Err(StoreError::Moved),
            // A write gets its full time, because giving it up leaves its outcome unknown.
            (Verdict::NoPrimary(cause), Access::Read) => Err(cause),
            (Verdict::NoPrimary(_), Access::Write)
            | (Verdict::Primary(_) | Verdict::Undecided(_), _) => Ok(()),
        }
    }

    fn prepared(&mut self, sql: &str, parameters: &[Value<'_>]) -> Result<Statement, StoreError> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let types = parameters.iter().map(|parameter| match parameter {
            Value::Number(_) => Type::INT8,
            Value::Text(_) => Type::TEXT,
        });
        let session = self.session.clone();
        let statement = self.wait(session.client.prepare_typed(sql, &types.collect::<Vec<_>>()))?;
        self.statements.insert(sql.into(), statement.clone());
        Ok(statement)
    }
}

impl Engine for Connection {
    fn is_postgres(&self) -> bool {
        true
    }

    fn is_closed(&self) -> bool {
        // Let the connection's task run, so that it notices a closed socket.
        self.runtime.block_on(tokio::task::yield_now());
        self.session.client.is_closed()
            || matches!(self.given_up, Some(StoreError::Moved | StoreError::Superseded { .. }))
    }

    fn begin(&mut self, access: Access) -> Result<(), StoreError> {
        if self.runtime.block_on(self.monitor.primary())? != self.route {
            return Err(self.given_up.insert(StoreError::Moved).clone());
        }
        let session = self.session.clone();
        let answer = self.wait(session.client.simple_query(match access {
            Access::Read => BEGIN_READ,
            Access::Write => BEGIN_WRITE,
        }))?;
        match last_row(&answer)?.try_get(0)? {
            Some("off") => Ok(()),
            Some(_) | None => Err(StoreError::ReadOnly),
        }
    }

    fn commit(&mut self) -> Result<(), StoreError> {
        self.script("COMMIT")?;
        self.monitor.require_not_replaced(self.route)
    }

    fn script(&mut self, sql: &str) -> Result<(), StoreError> {
        let session = self.session.clone();
        self.wait(session.client.batch_execute(sql))
    }

    fn send(&mut self, sql: &str, parameters: &[Value<'_>]) -> Result<(), StoreError> {
        let statement = self.prepared(sql, parameters)?;
        let session = self.session.clone();
        // The values are copied, because the answer is awaited after this call has returned.
        let values = parameters.iter().map(|parameter| match *parameter {
            Value::Number(number) => Box::new(number) as Box<dyn ToSql>,
            Value::Text(text) => Box::new(text.map(String::from)),
        });
        let values: Vec<_> = values.collect();
        let mut answer = async move {
            session.client.execute_raw(&statement, values.iter().map(|value| &**value)).await
        }
        .boxed_local();
        // The first poll gives the statement its place in the connection's queue.
        match (&mut answer).now_or_never() {
            Some(result) => {
                result?;
            }
            None => self.unanswered.push(answer),
        }
        if self.unanswered.len() < MAX_UNANSWERED { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        if self.unanswered.is_empty() { Ok(()) } else { self.wait(async { Ok(()) }) }
    }

    fn expect_bulk(&mut self, bulk: bool) {
        self.bulk = bulk;
    }

    fn query(
        &mut self,
        sql: &str,
        parameters: &[Value<'_>],
        each: EachRow<'_>,
    ) -> Result<(), StoreError> {
        let values: Vec<_> = parameters
            .iter()
            .map(|parameter| match parameter {
                Value::Number(number) => number as &(dyn ToSql + Sync),
                Value::Text(text) => text,
            })
            .collect();
        let statement = self.prepared(sql, parameters)?;
        let session = self.session.clone();
        for row in self.wait(session.client.query(&statement, &values))? {
            let columns =
                row.columns().iter().enumerate().map(|(at, column)| match *column.type_() {
                    Type::INT8 => row.try_get(at).map(Value::Number),
                    _ => row.try_get(at).map(Value::Text),
                });
            each(&columns.collect::<Result<Vec<_>, _>>()?)?;
        }
        Ok(())
    }
}
