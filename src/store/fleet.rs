//! Stores what gates report: each gate's position in the change log, and what it has counted.

use super::engine::params;
use super::{StoreError, Tx};
use crate::policy::time::Time;

/// A stolen gate token could otherwise fill the store with gates that claim to serve for long.
const MAX_LONG_SILENT_GATES: i64 = 20_000;

pub struct GateRow {
    /// The id of one run of a gate. It is new each time the gate starts.
    pub id: String,
    pub name: String,
    /// The last position of the change log that is in force at the gate.
    pub position: i64,
    pub seen_at: Time,
    /// Why the gate refuses every token, if it does.
    pub problem: Option<String>,
    /// The gate's release, or `None` for release 0.1.0.
    pub version: Option<String>,
    /// Until when the gate may serve without another report. `None` for release 0.1.0.
    pub serves_until: Option<Time>,
}

impl Tx<'_> {
    pub fn put_gate(&mut self, gate: &GateRow) -> Result<(), StoreError> {
        self.execute(
            "INSERT INTO gates (id, name, position, seen_at, problem, version, serves_until)
             VALUES ($1, $2, $3, $4, $5, $6, $7)
             ON CONFLICT (id) DO UPDATE
                 SET position = excluded.position, seen_at = excluded.seen_at, problem = excluded.problem,
                     serves_until = excluded.serves_until",
            params![&gate.id, &gate.name, gate.position, gate.seen_at, gate.problem.as_deref(), gate.version.as_deref(), gate.serves_until],
        )
    }

    pub fn delete_gate(&mut self, id: &str) -> Result<(), StoreError> {
        self.execute("DELETE FROM gates WHERE id = $1", params![id])
    }

    pub fn gates(&mut self) -> Result<Vec<GateRow>, StoreError> {
        self.rows(
            "SELECT id, name, position, seen_at, problem, version, serves_until FROM gates ORDER BY name, id",
            &[],
            |row| {
                Ok(GateRow {
                    id: row.text()?.into(),
                    name: row.text()?.into(),
                    position: row.number()?,
                    seen_at: row.time()?,
                    problem: row.optional_text()?.map(String::from),
                    version: row.optional_text()?.map(String::from),
                    serves_until: row.optional_time()?,
                })
            },
        )
    }

    /// Whether any gate that was seen after `seen_after` is still before `position`.
    pub fn has_gate_behind(&mut self, position: i64, seen_after: Time) -> Result<bool, StoreError> {
        let sql = "SELECT id FROM gates WHERE position < $1 AND seen_at > $2 LIMIT 1";
        Ok(self.row(sql, params![position, seen_after], |_| Ok(()))?.is_some())
    }

    /// Adds to the count of `name` in the period that starts `at`.
    pub fn add_count(&mut self, name: &str, at: Time, count: i64) -> Result<(), StoreError> {
        self.execute(
            "INSERT INTO counts (name, at, count) VALUES ($1, $2, $3)
             ON CONFLICT (at, name) DO UPDATE SET count = counts.count + excluded.count",
            params![name, at, count],
        )
    }

    /// Returns the period, name and count for each name that starts with `prefix`, oldest first.
    pub fn counts(
        &mut self,
        prefix: &str,
        since: Time,
    ) -> Result<Vec<(Time, String, i64)>, StoreError> {
        let sql = "SELECT at, name, count FROM counts
                   WHERE at >= $2 AND name >= $1 AND name < $1 || '\u{10ffff}' ORDER BY at, name";
        self.rows(sql, params![prefix, since], |row| {
            Ok((row.time()?, row.text()?.into(), row.number()?))
        })
    }

    /// A gate that may still be serving stays, although it was last seen before `gates_before`.
    pub fn prune_fleet(
        &mut self,
        now: Time,
        gates_before: Time,
        counts_before: Time,
    ) -> Result<(), StoreError> {
        self.execute(
            "DELETE FROM gates WHERE seen_at < $1 AND id NOT IN (
                 SELECT id FROM gates WHERE seen_at < $1 AND serves_until > $2
                 ORDER BY seen_at DESC LIMIT $3)",
            params![gates_before, now, MAX_LONG_SILENT_GATES],
        )?;
        self.execute("DELETE FROM counts WHERE at < $1", params![counts_before])
    }
}
