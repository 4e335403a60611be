//! Stores which token each token was made from. `authority/lineage/` says what the rows mean.
//!
//! # Invariants
//!
//! - A row stays while its token lives, and while any other row names it as a source or an actor.
//!   So the path from a token to its descendants is never broken by a token in between that ended.
//! - `prune_at` is when the row is next considered for deletion. It is `NULL` while the row's lease
//!   lives, and while the row is kept only for its descendants.
//! - A row lists its own keys in `lineage_names`, so that table needs no second index.
//! - Every statement finds its rows through an index, except [`Tx::unrecorded_leases`].

use std::time::Duration;

use foldhash::HashSet;
use serde::Serialize;

use super::engine::params;
use super::tx::Row;
use super::{Namespace, StoreError, Tx};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;

const COLUMNS: &str = "id, source, actor, tie, lease, entry, expires_at, spared, claims";
/// Keeps a subquery a look-up for each row. PostgreSQL could otherwise plan it as a join that reads
/// the whole index.
const PER_ROW: &str = "LIMIT 1 OFFSET 0";
/// Comparing with the empty text lets both engines skip the ended leases in the index.
const LEASES_FROM: &str = "source = $1 AND tie = 0 AND lease > ''";

/// How many due rows one pruning looks at, and how many generations of their sources it deletes.
/// What is left over waits for the next pruning, so that the writer is never held for long.
const PRUNED_ROWS: i64 = 20_000;
const PRUNED_GENERATIONS: usize = 200;
/// How often pruning looks whether a row's entry still exists.
const ENTRY_CHECK_INTERVAL: Duration = Duration::from_hours(1);

#[derive(Clone, Debug)]
pub struct LineageRow {
    /// The revocation id of the token, or of the whole session.
    pub id: RevocationId,
    pub source: Option<RevocationId>,
    /// The actor's token, if this token was delegated.
    pub actor: Option<RevocationId>,
    pub tie: Tie,
    /// The handle of the token's lease, until that lease ends.
    pub lease: Option<String>,
    /// The name of the entry that holds a secret id.
    pub entry: Option<String>,
    /// The expiry of a token that has no lease. Only the revocation list can end such a token.
    /// For a secret id, this is a time by which all of its batch tokens have expired.
    pub expires_at: Option<Time>,
    /// Whether warrants skip the token. Then nothing ends because of a warrant on the token, even
    /// after the token has ended.
    pub is_spared: bool,
    /// The claims that say whom the token is for, as JSON, if the row can be found by a name.
    pub claims: Option<String>,
}

/// How closely a token is tied to its source, from the closest tie to the loosest. The numbers are
/// stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tie {
    /// The token ends with every revocation of its source.
    Derived = 0,
    /// The token outlives a routine revocation of its source, but not a compromise.
    Orphan = 1,
    /// The source issued this for somebody else, so it ends only if an operator asks for that.
    Login = 2,
}

impl LineageRow {
    /// Returns the row of a token that has no source, no lease and no expiry.
    pub fn new(id: RevocationId) -> Self {
        Self {
            id,
            source: None,
            actor: None,
            tie: Tie::Derived,
            lease: None,
            entry: None,
            expires_at: None,
            is_spared: false,
            claims: None,
        }
    }
}

impl Tx<'_> {
    /// Adds a row, unless its id is recorded already, and files it under `names`.
    pub fn add_lineage(
        &mut self,
        row: &LineageRow,
        prune_at: Option<Time>,
        names: &[String],
    ) -> Result<(), StoreError> {
        let id = row.id.to_string();
        let source = row.source.map(|source| source.to_string());
        let actor = row.actor.map(|actor| actor.to_string());
        let sql = format!(
            "INSERT INTO lineage ({COLUMNS}, prune_at, names)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) ON CONFLICT DO NOTHING"
        );
        self.execute(
            &sql,
            params![
                &id,
                source.as_deref(),
                actor.as_deref(),
                row.tie as i64,
                row.lease.as_deref(),
                row.entry.as_deref(),
                row.expires_at,
                i64::from(row.is_spared),
                row.claims.as_deref(),
                prune_at,
                &json_list(names),
            ],
        )?;
        if names.is_empty() {
            return Ok(());
        }
        // The names come from the stored row, which may be an earlier one with the same id.
        let listed = if self.engine.is_postgres() {
            "json_array_elements_text(names::json) AS listed (value)"
        } else {
            "json_each(names) AS listed"
        };
        let sql = format!(
            "INSERT INTO lineage_names (name, token)
             SELECT listed.value, lineage.id FROM lineage, {listed} WHERE lineage.id = $1
             ON CONFLICT DO NOTHING"
        );
        self.execute(&sql, params![&id])
    }

    /// Deletes the row of a token that has ended, so that a new token can have its id.
    pub fn delete_lineage(&mut self, id: RevocationId) -> Result<(), StoreError> {
        let sql = "DELETE FROM lineage WHERE id = $1 RETURNING source, actor, id, names";
        self.delete_rows(sql, &id.to_string())?;
        Ok(())
    }

    /// Whether the live lease with this handle has a row.
    pub fn is_recorded(&mut self, lease: &str) -> Result<bool, StoreError> {
        if self.cache.recorded_leases.contains(lease) {
            return Ok(true);
        }
        let sql = "SELECT id FROM lineage WHERE lease = $1 LIMIT 1";
        let found = self.row(sql, params![lease], |_| Ok(()))?.is_some();
        if found {
            self.cache.recorded_leases.insert(lease.into());
        }
        Ok(found)
    }

    pub fn lineage(&mut self, id: RevocationId) -> Result<Option<LineageRow>, StoreError> {
        let sql = format!("SELECT {COLUMNS} FROM lineage WHERE id = $1");
        self.row(&sql, params![&id.to_string()], read_row)
    }

    pub fn source_of_lease(&mut self, lease: &str) -> Result<Option<RevocationId>, StoreError> {
        let sql = "SELECT source FROM lineage WHERE lease = $1 LIMIT 1";
        Ok(self.row(sql, params![lease], read_optional_id)?.flatten())
    }

    pub fn lineage_named(&mut self, name: &str) -> Result<Vec<LineageRow>, StoreError> {
        let named = self.among("SELECT token FROM lineage_names WHERE name = $1");
        self.rows(
            &format!("SELECT {COLUMNS} FROM lineage WHERE id {named}"),
            params![name],
            read_row,
        )
    }

    /// Returns the rows that descend from `sources`, through actors and through ties that are no
    /// looser than `reach`. One statement finds them all, because a holder chooses the depth.
    pub fn descendants(
        &mut self,
        sources: &[RevocationId],
        reach: Tie,
    ) -> Result<Vec<LineageRow>, StoreError> {
        let children = if self.engine.is_postgres() {
            // The array hides the table's statistics. From those, PostgreSQL may expect millions of
            // descendants, and prepare memory for them at every revocation.
            ", unnest(ARRAY (SELECT id FROM lineage WHERE source = found.id AND tie <= $2
                 UNION ALL SELECT id FROM lineage WHERE actor = found.id)) AS child (id)"
        } else {
            " CROSS JOIN lineage child
                 ON (child.source = found.id AND child.tie <= $2) OR child.actor = found.id"
        };
        let list = json_list(sources);
        let parameters = params![&list, reach as i64];
        // Most tokens have no child, and PostgreSQL takes milliseconds to set up a recursion.
        let any_child = format!(
            "SELECT child.id FROM (SELECT value AS id FROM ({}) listed) found{children} LIMIT 1",
            self.listed()
        );
        if self.row(&any_child, parameters, |_| Ok(()))?.is_none() {
            return Ok(Vec::new());
        }
        let sql = format!(
            "WITH RECURSIVE found (id) AS ({} UNION SELECT child.id FROM found{children})
             SELECT {COLUMNS} FROM lineage WHERE id {}",
            self.listed(),
            self.among("SELECT id FROM found")
        );
        let mut rows = self.bulk(&sql, parameters, read_row)?;
        let sources: HashSet<_> = sources.iter().collect();
        rows.retain(|row| !sources.contains(&row.id));
        Ok(rows)
    }

    /// Returns the rows of the live leases that were derived from `source` itself.
    pub fn leases_from(&mut self, source: RevocationId) -> Result<Vec<LineageRow>, StoreError> {
        let sql = format!("SELECT {COLUMNS} FROM lineage WHERE {LEASES_FROM}");
        self.rows(&sql, params![&source.to_string()], read_row)
    }

    /// Returns the source of each login that one of `sources` issued and that may still be in use,
    /// for up to `limit` logins.
    pub fn login_issuers(
        &mut self,
        sources: &[RevocationId],
        limit: i64,
    ) -> Result<Vec<RevocationId>, StoreError> {
        const IS_LOGIN: &str = "source = listed.value AND tie = $2
            AND (lease IS NOT NULL OR entry IS NOT NULL OR prune_at IS NULL)";
        let logins = if self.engine.is_postgres() {
            format!(", LATERAL (SELECT source FROM lineage WHERE {IS_LOGIN} OFFSET 0) login")
        } else {
            format!(" CROSS JOIN lineage ON {IS_LOGIN}")
        };
        let sql = format!("SELECT source FROM ({}) listed{logins} LIMIT $3", self.listed());
        self.rows(&sql, params![&json_list(sources), Tie::Login as i64, limit], read_id)
    }

    pub fn set_lineage_expiry(
        &mut self,
        id: RevocationId,
        expires: Time,
    ) -> Result<(), StoreError> {
        self.execute(
            "UPDATE lineage SET expires_at = $2 WHERE id = $1",
            params![&id.to_string(), expires],
        )
    }

    pub fn set_tie(&mut self, lease: &str, tie: Tie) -> Result<(), StoreError> {
        self.execute("UPDATE lineage SET tie = $2 WHERE lease = $1", params![lease, tie as i64])
    }

    /// Notes that these leases have ended, and returns the ids of those that have a row.
    pub fn release_lineage(
        &mut self,
        leases: &[&str],
        now: Time,
    ) -> Result<Vec<RevocationId>, StoreError> {
        self.cache.recorded_leases.clear();
        let sql = format!(
            "UPDATE lineage SET lease = NULL, prune_at = $2 WHERE lease {} RETURNING id",
            self.among_listed()
        );
        self.writing()?.rows(&sql, params![&json_list(leases), now], read_id)
    }

    /// Returns the handles of the sessions that were opened with `source`, except the newest
    /// `keep`.
    pub fn surplus_sessions_from(
        &mut self,
        source: RevocationId,
        keep: i64,
    ) -> Result<Vec<String>, StoreError> {
        let derived = self.among(&format!("SELECT lease FROM lineage WHERE {LEASES_FROM}"));
        let sql = format!(
            "SELECT handle FROM leases WHERE handle {derived} AND kind || '' = 'session'
             ORDER BY issued_at DESC LIMIT $3 OFFSET $2"
        );
        let source = source.to_string();
        self.rows(&sql, params![&source, keep, i64::MAX], |row| Ok(row.text()?.into()))
    }

    /// Returns a page of the handles of sessions and parentless tokens that have no row, in order.
    pub fn unrecorded_leases(
        &mut self,
        after: &str,
        limit: i64,
    ) -> Result<Vec<String>, StoreError> {
        let sql = format!(
            "SELECT handle FROM leases WHERE handle > $1 AND parent IS NULL
                 AND NOT EXISTS (SELECT 1 FROM lineage WHERE lease = leases.handle {PER_ROW})
             ORDER BY handle LIMIT $2"
        );
        self.engine.expect_bulk(true);
        let handles = self.rows(&sql, params![after, limit], |row| Ok(row.text()?.into()));
        self.engine.expect_bulk(false);
        handles
    }

    /// Deletes the rows of tokens that have ended and have no descendant left.
    pub fn prune_lineage(&mut self, now: Time) -> Result<(), StoreError> {
        let due = self.among("SELECT id FROM lineage WHERE prune_at <= $1 LIMIT $2");
        let mark = format!(
            "UPDATE lineage SET prune_at = COALESCE(
                 (SELECT CAST($3 AS BIGINT) FROM entries WHERE shelf = $4 AND name = lineage.entry),
                 CASE WHEN expires_at > $1 THEN expires_at END)
             WHERE id {due} RETURNING id"
        );
        let next_check = now.plus(ENTRY_CHECK_INTERVAL);
        let parameters = params![now, PRUNED_ROWS, next_check, Namespace::Mounted.name()];
        let mut candidates = self.bulk(&mark, parameters, read_id)?;

        let ended = format!("id {} AND lease IS NULL AND prune_at IS NULL", self.among_listed());
        let delete = format!(
            "DELETE FROM lineage WHERE {ended}
                 AND NOT EXISTS (SELECT 1 FROM lineage child WHERE child.source = lineage.id {PER_ROW})
                 AND NOT EXISTS (SELECT 1 FROM lineage child WHERE child.actor = lineage.id {PER_ROW})
             RETURNING source, actor, id, names"
        );
        for _ in 0..PRUNED_GENERATIONS {
            if candidates.is_empty() {
                return Ok(());
            }
            candidates = self.delete_rows(&delete, &json_list(&candidates))?;
        }
        let postpone = format!("UPDATE lineage SET prune_at = $2 WHERE {ended}");
        self.execute(&postpone, params![&json_list(&candidates), now])
    }

    /// Runs a `DELETE` that returns `source, actor, id, names`, and deletes those names too.
    /// Returns the sources and the actors of the deleted rows.
    fn delete_rows(&mut self, sql: &str, parameter: &str) -> Result<Vec<RevocationId>, StoreError> {
        let mut sources = Vec::new();
        let deleted = self.bulk(sql, params![parameter], |row| {
            sources.extend(read_optional_id(row)?);
            sources.extend(read_optional_id(row)?);
            let id = row.text()?.to_owned();
            let names: Vec<String> = serde_json::from_str(row.text()?)
                .map_err(|_| StoreError::Damaged("a token's names are not a list"))?;
            Ok((id, names))
        })?;
        for (id, names) in &deleted {
            for name in names {
                let sql = "DELETE FROM lineage_names WHERE name = $1 AND token = $2";
                self.execute(sql, params![name, id])?;
            }
        }
        Ok(sources)
    }
}

fn json_list(items: &[impl Serialize]) -> String {
    serde_json::json!(items).to_string()
}

/// Reads the columns in the order of `COLUMNS`.
fn read_row(row: &mut Row<'_>) -> Result<LineageRow, StoreError> {
    Ok(LineageRow {
        id: read_id(row)?,
        source: read_optional_id(row)?,
        actor: read_optional_id(row)?,
        tie: match row.number()? {
            0 => Tie::Derived,
            1 => Tie::Orphan,
            2 => Tie::Login,
            _ => return Err(StoreError::Damaged("a token has an unknown tie to its source")),
        },
        lease: row.optional_text()?.map(String::from),
        entry: row.optional_text()?.map(String::from),
        expires_at: row.optional_time()?,
        is_spared: row.number()? != 0,
        claims: row.optional_text()?.map(String::from),
    })
}

fn read_id(row: &mut Row<'_>) -> Result<RevocationId, StoreError> {
    row.text()?.parse().map_err(StoreError::Damaged)
}

fn read_optional_id(row: &mut Row<'_>) -> Result<Option<RevocationId>, StoreError> {
    row.optional_text()?.map(|text| text.parse().map_err(StoreError::Damaged)).transpose()
}

#[cfg(test)]
mod tests {
    use super::super::engine::Access;
    use super::super::migrations;
    use super::*;

    fn id(number: usize) -> RevocationId {
        RevocationId::of_token_id("", &number.to_string())
    }

    fn count(tx: &mut Tx<'_>, table: &str) -> i64 {
        tx.row(&format!("SELECT COUNT(*) FROM {table}"), &[], |row| row.number()).unwrap().unwrap()
    }

    #[test]
    fn ended_tokens_are_kept_exactly_as_long_as_they_have_a_descendant() {
        const CHAIN: usize = PRUNED_GENERATIONS + 50;
        let mut engine = rusqlite::Connection::open_in_memory().unwrap();
        let tx = &mut Tx::new(&mut engine, Access::Write);
        migrations::apply(tx).unwrap();
        let now = Time::from_seconds(100);
        for number in 0..CHAIN {
            let row =
                LineageRow { source: number.checked_sub(1).map(id), ..LineageRow::new(id(number)) };
            tx.add_lineage(&row, Some(now), &["a name".into()]).unwrap();
        }
        let last = LineageRow {
            actor: Some(id(CHAIN - 1)),
            lease: Some("lease".into()),
            ..LineageRow::new(id(CHAIN))
        };
        tx.add_lineage(&last, None, &[]).unwrap();
        tx.prune_lineage(now).unwrap();
        assert_eq!(tx.descendants(&[id(0)], Tie::Derived).unwrap().len(), CHAIN);

        assert_eq!(tx.release_lineage(&["lease"], now).unwrap(), [id(CHAIN)]);
        tx.prune_lineage(now).unwrap();
        assert_eq!(count(tx, "lineage"), 51);
        tx.prune_lineage(now).unwrap();
        assert_eq!([count(tx, "lineage"), count(tx, "lineage_names")], [0, 0]);
    }

    #[test]
    fn a_secret_id_is_kept_as_long_as_its_entry_or_its_batch_tokens() {
        let mut engine = rusqlite::Connection::open_in_memory().unwrap();
        let tx = &mut Tx::new(&mut engine, Access::Write);
        migrations::apply(tx).unwrap();
        let now = Time::from_seconds(100);
        tx.put_entry(Namespace::Mounted, "secret", "", None, None).unwrap();
        let row = LineageRow { entry: Some("secret".into()), ..LineageRow::new(id(0)) };
        tx.add_lineage(&row, Some(now), &[]).unwrap();
        tx.prune_lineage(now).unwrap();
        assert_eq!(count(tx, "lineage"), 1);

        tx.delete_entry(Namespace::Mounted, "secret").unwrap();
        let last_expiry = now.plus(ENTRY_CHECK_INTERVAL * 2);
        tx.set_lineage_expiry(id(0), last_expiry).unwrap();
        tx.prune_lineage(now.plus(ENTRY_CHECK_INTERVAL)).unwrap();
        assert_eq!(count(tx, "lineage"), 1);
        tx.prune_lineage(last_expiry).unwrap();
        assert_eq!(count(tx, "lineage"), 0);
    }
}
