//! Leases: service tokens, login sessions and dynamic secrets, in one table.

use super::engine::{Parameter, with};
use super::tx::Row;
use super::{StoreError, Tx};
use crate::policy::time::Time;

const COLUMNS: &str = "handle, path, kind, parent, accessor, subject, origin, issued_at, expires_at, signed_until, data";

#[derive(Clone, Debug)]
pub struct LeaseRow {
    /// Unique. For a token, its keyed hash.
    pub handle: String,
    /// The path that made it.
    pub path: String,
    pub kind: LeaseKind,
    /// The handle of the token that it ends with.
    pub parent: Option<String>,
    /// Encrypted. `TxContext::read_token` gives the token with its `data.accessor` in the clear.
    pub sealed_accessor: Option<String>,
    /// Who logged in, if it comes from a login.
    pub subject: Option<String>,
    /// Where they did.
    pub origin: Option<String>,
    pub issued_at: Time,
    pub expires_at: Option<Time>,
    /// The last expiry of any JWT that was signed under it.
    pub signed_until: Option<Time>,
    /// JSON, whose shape goes by the kind.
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

/// A choice of leases.
#[derive(Clone, Copy)]
pub enum LeaseFilter<'a> {
    One(&'a str),
    /// As it is stored.
    Accessor(&'a str),
    /// Made by this path or one below it.
    Under(&'a str),
    ChildrenOf(&'a str),
    Of {
        subject: &'a str,
        origin: &'a str,
    },
    /// The sessions of a subject that this path made.
    At {
        subject: &'a str,
        path: &'a str,
    },
    /// From logins at this origin.
    From(&'a str),
    FromLogins,
    NeverExpiring,
    DueBy(Time),
    /// Tokens with no parent.
    Orphans,
    /// A subject's, and the tokens that go by a name of their own, which may be the same.
    HeldBy(&'a str),
    /// With this text, which is in lower case, in the path or the subject, at the start of a token's
    /// name, or as the id or the handle; and of this kind, if one is given.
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
    fn condition(self) -> (&'static str, Vec<Parameter<'a>>) {
        match self {
            Self::One(handle) => ("handle = $1", vec![handle.into()]),
            Self::Accessor(accessor) => ("accessor = $1", vec![accessor.into()]),
            // `0` follows `/`, so the range is everything below.
            Self::Under(path) => {
                ("(path = $1 OR (path >= $1 || '/' AND path < $1 || '0'))", vec![path.into()])
            }
            Self::ChildrenOf(handle) => ("parent = $1", vec![handle.into()]),
            Self::Of { subject, origin } => {
                ("subject = $1 AND origin = $2", vec![subject.into(), origin.into()])
            }
            Self::At { subject, path } => {
                ("subject = $1 AND path || '' = $2", vec![subject.into(), path.into()])
            }
            Self::From(origin) => ("origin = $1", vec![origin.into()]),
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
        }
    }
}

impl Tx<'_> {
    pub fn add_lease(&mut self, lease: &LeaseRow) -> Result<(), StoreError> {
        if let Some(next) = &mut self.seen.next_expiry {
            *next = next.iter().copied().chain(lease.expires_at).min();
        }
        self.execute(
            &format!("INSERT INTO leases ({COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)"),
            with![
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

    /// Saves its times and data.
    pub fn update_lease(&mut self, lease: &LeaseRow) -> Result<(), StoreError> {
        self.seen.next_expiry = None;
        let sql =
            "UPDATE leases SET expires_at = $2, signed_until = $3, data = $4 WHERE handle = $1";
        self.execute(sql, with![&lease.handle, lease.expires_at, lease.signed_until, &lease.data])
    }

    /// Any one of them.
    pub fn lease(&mut self, which: LeaseFilter<'_>) -> Result<Option<LeaseRow>, StoreError> {
        let (condition, parameters) = which.condition();
        self.row(
            &format!("SELECT {COLUMNS} FROM leases WHERE {condition} LIMIT 1"),
            &parameters,
            read,
        )
    }

    /// A page of them, in the order of their handles.
    pub fn leases(
        &mut self,
        which: LeaseFilter<'_>,
        after: &str,
        limit: i64,
    ) -> Result<Vec<LeaseRow>, StoreError> {
        let (condition, mut parameters) = which.condition();
        let next = parameters.len() + 1;
        parameters.extend_from_slice(with![after, limit]);
        let page = format!("handle > ${next} ORDER BY handle LIMIT ${}", next + 1);
        self.rows(
            &format!("SELECT {COLUMNS} FROM leases WHERE {condition} AND {page}"),
            &parameters,
            read,
        )
    }

    pub fn count_leases(&mut self, which: LeaseFilter<'_>) -> Result<i64, StoreError> {
        let (condition, parameters) = which.condition();
        let sql = format!("SELECT COUNT(*) FROM leases WHERE {condition}");
        Ok(self.row(&sql, &parameters, |row| row.number())?.unwrap_or(0))
    }

    /// The handles of the leases that `path` made, and the paths below it that made any.
    pub fn lease_names(&mut self, path: &str) -> Result<(Vec<String>, Vec<String>), StoreError> {
        let text = |row: &mut Row<'_>| Ok(row.text()?.to_owned());
        let below = "SELECT DISTINCT path FROM leases WHERE $1 = '' OR (path >= $1 || '/' AND path < $1 || '0')";
        Ok((
            self.rows("SELECT handle FROM leases WHERE path = $1", with![path], text)?,
            self.rows(below, with![path], text)?,
        ))
    }

    pub fn accessors(&mut self) -> Result<Vec<String>, StoreError> {
        let sql = "SELECT accessor FROM leases WHERE accessor IS NOT NULL";
        self.rows(sql, &[], |row| Ok(row.text()?.into()))
    }

    pub fn next_expiry(&mut self) -> Result<Option<Time>, StoreError> {
        let sql = "SELECT MIN(expires_at) FROM leases WHERE expires_at IS NOT NULL";
        if self.seen.next_expiry.is_none() {
            self.seen.next_expiry = self.row(sql, &[], |row| row.optional_time())?;
        }
        Ok(self.seen.next_expiry.flatten())
    }

    /// The last expiry of any leased JWT.
    pub fn secrets_signed_until(&mut self) -> Result<Option<Time>, StoreError> {
        let sql = "SELECT MAX(signed_until) FROM leases WHERE kind = 'secret'";
        Ok(self.row(sql, &[], |row| row.optional_time())?.flatten())
    }

    /// Frees the tokens that a token made. Its other leases stay with it.
    pub fn orphan_children(&mut self, handle: &str) -> Result<(), StoreError> {
        self.execute(
            "UPDATE leases SET parent = NULL WHERE parent = $1 AND kind = 'token'",
            with![handle],
        )
    }

    /// Deletes the leases and all their descendants.
    pub fn delete_leases(&mut self, which: LeaseFilter<'_>) -> Result<Vec<EndedLease>, StoreError> {
        let (condition, parameters) = which.condition();
        let (place, children, chosen) = match self.engine.is_postgres() {
            // `OFFSET` keeps this a look-up per parent. As a join, it may be planned as a pass over
            // every lease for each generation, even to revoke one token.
            true => (
                "ctid",
                ", LATERAL (SELECT ctid, handle FROM leases WHERE parent = doomed.handle OFFSET 0) child",
                "= ANY (ARRAY (SELECT place FROM doomed))",
            ),
            false => (
                "rowid",
                " JOIN leases child ON child.parent = doomed.handle",
                "IN (SELECT place FROM doomed)",
            ),
        };
        let sql = format!(
            "WITH RECURSIVE doomed (place, handle) AS (
                 SELECT {place}, handle FROM leases WHERE {condition}
                 UNION SELECT child.{place}, child.handle FROM doomed{children}
             )
             DELETE FROM leases WHERE {place} {chosen}
             RETURNING handle, path, kind, signed_until"
        );
        self.seen.next_expiry = None;
        self.seen.entries.clear();
        self.bulk(&sql, &parameters, |row| {
            let (handle, path) = (row.text()?.into(), row.text()?.into());
            Ok(EndedLease {
                handle,
                path,
                kind: LeaseKind::read(row)?,
                signed_until: row.optional_time()?,
            })
        })
    }
}

fn read(row: &mut Row<'_>) -> Result<LeaseRow, StoreError> {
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
