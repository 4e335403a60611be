//! Stores the authority's list of revocations.

use std::collections::BTreeMap;

use super::engine::params;
use super::interceptions::id_and_expiry;
use super::{StoreError, Tx};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;

impl Tx<'_> {
    /// Adds the entries in one statement. Returns those that are new, or that extend an expiry.
    pub fn add_revocations(
        &mut self,
        entries: &[(RevocationId, Time)],
    ) -> Result<Vec<(RevocationId, Time)>, StoreError> {
        // PostgreSQL refuses a statement that changes a row twice, so each id is listed once.
        let mut latest = BTreeMap::new();
        for (id, expires) in entries {
            let listed = latest.entry(id.to_string()).or_insert(i64::MIN);
            *listed = expires.micros().max(*listed);
        }
        let rows = if self.engine.is_postgres() {
            "SELECT key, value::bigint FROM json_each_text($1::json)"
        } else {
            // Without a `WHERE`, SQLite would read `ON CONFLICT` as the start of a join condition.
            "SELECT key, value FROM json_each($1) WHERE true"
        };
        let sql = format!(
            "INSERT INTO revocations (id, expires_at) {rows}
             ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at
                 WHERE excluded.expires_at > revocations.expires_at
             RETURNING id, expires_at"
        );
        self.writing()?.rows(&sql, params![&serde_json::json!(latest).to_string()], id_and_expiry)
    }

    pub fn is_revoked(&mut self, id: RevocationId) -> Result<bool, StoreError> {
        let sql = "SELECT id FROM revocations WHERE id = $1";
        Ok(self.row(sql, params![&id.to_string()], |_| Ok(()))?.is_some())
    }

    /// Returns a page of ids and their expiries, in the order of the ids.
    pub fn revocations(
        &mut self,
        after: Option<RevocationId>,
        limit: i64,
    ) -> Result<Vec<(RevocationId, Time)>, StoreError> {
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        let sql = "SELECT id, expires_at FROM revocations WHERE id > $1 ORDER BY id LIMIT $2";
        self.rows(sql, params![&after, limit], id_and_expiry)
    }
}
