//! Stores leases. Service tokens, login sessions and leased JWTs are all rows of one table.

use std::borrow::Cow;

use super::engine::{Value, params};
use super::tx::Row;
use super::{Backlog, Namespace, StoreError, Tx};
use crate::policy::time::Time;

const COLUMNS: &str = "handle, path, kind, parent, accessor, subject, origin, issued_at, expires_at, signed_until, data";
/// The sessions of the subject `$1` at the path `$2`, from the newest to the oldest.
const SESSIONS_OF: &str =
    "FROM leases WHERE kind = 'session' AND subject = $1 AND path = $2 ORDER BY issued_at DESC";

#[derive(Clone, Debug)]
pub struct LeaseRow {
    /// The primary key. A token's handle is the token's keyed hash.
    pub handle: String,
    /// The API path that created the lease.
    pub path: String,
    pub kind: LeaseKind,
    /// The handle of the token that the lease ends with.
    pub parent: Option<String>,
    /// A token's accessor, encrypted. The authority decrypts it when it loads the token.
    pub sealed_accessor: Option<String>,
    /// Who logged in, if the lease comes from a login.
    pub subject: Option<String>,
    /// Where the subject logged in.
    pub origin: Option<String>,
    pub issued_at: Time,
    pub expires_at: Option<Time>,
    /// The last expiry of any JWT that was signed under the lease.
    pub signed_until: Option<Time>,
    /// JSON, whose shape depends on `kind`.
    pub data: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseKind {
    Token,
    Session,
    Secret,
}

pub struct EndedLease {
    pub handle: String,
    pub path: String,
    pub kind: LeaseKind,
    pub signed_until: Option<Time>,
}

/// Selects leases. The filters from `FromLogins` on may read the whole table, so only a reader may
/// use them.
#[derive(Clone, Copy)]
pub enum LeaseFilter<'a> {
    /// The lease with this handle.
    Handle(&'a str),
    /// The leases with the handles in this JSON list.
    Handles(&'a str),
    /// The token with this encrypted accessor.
    Accessor(&'a str),
    /// The leases that this path created.
    At(&'a str),
    /// The leases that the paths below this one created.
    Below(&'a str),
    /// The leases whose parent has this handle.
    ChildrenOf(&'a str),
    /// The tokens whose parent has this handle.
    ChildTokensOf(&'a str),
    /// The leases whose parent has one of the handles in this JSON list.
    ChildrenOfAny(&'a str),
    /// The leases from the logins of a subject at this origin.
    SubjectAtOrigin {
        subject: &'a str,
        origin: &'a str,
    },
    /// The sessions of a subject that this path created, up to this time.
    Sessions {
        subject: &'a str,
        path: &'a str,
        until: Time,
    },
    /// The leases from all logins at this origin.
    Origin(&'a str),
    /// The leases that have expired by this time.
    DueBy(Time),
    FromLogins,
    NeverExpiring,
    /// Tokens with no parent.
    Orphans,
    /// The leases of this subject, and every token that has no subject. Such a token has a name in
    /// its data, which the caller must compare with the subject.
    HeldBy(&'a str),
    /// The leases that match a search text, and are of this kind if a kind is given. The text must
    /// be in lower case. It can be a part of the path or of the subject, the start of a token's
    /// name, the whole id, or the whole handle.
    Mentioning(&'a str, Option<LeaseKind>),
}

impl LeaseRow {
    pub fn id(&self) -> String {
        format!("{}/{}", self.path, self.handle)
    }
}

impl LeaseKind {
    pub const ALL: [Self; 3] = [Self::Token, Self::Session, Self::Secret];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Token => "token",
            Self::Session => "session",
            Self::Secret => "secret",
        }
    }

    fn read(row: &mut Row<'_>) -> Result<Self, StoreError> {
        let name = row.text()?;
        Self::ALL
            .into_iter()
            .find(|kind| kind.name() == name)
            .ok_or(StoreError::Damaged("a lease is of an unknown kind"))
    }
}

impl<'a> LeaseFilter<'a> {
    /// Returns an SQL condition and its parameters.
    fn condition(self, tx: &Tx<'_>) -> (Cow<'static, str>, Vec<Value<'a>>) {
        let (condition, parameters) = match self {
            Self::Handles(list) => {
                return (format!("handle {}", tx.among_listed()).into(), vec![list.into()]);
            }
            Self::ChildrenOfAny(list) => {
                return (format!("parent {}", tx.among_listed()).into(), vec![list.into()]);
            }
            Self::Handle(handle) => ("handle = $1", vec![handle.into()]),
            Self::Accessor(accessor) => ("accessor = $1", vec![accessor.into()]),
            Self::At(path) => ("path = $1", vec![path.into()]),
            // `0` is the character after `/`, so this range holds every path below `$1`.
            Self::Below(path) => ("path >= $1 || '/' AND path < $1 || '0'", vec![path.into()]),
            Self::ChildrenOf(handle) => ("parent = $1", vec![handle.into()]),
            Self::ChildTokensOf(handle) => ("parent = $1 AND kind = 'token'", vec![handle.into()]),
            Self::SubjectAtOrigin { subject, origin } => {
                ("subject = $1 AND origin = $2", vec![subject.into(), origin.into()])
            }
            Self::Sessions { subject, path, until } => (
                "kind = 'session' AND subject = $1 AND path = $2 AND issued_at <= $3",
                vec![subject.into(), path.into(), until.into()],
            ),
            Self::Origin(origin) => ("origin = $1", vec![origin.into()]),
            Self::FromLogins => ("subject IS NOT NULL", vec![]),
            Self::NeverExpiring => ("expires_at IS NULL", vec![]),
            Self::DueBy(now) => ("expires_at <= $1", vec![now.into()]),
            Self::Orphans => ("kind = 'token' AND parent IS NULL", vec![]),
            Self::HeldBy(subject) => {
                ("(subject = $1 OR (subject IS NULL AND kind = 'token'))", vec![subject.into()])
            }
            // `REPLACE` is the one search for plain text that both engines spell alike.
            Self::Mentioning(text, kind) => (
                r#"kind = COALESCE($2, kind) AND ($1 = ''
                   OR REPLACE(LOWER(subject), $1, '') <> LOWER(subject)
                   OR REPLACE(LOWER(path), $1, '') <> LOWER(path)
                   OR $1 IN (LOWER(handle), LOWER(path || '/' || handle))
                   OR (kind = 'token' AND LOWER(data) <> REPLACE(REPLACE(LOWER(data),
                       '"display_name":"' || $1, ''), '"display_name":"token-' || $1, '')))"#,
                vec![text.into(), kind.map(LeaseKind::name).into()],
            ),
        };
        (condition.into(), parameters)
    }

    /// Returns the end of a query for any `limit` of the selected leases, and its parameters.
    fn limited(self, tx: &Tx<'_>, limit: usize) -> (String, Vec<Value<'a>>) {
        let (condition, mut parameters) = self.condition(tx);
        parameters.push(limit.into());
        (format!("FROM leases WHERE {condition} LIMIT ${}", parameters.len()), parameters)
    }
}

impl Tx<'_> {
    pub fn add_lease(&mut self, lease: &LeaseRow) -> Result<(), StoreError> {
        if let Some(Backlog { next_expiry, .. }) = &mut self.cache.backlog
            && let Some(expires_at) = lease.expires_at
        {
            *next_expiry = Some(next_expiry.map_or(expires_at, |next| next.min(expires_at)));
        }
        self.execute(
            &format!("INSERT INTO leases ({COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)"),
            params![
                &lease.handle,
                &lease.path,
                lease.kind.name(),
                lease.parent.as_deref(),
                lease.sealed_accessor.as_deref(),
                lease.subject.as_deref(),
                lease.origin.as_deref(),
                lease.issued_at,
                lease.expires_at,
                lease.signed_until,
                &lease.data,
            ],
        )
    }

    /// Saves the lease's `expires_at`, `signed_until` and `data`.
    pub fn update_lease(&mut self, lease: &LeaseRow) -> Result<(), StoreError> {
        self.cache.backlog = None;
        let sql =
            "UPDATE leases SET expires_at = $2, signed_until = $3, data = $4 WHERE handle = $1";
        self.execute(sql, params![&lease.handle, lease.expires_at, lease.signed_until, &lease.data])
    }

    /// Returns any one of the selected leases.
    pub fn lease(&mut self, which: LeaseFilter<'_>) -> Result<Option<LeaseRow>, StoreError> {
        let (condition, parameters) = which.condition(self);
        self.row(
            &format!("SELECT {COLUMNS} FROM leases WHERE {condition} LIMIT 1"),
            &parameters,
            read_lease,
        )
    }

    /// Returns any `limit` of the selected leases. This reads no more rows than it returns.
    pub fn some_leases(
        &mut self,
        which: LeaseFilter<'_>,
        limit: usize,
    ) -> Result<Vec<LeaseRow>, StoreError> {
        let (selection, parameters) = which.limited(self, limit);
        self.rows(&format!("SELECT {COLUMNS} {selection}"), &parameters, read_lease)
    }

    /// Returns a page of the selected leases, in the order of their handles. Sorting may read all
    /// of the selected leases, so this is for readers.
    pub fn leases(
        &mut self,
        which: LeaseFilter<'_>,
        after: &str,
        limit: i64,
    ) -> Result<Vec<LeaseRow>, StoreError> {
        let (condition, mut parameters) = which.condition(self);
        let next = parameters.len() + 1;
        parameters.extend_from_slice(params![after, limit]);
        let page = format!("handle > ${next} ORDER BY handle LIMIT ${}", next + 1);
        self.rows(
            &format!("SELECT {COLUMNS} FROM leases WHERE {condition} AND {page}"),
            &parameters,
            read_lease,
        )
    }

    pub fn count_leases(&mut self, which: LeaseFilter<'_>) -> Result<i64, StoreError> {
        let (condition, parameters) = which.condition(self);
        let sql = format!("SELECT COUNT(*) FROM leases WHERE {condition}");
        Ok(self.row(&sql, &parameters, |row| row.number())?.unwrap_or(0))
    }

    /// Whether a subject has more than `count` sessions at `path`.
    pub fn has_more_sessions(
        &mut self,
        subject: &str,
        path: &str,
        count: i64,
    ) -> Result<bool, StoreError> {
        let sql = format!("SELECT issued_at {SESSIONS_OF} LIMIT 1 OFFSET $3");
        Ok(self.row(&sql, params![subject, path, count], |_| Ok(()))?.is_some())
    }

    /// Returns the handles of up to `limit` of a subject's sessions at `path`, after the newest
    /// `keep`.
    pub fn surplus_sessions_of(
        &mut self,
        subject: &str,
        path: &str,
        keep: i64,
        limit: usize,
    ) -> Result<Vec<String>, StoreError> {
        let sql = format!("SELECT handle {SESSIONS_OF} LIMIT $4 OFFSET $3");
        self.rows(&sql, params![subject, path, keep, limit], |row| Ok(row.text()?.into()))
    }

    /// Returns the handles of the leases that `path` created, and the paths below it that have
    /// leases.
    pub fn lease_names(&mut self, path: &str) -> Result<(Vec<String>, Vec<String>), StoreError> {
        let text = |row: &mut Row<'_>| Ok(row.text()?.to_owned());
        let below = "SELECT DISTINCT path FROM leases WHERE $1 = '' OR (path >= $1 || '/' AND path < $1 || '0')";
        Ok((
            self.rows("SELECT handle FROM leases WHERE path = $1", params![path], text)?,
            self.rows(below, params![path], text)?,
        ))
    }

    pub fn accessors(&mut self) -> Result<Vec<String>, StoreError> {
        let sql = "SELECT accessor FROM leases WHERE accessor IS NOT NULL";
        self.rows(sql, &[], |row| Ok(row.text()?.into()))
    }

    pub fn backlog(&mut self) -> Result<Backlog, StoreError> {
        if let Some(backlog) = self.cache.backlog {
            return Ok(backlog);
        }
        let sql = "SELECT (SELECT MIN(expires_at) FROM leases WHERE expires_at IS NOT NULL),
                          (SELECT MIN(name) FROM entries WHERE shelf = $1)";
        let backlog = self.row(sql, params![Namespace::Endings.name()], |row| {
            let next_expiry = row.optional_time()?;
            Ok(Backlog { next_expiry, has_endings: row.optional_text()?.is_some() })
        })?;
        self.cache.backlog = backlog;
        backlog.ok_or(StoreError::Damaged("a query gave no row"))
    }

    /// Returns the last expiry of any leased JWT.
    pub fn secrets_signed_until(&mut self) -> Result<Option<Time>, StoreError> {
        let sql = "SELECT MAX(signed_until) FROM leases WHERE kind = 'secret'";
        Ok(self.row(sql, &[], |row| row.optional_time())?.flatten())
    }

    /// Takes the parent from a lease.
    pub fn orphan(&mut self, handle: &str) -> Result<(), StoreError> {
        self.execute("UPDATE leases SET parent = NULL WHERE handle = $1", params![handle])
    }

    /// Deletes any `limit` of the selected leases. The caller must delete their children.
    pub fn delete_leases(
        &mut self,
        which: LeaseFilter<'_>,
        limit: usize,
    ) -> Result<Vec<EndedLease>, StoreError> {
        let (selection, parameters) = which.limited(self, limit);
        let place = self.place();
        let sql = format!(
            "DELETE FROM leases WHERE {place} {} RETURNING handle, path, kind, signed_until",
            self.among(&format!("SELECT {place} {selection}"))
        );
        self.cache.backlog = None;
        // Deleting a lease also deletes the entries that belong to it.
        self.cache.entries.clear();
        self.writing()?.rows(&sql, &parameters, |row| {
            Ok(EndedLease {
                handle: row.text()?.into(),
                path: row.text()?.into(),
                kind: LeaseKind::read(row)?,
                signed_until: row.optional_time()?,
            })
        })
    }
}

/// Reads the columns in the order of `COLUMNS`.
fn read_lease(row: &mut Row<'_>) -> Result<LeaseRow, StoreError> {
    Ok(LeaseRow {
        handle: row.text()?.into(),
        path: row.text()?.into(),
        kind: LeaseKind::read(row)?,
        parent: row.optional_text()?.map(String::from),
        sealed_accessor: row.optional_text()?.map(String::from),
        subject: row.optional_text()?.map(String::from),
        origin: row.optional_text()?.map(String::from),
        issued_at: row.time()?,
        expires_at: row.optional_time()?,
        signed_until: row.optional_time()?,
        data: row.text()?.into(),
    })
}
