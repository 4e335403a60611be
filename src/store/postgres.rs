//! Connects the store to PostgreSQL, which several replicas of an authority can share.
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
//! - The connection string is never logged, and this module adds no host to a line. In a URL whose
//!   password is not escaped, a part of the password is taken for the host.

use std::future::poll_fn;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::runtime::Runtime;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::StoreError;
use super::engine::{Access, EachRow, Engine, Value};
use crate::policy::describe;

/// The limit for each address, so that an address that is down leaves time for the next. It allows
/// for one lost packet, which is sent again after a second.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(8);
/// The limit for a statement whose work grows with the store. If the expiry of a huge tree of
/// leases always timed out, every operation after it would fail too.
const BULK_TIMEOUT: Duration = Duration::from_secs(300);
/// The most statements that are sent before their answers are read.
const MAX_UNANSWERED: usize = 256;
/// The pause before the listener connects again.
const LISTENER_RETRY: Duration = Duration::from_secs(1);

/// The settings of each connection that runs transactions:
///
/// - The server ends a transaction whose replica has stalled, so that other replicas can write.
/// - Sequential scans are discouraged. Every query has an index, and a plan that was made while a
///   table was small must not scan the table once it is large.
/// - A commit is acknowledged only when it is on the disks of the server and of its synchronous
///   standbys, whatever the server's default is or becomes.
const SESSION_SETTINGS: &str = "
    SET idle_in_transaction_session_timeout = '4s';
    SET lock_timeout = '6s';
    SET statement_timeout = '300s';
    SET tcp_user_timeout = '10s';
    SET enable_seqscan = off;
    SET jit = off;
    SET work_mem = '32MB';
    SELECT set_config('synchronous_commit', CASE WHEN level LIKE 'remote%' THEN level ELSE 'on' END, false)
    FROM current_setting('synchronous_commit') AS level";

/// In `READ COMMITTED`, each statement after the lock sees all that earlier holders committed.
const BEGIN_WRITE: &str =
    "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(27691683209766502)";
const BEGIN_READ: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

/// The settings for connecting to the server.
pub struct Postgres {
    config: Config,
    tls: MakeRustlsConnect,
}

/// The connection of one store thread. It makes progress only while that thread waits for it.
pub(super) struct Connection {
    client: Rc<Client>,
    /// The prepared statements, by their SQL text.
    statements: HashMap<String, Statement>,
    /// The answers to come, in the order that their statements were sent.
    unanswered: Vec<LocalBoxFuture<'static, Result<u64, tokio_postgres::Error>>>,
    has_timed_out: bool,
    bulk: bool,
    runtime: Runtime,
}

impl Postgres {
    /// `secure` says whether `tls` is used.
    pub fn new(url: &str, secure: bool, tls: rustls::ClientConfig) -> Result<Self, StoreError> {
        let mut config: Config = url.parse()?;
        config.ssl_mode(if secure { SslMode::Require } else { SslMode::Disable });
        // A standby can lag behind, and its readers would take an old log for the whole log.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config.connect_timeout(config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT));
        // A server that has vanished is noticed even during a bulk statement.
        config
            .application_name("bailiff")
            .keepalives_idle(Duration::from_secs(5))
            .keepalives_interval(Duration::from_secs(2))
            .tcp_user_timeout(Duration::from_secs(10));
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }

    pub(super) fn connect(&self, access: Access) -> Result<Connection, StoreError> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| StoreError::Engine(error.to_string()))?;
        let purpose = match access {
            Access::Read => "read",
            Access::Write => "write",
        };
        let client = runtime.block_on(self.attempt_connection(purpose, async {
            let (client, connection) = self.config.connect(self.tls.clone()).await?;
            tokio::spawn(async move {
                if let Err(error) = connection.await {
                    let cause = StoreError::from(error);
                    tracing::debug!(purpose, %cause, "database connection ended");
                }
            });
            client.batch_execute(SESSION_SETTINGS).await?;
            Ok(client)
        }))?;
        Ok(Connection {
            client: Rc::new(client),
            statements: HashMap::default(),
            unanswered: Vec::new(),
            has_timed_out: false,
            bulk: false,
            runtime,
        })
    }

    /// Calls `wake` whenever a replica has added to the change log. It never returns.
    ///
    /// A notification is only a hint. Readers poll as well, so losing one costs only time.
    pub(super) async fn listen(&self, wake: impl Fn()) {
        loop {
            let cause = self.listen_until_disconnected(&wake).await;
            let next_in_ms = LISTENER_RETRY.as_millis() as u64;
            tracing::debug!(%cause, next_in_ms, "database listener ended");
            tokio::time::sleep(LISTENER_RETRY).await;
        }
    }

    /// Listens on one connection, and returns what ended it.
    async fn listen_until_disconnected(&self, wake: impl Fn()) -> StoreError {
        let connecting = self.config.connect(self.tls.clone());
        let (client, mut connection) = match self.attempt_connection("listen", connecting).await {
            Ok(connected) => connected,
            Err(error) => return error,
        };
        let subscribe = async {
            match client.batch_execute("LISTEN bailiff").await.map_err(StoreError::from) {
                Ok(()) => tracing::debug!("database listener started"),
                Err(cause) => tracing::debug!(%cause, "database listener could not subscribe"),
            }
        };
        let receive = async {
            loop {
                match poll_fn(|context| connection.poll_message(context)).await {
                    Some(Ok(_message)) => wake(),
                    Some(Err(error)) => return StoreError::from(error),
                    None => return StoreError::Engine("PostgreSQL closed the connection".into()),
                }
            }
        };
        let ((), cause) = tokio::join!(subscribe, receive);
        cause
    }

    /// Waits for `connecting` up to a time limit, and logs the outcome.
    async fn attempt_connection<T>(
        &self,
        purpose: &str,
        connecting: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, StoreError> {
        let started = Instant::now();
        let result = match tokio::time::timeout(self.connect_timeout(), connecting).await {
            Ok(result) => result.map_err(StoreError::from),
            Err(_elapsed) => Err(timed_out()),
        };
        let took_ms = started.elapsed().as_millis() as u64;
        match &result {
            Ok(_) => tracing::debug!(purpose, took_ms, "database connection opened"),
            Err(cause) => tracing::debug!(purpose, took_ms, %cause, "database connection failed"),
        }
        result
    }

    /// Allows time to try every host, and then to log in.
    fn connect_timeout(&self) -> Duration {
        let hosts = self.config.get_hosts().len().max(self.config.get_hostaddrs().len());
        let per_host = self.config.get_connect_timeout().unwrap_or(&CONNECT_TIMEOUT);
        per_host.saturating_mul(hosts as u32).saturating_add(CONNECT_TIMEOUT)
    }
}

impl Connection {
    /// Waits for `work` and for every statement that was sent before it. It returns the first
    /// error, because the later errors follow from that one.
    fn wait<T>(
        &mut self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, StoreError> {
        let unanswered = std::mem::take(&mut self.unanswered);
        if self.has_timed_out {
            return Err(timed_out());
        }
        let earlier = async {
            for answer in unanswered {
                answer.await?;
            }
            Ok(())
        };
        let all = async {
            let (earlier, result) = tokio::join!(earlier, work);
            earlier.and(result)
        };
        let limit = if self.bulk { BULK_TIMEOUT } else { STATEMENT_TIMEOUT };
        // The timer must be made inside the runtime.
        match self.runtime.block_on(async { tokio::time::timeout(limit, all).await }) {
            Ok(result) => Ok(result?),
            Err(_elapsed) => {
                self.has_timed_out = true;
                Err(timed_out())
            }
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
        let client = self.client.clone();
        let statement = self.wait(client.prepare_typed(sql, &types.collect::<Vec<_>>()))?;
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
        self.client.is_closed()
    }

    fn begin(&mut self, access: Access) -> Result<(), StoreError> {
        self.script(match access {
            Access::Read => BEGIN_READ,
            Access::Write => BEGIN_WRITE,
        })
    }

    fn script(&mut self, sql: &str) -> Result<(), StoreError> {
        let client = self.client.clone();
        self.wait(client.batch_execute(sql))
    }

    fn send(&mut self, sql: &str, parameters: &[Value<'_>]) -> Result<(), StoreError> {
        let statement = self.prepared(sql, parameters)?;
        let client = self.client.clone();
        // The values are copied, because the answer is awaited after this call has returned.
        let values = parameters.iter().map(|parameter| match *parameter {
            Value::Number(number) => Box::new(number) as Box<dyn ToSql>,
            Value::Text(text) => Box::new(text.map(String::from)),
        });
        let values: Vec<_> = values.collect();
        let mut answer = async move {
            client.execute_raw(&statement, values.iter().map(|value| &**value)).await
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
        let client = self.client.clone();
        for row in self.wait(client.query(&statement, &values))? {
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

fn timed_out() -> StoreError {
    StoreError::Engine("PostgreSQL did not answer in time".into())
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        let cause = match error.as_db_error() {
            // The rest of the server's report is left out, because its detail can quote a row.
            Some(report) => report.message().into(),
            None => describe(&error),
        };
        Self::Engine(format!("PostgreSQL: {cause}"))
    }
}
