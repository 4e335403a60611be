//! Derives a token from another token, records where it came from, and ends it with its source.
//!
//! `derive.rs` has the one function that every derivation goes through, and `source.rs` says what
//! a presented token passes on. `record.rs` writes the rows of the `lineage` table, and `end.rs`
//! follows them, in several transactions if there are many.
//!
//! ```text
//! outside JWT ─► session ─► access token ─► area token ─► delegated token ◄─ the actor's token
//!      └───────► JWT login ─► child ─► orphan ─► leased JWT
//! ```
//!
//! Invariants:
//! - A token's row is written in the transaction that makes the token, and that transaction checks
//!   the source against the store. There is one writer, so a revocation either comes first and the
//!   derivation is refused, or it comes second and finds the row.
//! - Every token that has been a source has a row, and so have its ancestors. The row outlives the
//!   token for as long as it has descendants. So ending a token in between hides nothing.
//! - A token needs no row of its own if it ends with its parent's lease and has no name that its
//!   parent lacks. Most child tokens are like that, so they cost nothing here.

mod derive;
mod derived_from;
mod end;
mod record;
mod source;
mod steps;
mod task;
mod upgrade;
mod walk;

pub use derive::{
    Derivation, Grants, Kind, Lifetime, NewToken, Terms, Voucher, admit_login, derive,
};
pub use derived_from::DerivedFrom;
pub use end::{Ended, Ending, Progress, free_id};
pub use record::{Name, orphan_children, record_secret_id, secret_id_key};
pub use source::Source;
pub(super) use steps::{result_of, step};
pub use task::{Matcher, Search};
pub(super) use upgrade::{keep_recording, record_earlier_leases};

pub use crate::store::Tie;
