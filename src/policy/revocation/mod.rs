//! The lists of revoked tokens.
//!
//! A [`RevocationSet`] holds the entries of revocation files. [`RevokedTokens`] holds the tokens that
//! are revoked while the process runs. Both lists are exact: they compare whole ids, so they never
//! report a token that is not listed.
//!
//! Several functions take a `horizon`, which is the current time less the leeway. A token that
//! expired at or before the horizon fails verification, so its entry can be dropped.

mod entry;
mod id;
mod interception;
mod keys;
mod lookup;
mod revoked_tokens;
mod set;

pub use entry::Entry;
pub use id::RevocationId;
pub use interception::Interception;
pub use keys::RevocationKeys;
pub use lookup::{RevocationSource, find, in_files};
pub use revoked_tokens::{AddOutcome, RevokedTokens};
pub use set::{RevocationSet, SetFull};
