//! Deletes what has expired, a limited number of rows at a time.
//!
//! A million rows may expire at the same moment, and must not hold up the writer. So each method
//! returns whether it has reached its limit. Then more rows may be due.

use super::engine::params;
use super::{Log, Namespace, StoreError, Tx};
use crate::policy::time::Time;

/// The most rows that one pruning deletes from a table.
pub(super) const PRUNED_ROWS: usize = 1000;

impl Tx<'_> {
    /// Also adds the names of the expired warrants to `warrants`.
    pub fn prune_entries(
        &mut self,
        now: Time,
        warrants: &mut Vec<String>,
    ) -> Result<bool, StoreError> {
        self.cache.entries.clear();
        let place = self.place();
        let due =
            self.among(&format!("SELECT {place} FROM entries WHERE expires_at <= $1 LIMIT $2"));
        let sql = format!("DELETE FROM entries WHERE {place} {due} RETURNING shelf, name");
        let deleted = self.writing()?.rows(&sql, params![now, PRUNED_ROWS], |row| {
            if row.text()? == Namespace::Warrants.name() {
                warrants.push(row.text()?.into());
            }
            Ok(())
        })?;
        Ok(deleted.len() == PRUNED_ROWS)
    }

    pub fn prune_revocations(&mut self, horizon: Time) -> Result<bool, StoreError> {
        let due = self.among("SELECT id FROM revocations WHERE expires_at <= $1 LIMIT $2");
        let sql = format!("DELETE FROM revocations WHERE id {due} RETURNING id");
        let deleted = self.writing()?.rows(&sql, params![horizon, PRUNED_ROWS], |_| Ok(()))?;
        Ok(deleted.len() == PRUNED_ROWS)
    }

    /// Deletes a log's entries from before `horizon`, and the oldest ones beyond `max_entries`.
    pub fn compact(
        &mut self,
        log: Log,
        horizon: Time,
        max_entries: i64,
    ) -> Result<bool, StoreError> {
        let table = log.table();
        let head = self.last_position(log)?;
        let sql = format!("SELECT position, at FROM {table} ORDER BY position LIMIT $1");
        let oldest =
            self.rows(&sql, params![PRUNED_ROWS], |row| Ok((row.number()?, row.time()?)))?;
        let is_due = |&(position, at): &(i64, Time)| {
            position < head && (at < horizon || position <= head - max_entries)
        };
        let due: Vec<_> = oldest.into_iter().take_while(is_due).collect();
        if let Some(&(last, _)) = due.last() {
            self.execute(&format!("DELETE FROM {table} WHERE position <= $1"), params![last])?;
        }
        Ok(due.len() == PRUNED_ROWS)
    }
}
