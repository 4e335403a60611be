//! Stores which token each token was made from. `authority/lineage/` says what the rows mean.
//!
//! # Invariants
//!
//! - A row stays while its token lives, and while any other row names it as a source or an actor.
//!   So the path from a token to its descendants is never broken by a token in between that ended.
//! - `prune_at` is when the row is next considered for deletion. It is `NULL` while the row's lease
//!   lives, and while the row is kept only for its descendants.
//! - `lease` is set until the lease and all of its children are deleted.
//! - A row lists its own keys in `lineage_names`, so that table needs no second index.
//! - Every statement finds its rows through an index, except [`Tx::unrecorded_leases`].

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::engine::params;
use super::pruning::PRUNED_ROWS;
use super::tx::Row;
use super::{Namespace, StoreError, Tx};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;

const COLUMNS: &str = "id, source, actor, tie, lease, entry, expires_at, spared, claims";
/// Keeps a subquery a look-up for each row. PostgreSQL could otherwise plan it as a join that reads
/// the whole index.
const PER_ROW: &str = "LIMIT 1 OFFSET 0";

/// How many generations of sources one pruning deletes. What is left over waits for the next
/// pruning, so that the writer is never held for long.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tie {
    /// The token ends with every revocation of its source.
    Derived = 0,
    /// The token outlives a routine revocation of its source, but not a compromise.
    Orphan = 1,
    /// The source issued this for somebody else, so it ends only if an operator asks for that.
    Login = 2,
}

/// How a row names the token that it came from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Link {
    Source(Tie),
    Actor,
}

impl Tie {
    pub const ALL: [Self; 3] = [Self::Derived, Self::Orphan, Self::Login];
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

    pub fn sources_of_leases(
        &mut self,
        leases: &[String],
    ) -> Result<Vec<RevocationId>, StoreError> {
        let sql = format!("SELECT source FROM lineage WHERE lease {}", self.among_listed());
        let sources = self.rows(&sql, params![&json_list(leases)], read_optional_id)?;
        Ok(sources.into_iter().flatten().collect())
    }

    /// Returns a page of the rows that are filed under `name`, in the order of their ids.
    pub fn lineage_named(
        &mut self,
        name: &str,
        after: Option<RevocationId>,
        limit: usize,
    ) -> Result<Vec<LineageRow>, StoreError> {
        let named = self.among(
            "SELECT token FROM lineage_names WHERE name = $1 AND token > $2 ORDER BY token LIMIT $3",
        );
        let sql = format!("SELECT {COLUMNS} FROM lineage WHERE id {named} ORDER BY id");
        self.rows(&sql, params![name, &text_of(after), limit], read_row)
    }

    /// Returns any `limit` of the rows that name one of `sources` as their actor, or as their
    /// source with a tie that is no looser than `reach`.
    pub fn derived_from_any(
        &mut self,
        sources: &[RevocationId],
        reach: Tie,
        limit: usize,
    ) -> Result<Vec<LineageRow>, StoreError> {
        let by_source = self.for_each_listed("source = listed.value AND tie <= $2");
        let by_actor = self.for_each_listed("actor = listed.value");
        let sql =
            format!("SELECT {COLUMNS} {by_source} UNION ALL SELECT {COLUMNS} {by_actor} LIMIT $3");
        self.rows(&sql, params![&json_list(sources), reach as i64, limit], read_row)
    }

    /// Returns a page of the rows with this link to `source`, in the order of their ids.
    pub fn derived_from(
        &mut self,
        source: RevocationId,
        link: Link,
        after: Option<RevocationId>,
        limit: usize,
    ) -> Result<Vec<LineageRow>, StoreError> {
        let linked = match link {
            Link::Source(tie) => format!("source = $1 AND tie = {}", tie as i64),
            Link::Actor => "actor = $1".into(),
        };
        let sql = format!(
            "SELECT {COLUMNS} FROM lineage WHERE {linked} AND id > $2 ORDER BY id LIMIT $3"
        );
        self.rows(&sql, params![&source.to_string(), &text_of(after), limit], read_row)
    }

    /// Notes that `ending` has taken on the rows that are derived from `sources`.
    pub fn mark_followed(
        &mut self,
        sources: &[RevocationId],
        ending: &str,
    ) -> Result<(), StoreError> {
        let sql = format!("UPDATE lineage SET ending = $2 WHERE id {}", self.among_listed());
        self.execute(&sql, params![&json_list(sources), ending])
    }

    /// Returns those of `sources` that [`Self::mark_followed`] has last marked for `ending`.
    pub fn followed(
        &mut self,
        sources: &[RevocationId],
        ending: &str,
    ) -> Result<Vec<RevocationId>, StoreError> {
        let sql =
            format!("SELECT id FROM lineage WHERE id {} AND ending = $2", self.among_listed());
        self.rows(&sql, params![&json_list(sources), ending], read_id)
    }

    /// Returns the source of each login that one of `sources` issued and that may still be in use,
    /// for up to `limit` logins.
    pub fn login_issuers(
        &mut self,
        sources: &[RevocationId],
        limit: usize,
    ) -> Result<Vec<RevocationId>, StoreError> {
        let logins = self.for_each_listed(
            "source = listed.value AND tie = $2
                 AND (lease IS NOT NULL OR entry IS NOT NULL OR prune_at IS NULL)",
        );
        let sql = format!("SELECT source {logins} LIMIT $3");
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

    /// Returns the ids of those of `leases` that have a row.
    pub fn ids_of_leases(&mut self, leases: &[String]) -> Result<Vec<RevocationId>, StoreError> {
        let sql = format!("SELECT id FROM lineage WHERE lease {}", self.among_listed());
        self.rows(&sql, params![&json_list(leases)], read_id)
    }

    /// Notes that these leases and their children are deleted, and returns the ids of those that
    /// have a row.
    pub fn release_lineage(
        &mut self,
        leases: &[String],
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
        let derived = self
            .among("SELECT lease FROM lineage WHERE source = $1 AND tie = 0 AND lease IS NOT NULL");
        let sql = format!(
            "SELECT handle FROM leases WHERE handle {derived} AND kind || '' = 'session'
             ORDER BY issued_at DESC LIMIT $3 OFFSET $2"
        );
        let source = source.to_string();
        self.rows(&sql, params![&source, keep, i64::MAX], |row| Ok(row.text()?.into()))
    }

    /// Returns a page of the handles of the leases that need a row and have none, in order. Those are
    /// the leases that have no parent, or that are a parent.
    pub fn unrecorded_leases(
        &mut self,
        after: &str,
        limit: i64,
    ) -> Result<Vec<String>, StoreError> {
        let sql = format!(
            "SELECT handle FROM leases WHERE handle > $1
                 AND (parent IS NULL
                     OR EXISTS (SELECT 1 FROM leases child WHERE child.parent = leases.handle {PER_ROW}))
                 AND NOT EXISTS (SELECT 1 FROM lineage WHERE lease = leases.handle {PER_ROW})
             ORDER BY handle LIMIT $2"
        );
        self.engine.expect_bulk(true);
        let handles = self.rows(&sql, params![after, limit], |row| Ok(row.text()?.into()));
        self.engine.expect_bulk(false);
        handles
    }

    /// Deletes the rows of tokens that have ended and have no descendant left. Returns whether more
    /// rows may be due.
    pub fn prune_lineage(&mut self, now: Time) -> Result<bool, StoreError> {
        let due = self.among("SELECT id FROM lineage WHERE prune_at <= $1 LIMIT $2");
        let mark = format!(
            "UPDATE lineage SET prune_at = COALESCE(
                 (SELECT CAST($3 AS BIGINT) FROM entries WHERE shelf = $4 AND name = lineage.entry),
                 CASE WHEN expires_at > $1 THEN expires_at END)
             WHERE id {due} RETURNING id"
        );
        let next_check = now.plus(ENTRY_CHECK_INTERVAL);
        let parameters = params![now, PRUNED_ROWS, next_check, Namespace::Mounted.name()];
        let mut candidates = self.writing()?.rows(&mark, parameters, read_id)?;
        let has_more = candidates.len() == PRUNED_ROWS;

        let ended = format!("id {} AND lease IS NULL AND prune_at IS NULL", self.among_listed());
        let delete = format!(
            "DELETE FROM lineage WHERE {ended}
                 AND NOT EXISTS (SELECT 1 FROM lineage child WHERE child.source = lineage.id {PER_ROW})
                 AND NOT EXISTS (SELECT 1 FROM lineage child WHERE child.actor = lineage.id {PER_ROW})
             RETURNING source, actor, id, names"
        );
        let mut examined = 0;
        for _ in 0..PRUNED_GENERATIONS {
            if candidates.is_empty() {
                return Ok(has_more);
            }
            if examined > PRUNED_ROWS {
                break;
            }
            examined += candidates.len();
            candidates = self.delete_rows(&delete, &json_list(&candidates))?;
        }
        let postpone = format!("UPDATE lineage SET prune_at = $2 WHERE {ended}");
        self.execute(&postpone, params![&json_list(&candidates), now])?;
        Ok(true)
    }

    /// Returns a `FROM` clause for the rows that meet `condition` for a text in the JSON list `$1`,
    /// which the condition calls `listed.value`. Each text is one look-up in an index.
    fn for_each_listed(&self, condition: &str) -> String {
        let listed = self.listed();
        if self.engine.is_postgres() {
            format!(
                "FROM ({listed}) listed,
                     LATERAL (SELECT {COLUMNS} FROM lineage WHERE {condition} OFFSET 0) lineage"
            )
        } else {
            format!("FROM ({listed}) listed CROSS JOIN lineage ON {condition}")
        }
    }

    /// Runs a `DELETE` that returns `source, actor, id, names`, and deletes those names too.
    /// Returns the sources and the actors of the deleted rows.
    fn delete_rows(&mut self, sql: &str, parameter: &str) -> Result<Vec<RevocationId>, StoreError> {
        let mut sources = Vec::new();
        let deleted = self.writing()?.rows(sql, params![parameter], |row| {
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

/// The empty text sorts before every id.
fn text_of(after: Option<RevocationId>) -> String {
    after.map(|id| id.to_string()).unwrap_or_default()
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
        assert_eq!(count(tx, "lineage"), CHAIN as i64 + 1);

        assert_eq!(tx.release_lineage(&["lease".into()], now).unwrap(), [id(CHAIN)]);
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
