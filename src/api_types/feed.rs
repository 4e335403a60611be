//! What a gate and its authority say to each other. Times are microseconds since the Unix epoch.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::policy::revocation::{Interception, RevocationId};
use crate::store::Cursor;

/// Raised when an older gate would misread the feed. A new kind of change or warrant doesn't need
/// that: a gate that meets one refuses requests and says so.
pub const VERSION: u32 = 1;

/// One line of the feed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// Everything follows, as `Part`s up to an `End`.
    Snapshot {
        version: u32,
    },
    Part(Change),
    End(Cursor),
    /// Unparsed, so that a replica can pass on what a newer one wrote.
    Change {
        cursor: Cursor,
        body: Box<RawValue>,
    },
    /// The gate has all that there is.
    Heartbeat {},
}

/// An entry of the change log.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Change {
    /// With their expiries.
    Revoked(Vec<(RevocationId, i64)>),
    Warrant(IssuedWarrant),
    Lifted(String),
    Trust(Trust),
    /// The handles of service tokens.
    Ended(Vec<String>),
    Renewed {
        handle: String,
        expires: i64,
    },
}

/// A warrant that was issued at the authority.
#[derive(Clone, Serialize, Deserialize)]
pub struct IssuedWarrant {
    /// Its id, after `tenants/NAME/` if it is confined.
    pub name: String,
    pub tenant: Option<String>,
    /// As in a file.
    pub warrant: Box<RawValue>,
    /// The lease handle of the issuing token.
    pub token: Option<String>,
    /// Who that was, for people.
    pub by: String,
    pub at: i64,
}

/// How to verify the authority's JWTs. Public keys only.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Trust {
    pub issuer: String,
    pub audiences: Vec<String>,
    pub keys: Vec<TrustedKey>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TrustedKey {
    pub jwk: Value,
    pub until: Option<i64>,
}

/// The authority's word on an opaque token.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Resolution {
    Valid {
        /// As a JWT would have them.
        claims: Value,
        /// The handle and expiry of the lease that it stands or falls by.
        lease: Option<(String, i64)>,
        /// Of the change log, when this was true.
        position: i64,
        /// Each use is counted, so the answer holds for one request.
        once: bool,
    },
    Expired,
    Revoked,
    Unknown,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    /// New each time the gate starts.
    pub gate: String,
    pub name: String,
    /// All changes up to here are in force.
    pub position: i64,
    /// That position's, so that one from before a restore is not taken for the same one after it.
    #[serde(default)]
    pub tag: Option<i64>,
    /// Why the gate refuses every token, if it does.
    pub problem: Option<String>,
    pub interceptions: Vec<Interception>,
    /// Since the last report: `decision:REASON` and `warrant:ID`.
    pub counts: Vec<(String, u64)>,
    pub leaving: bool,
}
