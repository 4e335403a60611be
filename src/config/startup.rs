//! Reads the part of the config whose change takes a restart.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Problem;
use super::authority::AuthorityStartup;
use super::fields::{OptionalField, known_keys};
use super::follow::Follow;
use super::listeners::{CheckListener, Listener, ProxyConfig};
use super::scalars::{duration, number, positive_duration};
use super::top_level::TopLevelFields;

known_keys! { struct TimeoutFields { head, idle, connect, response, stream_idle, upstream_age, body } }
known_keys! { struct LimitFields { connections, streams, buffered_mib, min_body_rate, interceptions, warrant_mib } }
known_keys! { struct ShutdownFields { delay, drain } }

#[derive(Clone, Debug, PartialEq)]
pub struct Startup {
    pub proxy: Option<ProxyConfig>,
    pub checks: Vec<CheckListener>,
    pub ops: Option<Listener>,
    pub authority: Option<AuthorityStartup>,
    pub follow: Option<Follow>,
    pub state_dir: PathBuf,
    /// `None` means one worker for each available CPU.
    pub workers: Option<usize>,
    pub timeouts: Timeouts,
    pub limits: Limits,
    pub shutdown: Shutdown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeouts {
    /// How long a client may take for a TLS handshake, and for a request head.
    pub head: Duration,
    /// How long a client connection may stay open with no request on it.
    pub idle: Duration,
    pub connect: Duration,
    /// How long a request may be inactive before the upstream's response head arrives.
    pub response: Duration,
    /// How long both directions may be inactive after the response head.
    pub stream_idle: Duration,
    /// How long a connection to the upstream is given new requests.
    pub upstream_age: Duration,
    pub min_body_rate: MinBodyRate,
}

/// A request's body must average this rate, in each period that the gate spends waiting for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MinBodyRate {
    pub bytes_per_second: u32,
    pub period: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub connections: usize,
    pub streams: usize,
    pub buffered_bytes: usize,
    pub interceptions: usize,
    pub warrant_file_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shutdown {
    pub delay: Duration,
    pub drain: Duration,
}

impl Startup {
    /// The top-level keys whose values differ, and whose change therefore waits for a restart.
    // A new field does not compile until it is both named and compared here.
    #[deny(unused_variables)]
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let Self {
            proxy,
            checks,
            ops,
            authority,
            follow,
            state_dir,
            workers,
            timeouts,
            limits,
            shutdown,
        } = self;
        [
            ("proxy", *proxy != other.proxy),
            ("checks", *checks != other.checks),
            ("ops", *ops != other.ops),
            ("authority", *authority != other.authority),
            ("follow", *follow != other.follow),
            ("state_dir", *state_dir != other.state_dir),
            ("workers", *workers != other.workers),
            ("timeouts", *timeouts != other.timeouts),
            ("limits", *limits != other.limits),
            ("shutdown", *shutdown != other.shutdown),
        ]
        .into_iter()
        .filter_map(|(key, differs)| differs.then_some(key))
        .collect()
    }

    pub fn has_gate(&self) -> bool {
        self.proxy.is_some() || !self.checks.is_empty()
    }

    /// Whether there is an authority, in this process or another.
    pub fn has_authority(&self) -> bool {
        self.authority.is_some() || self.follow.is_some()
    }

    #[deny(unused_variables)]
    pub fn listeners(&self) -> impl Iterator<Item = &Listener> {
        // Every field is named, so that a new listener can't be left out.
        let Self {
            proxy,
            checks,
            authority,
            ops,
            follow: _,
            state_dir: _,
            workers: _,
            timeouts: _,
            limits: _,
            shutdown: _,
        } = self;
        let proxy = proxy.iter().map(|proxy| &proxy.listener);
        let checks = checks.iter().map(|check| &check.listener);
        let authority = authority.iter().map(|authority| &authority.listener);
        proxy.chain(checks).chain(authority).chain(ops)
    }

    pub(super) fn read(top: &TopLevelFields<'_>, folder: &Path) -> Result<Self, Problem> {
        let timeouts: TimeoutFields = top.timeouts.section()?;
        let limits: LimitFields = top.limits.section()?;
        let shutdown: ShutdownFields = top.shutdown.section()?;
        let startup = Self {
            proxy: top.proxy.read(|field| ProxyConfig::read(field, folder))?,
            checks: top.checks.list(|field| CheckListener::read(field, folder))?,
            ops: top.ops.read(|field| Listener::read_ops(field, folder))?,
            authority: top.authority.read(|field| AuthorityStartup::read(field, folder))?,
            follow: top.follow.read(|field| Follow::read(field, folder))?,
            state_dir: top.state_dir.path(folder)?.unwrap_or(folder.join("state")),
            workers: top.workers.parse(number(1..=1024))?.map(|workers| workers as usize),
            timeouts: Timeouts::read(&timeouts, &limits)?,
            limits: Limits::read(&limits)?,
            shutdown: Shutdown::read(&shutdown)?,
        };
        if startup.authority.is_some()
            && let Some(follow) = top.follow.get()
        {
            return Err(
                follow.error("a gate in the same process as an authority follows it already")
            );
        }
        if !startup.has_gate() && startup.authority.is_none() {
            return Err(Problem::new(
                "there is nothing to listen on: add `proxy`, `checks` or `authority`",
            ));
        }
        startup.check_addresses_differ()?;
        Ok(startup)
    }

    fn check_addresses_differ(&self) -> Result<(), Problem> {
        let mut taken = foldhash::HashSet::default();
        for Listener { address, .. } in self.listeners() {
            // With port 0, the system picks a different free port for each listener.
            if address.port() != 0 && !taken.insert(address) {
                return Err(Problem::new(format!("two listeners have the address {address}")));
            }
        }
        Ok(())
    }
}

impl Timeouts {
    fn read(fields: &TimeoutFields<'_>, limits: &LimitFields<'_>) -> Result<Self, Problem> {
        let timeout = |field: OptionalField<'_>, default_seconds| {
            Ok(field.parse(positive_duration)?.unwrap_or(Duration::from_secs(default_seconds)))
        };
        let response = timeout(fields.response, 60)?;
        // A pause that `response` allows must not be too slow for the minimum rate.
        let default_period = response.max(Duration::from_secs(60));
        Ok(Self {
            head: timeout(fields.head, 10)?,
            idle: timeout(fields.idle, 90)?,
            connect: timeout(fields.connect, 5)?,
            response,
            stream_idle: timeout(fields.stream_idle, 300)?,
            upstream_age: timeout(fields.upstream_age, 30)?,
            min_body_rate: MinBodyRate {
                bytes_per_second: limits.min_body_rate.parse(number(0..=u32::MAX))?.unwrap_or(100),
                period: fields.body.parse(positive_duration)?.unwrap_or(default_period),
            },
        })
    }
}

impl Limits {
    fn read(fields: &LimitFields<'_>) -> Result<Self, Problem> {
        let limit = |field: OptionalField<'_>, default| {
            Ok(field.parse(number(1..=u32::MAX))?.unwrap_or(default))
        };
        Ok(Self {
            connections: limit(fields.connections, 20_000)? as usize,
            streams: limit(fields.streams, 8192)? as usize,
            buffered_bytes: (limit(fields.buffered_mib, 128)? as usize).saturating_mul(1 << 20),
            interceptions: limit(fields.interceptions, 1_000_000)? as usize,
            warrant_file_bytes: u64::from(limit(fields.warrant_mib, 64)?) << 20,
        })
    }
}

impl Shutdown {
    fn read(fields: &ShutdownFields<'_>) -> Result<Self, Problem> {
        Ok(Self {
            delay: fields.delay.parse(duration)?.unwrap_or(Duration::from_secs(3)),
            drain: fields.drain.parse(duration)?.unwrap_or(Duration::from_secs(20)),
        })
    }
}
