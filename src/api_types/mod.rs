//! The requests and replies of the authority's API, which the authority and its clients share.
//!
//! The schemas in `/openapi.yaml` are generated from these types, so a doc comment here is also
//! read by users of the API. The names of the fields are the wire format, and must not change.
//!
//! A client may talk to an older or a newer authority. So no reply type refuses an unknown field,
//! and a field that is added later must be an `Option` or have `#[serde(default)]`.
//!
//! A request type shows the canonical JSON form of a request. The authority also accepts looser
//! forms, such as a form body or a number in quotes; see `authority/api/input.rs`.

pub mod areas;
pub mod error;
pub mod events;
pub mod explain;
pub mod feed;
pub mod gates;
pub mod keys;
pub mod leases;
pub mod oauth;
pub mod revocations;
mod scalars;
pub mod sessions;
pub mod traffic;
pub mod users;
pub mod vault;
pub mod warrants;

pub use scalars::{Empty, Moment, Seconds, TextList, Timestamp};
