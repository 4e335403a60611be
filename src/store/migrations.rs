//! Defines the store's format, version by version. Never edit a released step: add another.

use super::engine::{Engine, params};
use super::tx::Row;
use super::{StoreError, Tx};

/// Times are microseconds since the Unix epoch. `NAME` is text that sorts by its bytes.
const STEPS: &[&str] = &[
    "
    CREATE TABLE interceptions (
        revocation_id TEXT PRIMARY KEY NOT NULL,
        issuer        TEXT NOT NULL,
        token_id      TEXT,
        subject       TEXT,
        warrant       TEXT NOT NULL,
        revoked_at    BIGINT NOT NULL,
        expires_at    BIGINT NOT NULL
    );
    CREATE INDEX interceptions_by_expiry ON interceptions (expires_at);
    ",
    "
    ALTER TABLE interceptions ADD COLUMN tenant TEXT;
    ALTER TABLE interceptions ADD COLUMN reported BIGINT NOT NULL DEFAULT 0;
    CREATE INDEX interceptions_to_report ON interceptions (revoked_at) WHERE reported = 0;

    CREATE TABLE leases (
        handle       NAME PRIMARY KEY NOT NULL,
        path         NAME NOT NULL,
        kind         TEXT NOT NULL,
        parent       NAME,
        accessor     NAME,
        subject      NAME,
        origin       TEXT,
        issued_at    BIGINT NOT NULL,
        expires_at   BIGINT,
        signed_until BIGINT,
        data         TEXT NOT NULL
    );
    CREATE INDEX leases_by_path ON leases (path);
    CREATE INDEX leases_by_parent ON leases (parent) WHERE parent IS NOT NULL;
    CREATE UNIQUE INDEX leases_by_accessor ON leases (accessor) WHERE accessor IS NOT NULL;
    CREATE INDEX leases_by_subject ON leases (subject) WHERE subject IS NOT NULL;
    CREATE INDEX leases_by_expiry ON leases (expires_at) WHERE expires_at IS NOT NULL;

    CREATE TABLE entries (
        shelf      NAME NOT NULL,
        name       NAME NOT NULL,
        value      TEXT NOT NULL,
        expires_at BIGINT,
        lease      NAME REFERENCES leases (handle) ON DELETE CASCADE,
        PRIMARY KEY (shelf, name)
    );
    CREATE INDEX entries_by_expiry ON entries (expires_at) WHERE expires_at IS NOT NULL;
    CREATE INDEX entries_by_lease ON entries (lease) WHERE lease IS NOT NULL;

    CREATE TABLE revocations (
        id         NAME NOT NULL,
        expires_at BIGINT NOT NULL,
        PRIMARY KEY (id) WITH_EXPIRY
    ) CLUSTERED;
    CREATE INDEX revocations_by_expiry ON revocations (expires_at);

    CREATE TABLE changes (position SERIAL_KEY, tag BIGINT NOT NULL, at BIGINT NOT NULL, body TEXT NOT NULL);
    CREATE TABLE events (position SERIAL_KEY, tag BIGINT NOT NULL, at BIGINT NOT NULL, body TEXT NOT NULL);

    CREATE TABLE gates (
        id       NAME PRIMARY KEY NOT NULL,
        name     TEXT NOT NULL,
        position BIGINT NOT NULL,
        seen_at  BIGINT NOT NULL,
        problem  TEXT
    );
    CREATE TABLE counts (
        name  NAME NOT NULL,
        at    BIGINT NOT NULL,
        count BIGINT NOT NULL,
        PRIMARY KEY (at, name)
    );
    ",
    "
    CREATE TABLE lineage (
        id         NAME PRIMARY KEY NOT NULL,
        source     NAME,
        actor      NAME,
        tie        BIGINT NOT NULL,
        lease      NAME,
        entry      NAME,
        expires_at BIGINT,
        prune_at   BIGINT,
        spared     BIGINT NOT NULL,
        claims     TEXT,
        names      TEXT NOT NULL,
        ending     TEXT
    );
    CREATE INDEX lineage_by_source ON lineage (source, tie, id) WHERE source IS NOT NULL;
    CREATE INDEX lineage_by_actor ON lineage (actor, id) WHERE actor IS NOT NULL;
    CREATE INDEX derived_leases_by_source ON lineage (source) WHERE tie = 0 AND lease IS NOT NULL;
    CREATE INDEX lineage_by_lease ON lineage (lease) WHERE lease IS NOT NULL;
    CREATE INDEX lineage_to_prune ON lineage (prune_at) WHERE prune_at IS NOT NULL;

    CREATE TABLE lineage_names (
        name  NAME NOT NULL,
        token NAME NOT NULL,
        PRIMARY KEY (name, token)
    ) CLUSTERED;

    CREATE INDEX sessions_by_subject ON leases (subject, path, issued_at) WHERE kind = 'session';
    CREATE INDEX leases_by_origin ON leases (origin, subject) WHERE origin IS NOT NULL;
    CREATE INDEX secrets_by_signature ON leases (signed_until) WHERE kind = 'secret';

    ALTER TABLE gates ADD COLUMN version TEXT;
    ALTER TABLE gates ADD COLUMN serves_until BIGINT;
    ",
];

/// A word in the steps that each engine spells in its own way.
struct Placeholder {
    word: &'static str,
    sqlite: &'static str,
    postgres: &'static str,
}

const PLACEHOLDERS: [Placeholder; 4] = [
    Placeholder { word: " NAME", sqlite: " TEXT", postgres: " TEXT COLLATE \"C\"" },
    Placeholder {
        word: " SERIAL_KEY",
        sqlite: " INTEGER PRIMARY KEY",
        postgres: " BIGINT PRIMARY KEY",
    },
    // With these two, both engines read a snapshot's revocations from the key's index alone.
    Placeholder { word: " CLUSTERED", sqlite: " WITHOUT ROWID", postgres: "" },
    Placeholder { word: " WITH_EXPIRY", sqlite: "", postgres: " INCLUDE (expires_at)" },
];

/// Runs the steps that the store has not had yet.
pub fn apply(tx: &mut Tx<'_>) -> Result<(), StoreError> {
    let current = version(tx)?;
    if current == 0 {
        tx.engine.script(
            "CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY NOT NULL);",
        )?;
    }
    for (version, step) in (1..).zip(STEPS) {
        if version > current {
            tracing::debug!(version, "store migration started");
            let sql = translate(step, tx.engine);
            // Building an index reads the whole table.
            tx.engine.expect_bulk(true);
            let migrated = tx.engine.script(&sql);
            tx.engine.expect_bulk(false);
            migrated?;
            tx.execute("INSERT INTO migrations (version) VALUES ($1)", params![version])?;
        }
    }
    Ok(())
}

fn translate(step: &str, engine: &dyn Engine) -> String {
    let mut sql = step.to_owned();
    for Placeholder { word, sqlite, postgres } in PLACEHOLDERS {
        sql = sql.replace(word, if engine.is_postgres() { postgres } else { sqlite });
    }
    sql
}

/// Returns the version of the store's format, which is 0 for a new store. A version from a later
/// release is an error, because this release might misread its rows.
pub fn version(tx: &mut Tx<'_>) -> Result<i64, StoreError> {
    let table = if tx.engine.is_postgres() {
        "SELECT 'found' WHERE to_regclass('migrations') IS NOT NULL"
    } else {
        "SELECT 'found' FROM sqlite_master WHERE name = 'migrations'"
    };
    if tx.row(table, &[], |_| Ok(()))?.is_none() {
        return Ok(0);
    }
    let latest =
        tx.row("SELECT MAX(version) FROM migrations", &[], |row: &mut Row| row.optional_number())?;
    let found = latest.flatten().unwrap_or(0);
    let known = STEPS.len() as i64;
    if found > known { Err(StoreError::TooNew { found, known }) } else { Ok(found) }
}

/// Whether the store has this release's format. A store that was only inspected may be older.
pub fn is_current(tx: &mut Tx<'_>) -> Result<bool, StoreError> {
    Ok(version(tx)? == STEPS.len() as i64)
}

impl Tx<'_> {
    /// Fails while PostgreSQL is being restored.
    ///
    /// A restore that is not one transaction fills the tables one by one. A gate that took a
    /// snapshot at that time would lack warrants or revocations for good. A restore creates a
    /// table's primary key after its rows, so a table with a key is complete.
    pub fn check_complete(&mut self) -> Result<(), StoreError> {
        const KEYED: &str = "SELECT COUNT(*) FROM pg_constraint WHERE contype = 'p'
            AND conrelid IN (to_regclass('changes'), to_regclass('entries'), to_regclass('revocations'))";
        let complete =
            !self.engine.is_postgres() || self.row(KEYED, &[], |row| row.number())? == Some(3);
        if complete { Ok(()) } else { Err(StoreError::Incomplete) }
    }
}
