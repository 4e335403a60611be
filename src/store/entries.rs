//! Stores named values: policies, roles, users, keys, warrants and the like.

use super::engine::params;
use super::tx::CachedEntry;
use super::{Namespace, StoreError, Tx};
use crate::policy::time::Time;

/// Selects the names that start with `$2`. It relies on no name holding U+10FFFF, the last
/// character.
const PREFIXED: &str = "shelf = $1 AND name >= $2 AND name < $2 || '\u{10ffff}'";
const LIVE: &str = "(expires_at IS NULL OR expires_at > $3)";

impl Tx<'_> {
    /// Returns the value of an entry, unless it has expired by `now`.
    pub fn entry(
        &mut self,
        namespace: Namespace,
        name: &str,
        now: Time,
    ) -> Result<Option<String>, StoreError> {
        let key = (namespace, name.to_owned());
        let found = match self.cache.entries.get(&key) {
            Some(cached) => cached.clone(),
            None => {
                let sql = "SELECT value, expires_at FROM entries WHERE shelf = $1 AND name = $2";
                let found = self.row(sql, params![namespace.name(), name], |row| {
                    Ok(CachedEntry { value: row.text()?.into(), expires_at: row.optional_time()? })
                })?;
                self.cache.entries.insert(key, found.clone());
                found
            }
        };
        let live = found.filter(|entry| entry.expires_at.is_none_or(|at| at > now));
        Ok(live.map(|entry| entry.value))
    }

    /// Returns the name and the value of each live entry whose name starts with `prefix`, in order.
    pub fn entries(
        &mut self,
        namespace: Namespace,
        prefix: &str,
        now: Time,
    ) -> Result<Vec<(String, String)>, StoreError> {
        let sql =
            format!("SELECT name, value FROM entries WHERE {PREFIXED} AND {LIVE} ORDER BY name");
        self.rows(&sql, params![namespace.name(), prefix, now], |row| {
            Ok((row.text()?.into(), row.text()?.into()))
        })
    }

    /// Creates or replaces an entry. It is deleted when it expires, or with the lease that it was
    /// created with.
    pub fn put_entry(
        &mut self,
        namespace: Namespace,
        name: &str,
        value: &str,
        expires_at: Option<Time>,
        lease: Option<&str>,
    ) -> Result<(), StoreError> {
        self.forget_entries(namespace);
        self.execute(
            "INSERT INTO entries (shelf, name, value, expires_at, lease) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (shelf, name) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at",
            params![namespace.name(), name, value, expires_at, lease],
        )
    }

    /// Returns whether the entry existed.
    pub fn delete_entry(&mut self, namespace: Namespace, name: &str) -> Result<bool, StoreError> {
        self.forget_entries(namespace);
        let sql = "DELETE FROM entries WHERE shelf = $1 AND name = $2 RETURNING name";
        Ok(self.writing()?.row(sql, params![namespace.name(), name], |_| Ok(()))?.is_some())
    }

    pub fn delete_entries(&mut self, namespace: Namespace, prefix: &str) -> Result<(), StoreError> {
        self.forget_entries(namespace);
        self.execute(
            &format!("DELETE FROM entries WHERE {PREFIXED}"),
            params![namespace.name(), prefix],
        )
    }

    /// Clears what the cache knows of a namespace that is about to change.
    fn forget_entries(&mut self, namespace: Namespace) {
        self.cache.entries.retain(|(cached, _), _| *cached != namespace);
        if namespace == Namespace::Endings {
            self.cache.backlog = None;
        }
    }
}
