//! Stores the tokens that this gate has intercepted, and whether the authority has been told.

use super::engine::params;
use super::tx::Row;
use super::{StoreError, Tx};
use crate::policy::revocation::{Interception, RevocationId};
use crate::policy::time::Time;

impl Tx<'_> {
    /// Returns every intercepted token and its expiry.
    pub fn intercepted(&mut self) -> Result<Vec<(RevocationId, Time)>, StoreError> {
        self.rows("SELECT revocation_id, expires_at FROM interceptions", &[], id_and_expiry)
    }

    /// Returns the warrant that intercepted a token, and when.
    pub fn interception(&mut self, id: RevocationId) -> Result<Option<(String, Time)>, StoreError> {
        let sql = "SELECT warrant, revoked_at FROM interceptions WHERE revocation_id = $1";
        self.row(sql, params![&id.to_string()], |row| Ok((row.text()?.into(), row.time()?)))
    }

    /// Returns the oldest interceptions that the authority has not acknowledged.
    pub fn unreported(&mut self, limit: i64) -> Result<Vec<Interception>, StoreError> {
        let sql = "SELECT revocation_id, expires_at, issuer, token_id, subject, tenant, warrant, revoked_at
                   FROM interceptions WHERE reported = 0 ORDER BY revoked_at LIMIT $1";
        self.rows(sql, params![limit], |row| {
            let (id, expires_at) = id_and_expiry(row)?;
            Ok(Interception {
                id,
                expires_at,
                issuer: row.text()?.into(),
                token_id: row.optional_text()?.map(Box::from),
                subject: row.optional_text()?.map(Box::from),
                tenant: row.optional_text()?.map(Box::from),
                warrant: row.text()?.into(),
                at: row.time()?,
            })
        })
    }

    /// If the expiry was extended after the report was made, the interception stays unreported.
    pub fn mark_reported(&mut self, reported: &Interception) -> Result<(), StoreError> {
        let sql =
            "UPDATE interceptions SET reported = 1 WHERE revocation_id = $1 AND expires_at = $2";
        self.execute(sql, params![&reported.id.to_string(), reported.expires_at])
    }

    pub(super) fn add_interception(&mut self, new: &Interception) -> Result<(), StoreError> {
        self.execute(
            "INSERT INTO interceptions
                 (revocation_id, issuer, token_id, subject, tenant, warrant, revoked_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
             ON CONFLICT (revocation_id) DO UPDATE SET expires_at = excluded.expires_at, reported = 0
                 WHERE excluded.expires_at > interceptions.expires_at",
            params![
                &new.id.to_string(),
                &*new.issuer,
                new.token_id.as_deref(),
                new.subject.as_deref(),
                new.tenant.as_deref(),
                &*new.warrant,
                new.at,
                new.expires_at,
            ],
        )
    }

    pub(super) fn prune_interceptions(&mut self, horizon: Time) -> Result<(), StoreError> {
        self.execute("DELETE FROM interceptions WHERE expires_at <= $1", params![horizon])
    }
}

pub(super) fn id_and_expiry(row: &mut Row<'_>) -> Result<(RevocationId, Time), StoreError> {
    Ok((row.text()?.parse().map_err(StoreError::Damaged)?, row.time()?))
}
