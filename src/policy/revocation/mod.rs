//! The revocation list: entries read from files, and tokens that warrants have intercepted.
//! Both halves are exact.

mod entry;
mod id;
mod intercepted;
mod interception;
mod keys;
mod lookup;
mod set;

pub use entry::Entry;
pub use id::RevocationId;
pub use intercepted::{Added, Intercepted};
pub use interception::Interception;
pub use keys::RevocationKeys;
pub use lookup::{RevocationSource, find, in_files};
pub use set::{RevocationSet, SetFull};
