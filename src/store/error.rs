//! Says what went wrong in the store. These errors are logged, so keep rows and parameters out.

use std::path::PathBuf;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot create {}: {cause}; point `state_dir` at a writable folder", .folder.display())]
    Folder { folder: PathBuf, cause: String },
    #[error("cannot open the store {name}: {cause}")]
    Open { name: String, cause: Box<StoreError> },
    #[error(
        "it has format version {found}, and this release reads up to {known}; use a newer release"
    )]
    TooNew { found: i64, known: i64 },
    #[error("it holds a damaged row: {0}")]
    Damaged(&'static str),
    #[error("its tables are incomplete, as they are during a restore")]
    Incomplete,
    #[error("a value holds a NUL character")]
    Nul,
    #[error("too many operations are waiting")]
    Busy,
    /// An operation tried to write in a reading transaction. The caller can run it again as a
    /// write.
    #[error("a write was attempted in a read")]
    NeedsWrite,
    #[error("PostgreSQL does not allow writes")]
    ReadOnly,
    #[error("PostgreSQL's primary has changed")]
    Moved,
    #[error(
        "this PostgreSQL server is an old primary: it has timeline {timeline}, and a promotion has \
         started timeline {latest}; to go back on purpose, delete `postgres-timelines` in \
         `state_dir` and restart"
    )]
    Superseded { timeline: u32, latest: u32 },
    #[error("PostgreSQL's synchronous standbys do not confirm its commits")]
    Unconfirmed,
    #[error(
        "this is a connection pooler in transaction or statement mode, such as PgBouncer with \
         `pool_mode = transaction`, and Bailiff needs sessions of its own; set \
         `pool_mode = session` for this database, or connect to PostgreSQL directly"
    )]
    TransactionPooler,
    #[error("{0}")]
    Engine(String),
}
