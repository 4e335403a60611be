//! Finds the addresses of the hosts in the URL, and opens a session at one address.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use secrecy::ExposeSecret;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{Client, Config};

use super::tls::Tls;
use crate::config::authority::SharedStore;
use crate::policy::describe;
use crate::store::StoreError;

/// The default of `connect_timeout`. It allows for one lost packet, which is sent again after a
/// second.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
/// How much longer than `connect_timeout` a handshake may take. That time delays no other host.
const LOGIN_TIME: Duration = Duration::from_millis(1500);
/// How long a session that was dropped has to take its leave of the server.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_PORT: u16 = 5432;

pub struct Hosts {
    /// The URL as it was written, with all of its hosts.
    url: Config,
    ssl_mode: SslMode,
    tls: Tls,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    /// The host's place in the URL, from 0.
    pub host: usize,
    /// `None` for a Unix socket, and for a name that has not been resolved yet.
    pub ip: Option<IpAddr>,
}

/// A connection that has logged in. A task on the current runtime drives it.
pub struct Session {
    pub client: Client,
    /// Is notified when the server sends a message that nobody asked for.
    pub messages: Arc<Notify>,
    /// Gives the cause when the connection ends.
    pub ended: JoinHandle<StoreError>,
    /// Dropping this ends the task, even if the server hangs.
    _in_use: oneshot::Sender<()>,
}

impl Hosts {
    pub fn new(store: &SharedStore) -> Result<Self, StoreError> {
        Ok(Self {
            url: store.url.expose_secret().parse()?,
            ssl_mode: if store.tls { SslMode::Require } else { SslMode::Disable },
            tls: Tls::new(store)?,
        })
    }

    pub fn count(&self) -> usize {
        self.url.get_hosts().len().max(self.url.get_hostaddrs().len())
    }

    /// How long a host that does not answer may delay the use of another host.
    pub fn connect_timeout(&self) -> Duration {
        self.url.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT)
    }

    pub fn handshake_timeout(&self) -> Duration {
        self.connect_timeout().saturating_add(LOGIN_TIME)
    }

    /// Runs a whole handshake, from TCP to the first queries, under one time limit.
    pub async fn in_time<T>(
        &self,
        handshake: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let result = tokio::time::timeout(self.handshake_timeout(), handshake).await;
        result.unwrap_or_else(|_elapsed| Err(timed_out()))
    }

    pub async fn resolve(&self, host: usize) -> Result<BTreeSet<Address>, StoreError> {
        let ip = self.url.get_hostaddrs().get(host).copied();
        let (None, Some(Host::Tcp(name))) = (ip, self.url.get_hosts().get(host)) else {
            return Ok([Address { host, ip }].into());
        };
        let found = tokio::net::lookup_host((name.as_str(), self.port(host))).await;
        let found = found.map_err(|error| StoreError::Engine(format!("PostgreSQL: {error}")))?;
        Ok(found.map(|found| Address { host, ip: Some(found.ip()) }).collect())
    }

    /// The caller sets the time limit, with [`Self::in_time`].
    pub async fn open(&self, address: Address) -> Result<Session, StoreError> {
        let (client, mut connection) = self.config(address).connect(self.tls.connector()?).await?;
        let messages = Arc::new(Notify::new());
        let (_in_use, dropped) = oneshot::channel();
        let notify = messages.clone();
        let drive = async move {
            loop {
                match poll_fn(|context| connection.poll_message(context)).await {
                    Some(Ok(_message)) => notify.notify_one(),
                    Some(Err(error)) => {
                        let cause = StoreError::from(error);
                        tracing::debug!(host = address.host + 1, %cause, "database connection ended");
                        return cause;
                    }
                    None => return closed(),
                }
            }
        };
        let give_up = async {
            let _ = dropped.await;
            tokio::time::sleep(CLOSE_TIMEOUT).await;
        };
        let ended = tokio::spawn(async {
            tokio::select! {
                cause = drive => cause,
                () = give_up => closed(),
            }
        });
        Ok(Session { client, messages, ended, _in_use })
    }

    fn port(&self, host: usize) -> u16 {
        let ports = self.url.get_ports();
        ports.get(host).or(ports.first()).copied().unwrap_or(DEFAULT_PORT)
    }

    /// The driver can't take a host out of its settings, so all the other settings are copied.
    fn config(&self, address: Address) -> Config {
        let url = &self.url;
        let mut config = Config::new();
        match url.get_hosts().get(address.host) {
            Some(Host::Tcp(name)) => config.host(name),
            Some(Host::Unix(folder)) => config.host_path(folder),
            None => &mut config,
        };
        if let Some(ip) = address.ip {
            config.hostaddr(ip);
        }
        if let Some(user) = url.get_user() {
            config.user(user);
        }
        if let Some(password) = url.get_password() {
            config.password(password);
        }
        if let Some(database) = url.get_dbname() {
            config.dbname(database);
        }
        if let Some(options) = url.get_options() {
            config.options(options);
        }
        if let Some(retries) = url.get_keepalives_retries() {
            config.keepalives_retries(retries);
        }
        config
            .port(self.port(address.host))
            .ssl_mode(self.ssl_mode)
            .ssl_negotiation(url.get_ssl_negotiation())
            .channel_binding(url.get_channel_binding())
            .application_name("bailiff")
            // A server that has vanished is noticed even during a bulk statement.
            .keepalives(url.get_keepalives())
            .keepalives_idle(Duration::from_secs(5))
            .keepalives_interval(Duration::from_secs(2))
            .tcp_user_timeout(Duration::from_secs(10));
        config
    }
}

pub fn timed_out() -> StoreError {
    StoreError::Engine("PostgreSQL did not answer in time".into())
}

pub fn closed() -> StoreError {
    StoreError::Engine("the connection to PostgreSQL was closed".into())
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
