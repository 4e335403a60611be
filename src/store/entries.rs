//! Named values: policies, roles, users, keys, warrants and the like.

use super::engine::with;
use super::{Namespace, StoreError, Tx};
use crate::policy::time::Time;

/// The names that start with `$2`: no name holds the last character there is.
const PREFIXED: &str = "shelf = $1 AND name >= $2 AND name < $2 || '\u{10ffff}'";
const LIVE: &str = "(expires_at IS NULL OR expires_at > $3)";

impl Tx<'_> {
    pub fn entry(
        &mut self,
        namespace: Namespace,
        name: &str,
        now: Time,
    ) -> Result<Option<String>, StoreError> {
        let key = (namespace, name.to_owned());
        let found = match self.seen.entries.get(&key) {
            Some(seen) => seen.clone(),
            None => {
                let sql = "SELECT value, expires_at FROM entries WHERE shelf = $1 AND name = $2";
                let found = self.row(sql, with![namespace.name(), name], |row| {
                    Ok((row.text()?.to_owned(), row.optional_time()?))
                })?;
                self.seen.entries.insert(key, found.clone());
                found
            }
        };
        Ok(found.filter(|(_, expires)| expires.is_none_or(|at| at > now)).map(|(value, _)| value))
    }

    /// The names that start with `prefix`, in order, and their values.
    pub fn entries(
        &mut self,
        namespace: Namespace,
        prefix: &str,
        now: Time,
    ) -> Result<Vec<(String, String)>, StoreError> {
        let sql =
            format!("SELECT name, value FROM entries WHERE {PREFIXED} AND {LIVE} ORDER BY name");
        self.rows(&sql, with![namespace.name(), prefix, now], |row| {
            Ok((row.text()?.into(), row.text()?.into()))
        })
    }

    /// The entry goes when it expires, or with the lease that it belongs to.
    pub fn put_entry(
        &mut self,
        namespace: Namespace,
        name: &str,
        value: &str,
        expires_at: Option<Time>,
        lease: Option<&str>,
    ) -> Result<(), StoreError> {
        self.seen.entries.clear();
        self.execute(
            "INSERT INTO entries (shelf, name, value, expires_at, lease) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (shelf, name) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at",
            with![namespace.name(), name, value, expires_at, lease],
        )
    }

    /// Whether there was one.
    pub fn delete_entry(&mut self, namespace: Namespace, name: &str) -> Result<bool, StoreError> {
        self.seen.entries.clear();
        let sql = "DELETE FROM entries WHERE shelf = $1 AND name = $2 RETURNING name";
        Ok(self.writing()?.row(sql, with![namespace.name(), name], |_| Ok(()))?.is_some())
    }

    pub fn delete_entries(&mut self, namespace: Namespace, prefix: &str) -> Result<(), StoreError> {
        self.seen.entries.clear();
        self.execute(
            &format!("DELETE FROM entries WHERE {PREFIXED}"),
            with![namespace.name(), prefix],
        )
    }

    /// Returns the names of the warrants among them.
    pub fn prune_entries(&mut self, now: Time) -> Result<Vec<String>, StoreError> {
        self.seen.entries.clear();
        let sql = "DELETE FROM entries WHERE expires_at <= $1 RETURNING shelf, name";
        let gone = self.bulk(sql, with![now], |row| {
            Ok((row.text()? == Namespace::Warrants.name()).then_some(row.text()?.to_owned()))
        });
        Ok(gone?.into_iter().flatten().collect())
    }
}
