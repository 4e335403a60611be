//! The shared engine.

use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::runtime::Runtime;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::StoreError;
use super::engine::{EachRow, Engine, Parameter};
use crate::policy::describe;

/// For each address, so that one which is down leaves time for the next. A lost packet is sent
/// again after a second.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const TIMEOUT: Duration = Duration::from_secs(8);
/// For a statement whose work grows with the store. If a huge tree could never expire, every
/// operation after it would fail too.
const BULK_TIMEOUT: Duration = Duration::from_secs(300);
/// The most statements that are sent before their answers are read.
const PIPELINE: usize = 256;

/// The server ends a transaction whose replica has stalled, so that the others can go on writing.
/// Nothing is acknowledged before it is on the server's disk and its synchronous standbys, whatever
/// the server's default is or becomes. Every query has an index, and a plan that was made while a
/// table was small must not scan it once it is large.
const SESSION: &str = "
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

pub struct Postgres {
    config: Config,
    tls: MakeRustlsConnect,
}

/// Each store thread drives its own connection.
pub(super) struct Connection {
    client: Rc<Client>,
    statements: HashMap<String, Statement>,
    /// The answers to come, in the order that their statements were sent.
    unanswered: Vec<LocalBoxFuture<'static, Result<u64, tokio_postgres::Error>>>,
    /// An answer did not come in time, so the state of the transaction is unknown.
    stalled: bool,
    bulk: bool,
    runtime: Runtime,
}

impl Postgres {
    /// `secure` says whether `tls` is used.
    pub fn new(url: &str, secure: bool, tls: rustls::ClientConfig) -> Result<Self, StoreError> {
        let mut config: Config = url.parse()?;
        config.ssl_mode(if secure { SslMode::Require } else { SslMode::Disable });
        // A standby would pass off what it has replayed so far as all there is.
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

    pub(super) fn connect(&self) -> Result<Connection, StoreError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| StoreError::Engine(error.to_string()))?;
        let client = within(&runtime, self.timeout(), async {
            let (client, connection) = self.config.connect(self.tls.clone()).await?;
            tokio::spawn(connection);
            client.batch_execute(SESSION).await?;
            Ok(client)
        });
        Ok(Connection {
            client: Rc::new(client.ok_or_else(late)??),
            statements: HashMap::default(),
            unanswered: Vec::new(),
            stalled: false,
            bulk: false,
            runtime,
        })
    }

    /// Only a hint: readers poll as well, so a lost notification costs time and nothing else.
    pub(super) async fn listen(&self, wake: impl Fn()) {
        loop {
            let connecting =
                tokio::time::timeout(self.timeout(), self.config.connect(self.tls.clone()));
            if let Ok(Ok((client, mut connection))) = connecting.await {
                let receive = async {
                    while let Some(Ok(_)) =
                        poll_fn(|context| connection.poll_message(context)).await
                    {
                        wake();
                    }
                };
                let _ = tokio::join!(client.batch_execute("LISTEN bailiff"), receive);
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Time to try every host, and then to log in.
    fn timeout(&self) -> Duration {
        let hosts = self.config.get_hosts().len().max(self.config.get_hostaddrs().len());
        let each = self.config.get_connect_timeout().unwrap_or(&CONNECT_TIMEOUT);
        each.saturating_mul(hosts as u32).saturating_add(CONNECT_TIMEOUT)
    }
}

impl Connection {
    /// Waits for `work` and for all that was sent before it. The first error is the cause of the rest.
    fn wait<T>(
        &mut self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, StoreError> {
        let (unanswered, limit) =
            (std::mem::take(&mut self.unanswered), if self.bulk { BULK_TIMEOUT } else { TIMEOUT });
        if self.stalled {
            return Err(late());
        }
        let earlier = async {
            for answer in unanswered {
                answer.await?;
            }
            Ok(())
        };
        let finished = within(&self.runtime, limit, async {
            let (earlier, result) = tokio::join!(earlier, work);
            earlier.and(result)
        });
        self.stalled = finished.is_none();
        Ok(finished.ok_or_else(late)??)
    }

    fn prepared(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Statement, StoreError> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let types = parameters.iter().map(|parameter| match parameter {
            Parameter::Number(_) => Type::INT8,
            Parameter::Text(_) => Type::TEXT,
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
        // Lets the connection's task notice what has happened to it.
        self.runtime.block_on(tokio::task::yield_now());
        self.client.is_closed()
    }

    fn begin(&mut self, writing: bool) -> Result<(), StoreError> {
        self.script(if writing { BEGIN_WRITE } else { BEGIN_READ })
    }

    fn script(&mut self, sql: &str) -> Result<(), StoreError> {
        let client = self.client.clone();
        self.wait(client.batch_execute(sql))
    }

    fn send(&mut self, sql: &str, parameters: &[Parameter<'_>]) -> Result<(), StoreError> {
        let (statement, client) = (self.prepared(sql, parameters)?, self.client.clone());
        let values = parameters.iter().map(|parameter| match *parameter {
            Parameter::Number(number) => Box::new(number) as Box<dyn ToSql>,
            Parameter::Text(text) => Box::new(text.map(String::from)),
        });
        let values: Vec<_> = values.collect();
        let mut answer = async move {
            client.execute_raw(&statement, values.iter().map(|value| &**value)).await
        }
        .boxed_local();
        // The first poll gives the statement its place in the connection's queue.
        match (&mut answer).now_or_never() {
            Some(done) => drop(done?),
            None => self.unanswered.push(answer),
        }
        if self.unanswered.len() < PIPELINE { Ok(()) } else { self.settle() }
    }

    fn settle(&mut self) -> Result<(), StoreError> {
        if self.unanswered.is_empty() { Ok(()) } else { self.wait(async { Ok(()) }) }
    }

    fn expect_bulk(&mut self, bulk: bool) {
        self.bulk = bulk;
    }

    fn query(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
        each: EachRow<'_>,
    ) -> Result<(), StoreError> {
        let values: Vec<_> = (parameters.iter())
            .map(|parameter| match parameter {
                Parameter::Number(number) => number as &(dyn ToSql + Sync),
                Parameter::Text(text) => text,
            })
            .collect();
        let (statement, client) = (self.prepared(sql, parameters)?, self.client.clone());
        for row in self.wait(client.query(&statement, &values))? {
            let columns =
                row.columns().iter().enumerate().map(|(at, column)| match *column.type_() {
                    Type::INT8 => row.try_get(at).map(Parameter::Number),
                    _ => row.try_get(at).map(Parameter::Text),
                });
            each(&columns.collect::<Result<Vec<_>, _>>()?)?;
        }
        Ok(())
    }
}

/// `None` if it took too long.
fn within<T>(
    runtime: &Runtime,
    limit: Duration,
    work: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Option<Result<T, tokio_postgres::Error>> {
    runtime.block_on(async { tokio::time::timeout(limit, work).await.ok() })
}

fn late() -> StoreError {
    StoreError::Engine("PostgreSQL did not answer in time".into())
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        // The server's detail can quote a row.
        let cause =
            error.as_db_error().map_or_else(|| describe(&error), |error| error.message().into());
        Self::Engine(format!("PostgreSQL: {cause}"))
    }
}
