//! The messages between a gate and its authority. Times are microseconds since the Unix epoch.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::users::UserName;
use crate::policy::revocation::{Interception, RevocationId};
use crate::store::Cursor;

/// Raise this when an older gate would misread the feed. A new kind of change or of warrant needs
/// no new version, because a gate that meets an unknown kind refuses requests and reports why.
pub const VERSION: u32 = 1;

/// In a [`Report`], this stands between the id of a gate and the id of one of its runs.
pub const RUN_SEPARATOR: char = '/';
/// The most runs that one [`Report`] can replace.
pub const MAX_REPLACED_RUNS: usize = 16;

/// Where a gate resumes the feed. Without `position` and `tag`, the feed begins with a snapshot.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct FeedQuery {
    /// The version of the feed that the gate reads.
    pub version: Option<u64>,
    /// The position of the last change that the gate has.
    pub position: Option<u64>,
    /// The tag of that change.
    pub tag: Option<u64>,
    /// Asks for `clock` lines, which tell how old each heartbeat is.
    pub clock: Option<bool>,
    /// Asks for a snapshot's warrants and revocations in binary blocks, in place of lines.
    pub compact: Option<bool>,
}

/// One line of the feed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// The whole state follows, as `Part`s up to an `End`.
    Snapshot {
        version: u32,
    },
    Part(Change),
    End(Cursor),
    /// The body is not parsed, so that a replica can pass on what a newer replica wrote.
    Change {
        cursor: Cursor,
        body: Box<RawValue>,
    },
    /// The gate has received every change so far.
    Heartbeat {},
    /// When the replica read the lines that follow, in milliseconds since this feed started. A gate
    /// of release 0.1.0 can't read this message, so only a gate that asks for it gets it.
    Clock(u64),
}

/// An entry of the change log.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Change {
    /// The revoked ids, each with its expiry.
    Revoked(Vec<(RevocationId, i64)>),
    Warrant(IssuedWarrant),
    Lifted(String),
    Trust(Trust),
    /// The handles of the service tokens that have ended.
    Ended(Vec<String>),
    Renewed {
        handle: String,
        expires: i64,
    },
}

/// A warrant that was issued at the authority.
#[derive(Clone, Serialize, Deserialize)]
pub struct IssuedWarrant {
    /// The warrant's id. For a tenant's warrant, this is `tenants/NAME/ID`.
    pub name: String,
    pub tenant: Option<String>,
    /// The warrant as it would be written in a file, in a form that release 0.1.0 can read.
    pub warrant: Box<RawValue>,
    /// The warrant as it was issued, if release 0.1.0 can't read that form.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<Box<RawValue>>,
    /// The lease handle of the issuing token.
    pub token: Option<String>,
    /// Who issued the warrant, for people to read.
    pub by: String,
    pub at: i64,
    /// Whether a caller with rights over all warrants issued this. Release 0.1.0 did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by_operator: Option<bool>,
    /// The user, if this warrant is a lock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locks: Option<UserName>,
}

impl IssuedWarrant {
    /// The warrant as it was issued.
    pub fn definition(&self) -> &RawValue {
        self.original.as_ref().unwrap_or(&self.warrant)
    }
}

/// How to verify the authority's JWTs. This holds public keys only.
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

/// A gate's question about an opaque token.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ResolveRequest {
    pub token: String,
    /// Asks without spending a use of the token, as `explain` does.
    #[serde(default)]
    pub inspect: bool,
}

/// The authority's answer about an opaque token.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Resolution {
    Valid {
        /// The claims that a JWT would have for this token.
        claims: Value,
        /// The handle and expiry of the lease that the token ends with.
        lease: Option<(String, i64)>,
        /// The position of the change log at which this answer was true.
        position: i64,
        /// Whether the answer holds for one request only, because each use is counted.
        once: bool,
    },
    Expired,
    Revoked,
    Unknown,
}

/// What a gate tells its authority every few seconds.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Report {
    /// The id of this run of the gate, which is new each time the gate starts. The part before a
    /// `/` is the gate's own id, which the gate keeps in its `state_dir`.
    pub gate: String,
    /// The earlier runs of this gate. They have ended, so nobody needs to wait for them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaces: Vec<String>,
    pub name: String,
    /// The gate's release. A gate of release 0.1.0 sends none.
    #[serde(default)]
    pub version: Option<String>,
    /// The gate enforces all changes up to this position.
    pub position: i64,
    /// The tag of that position. It tells a position from before a restore from the same one after.
    #[serde(default)]
    pub tag: Option<i64>,
    /// For how many seconds the gate keeps serving once it is disconnected.
    #[serde(default)]
    pub max_stale: Option<u64>,
    /// Why the gate refuses every token, if it does.
    pub problem: Option<String>,
    #[schemars(with = "Vec<Map<String, Value>>")]
    pub interceptions: Vec<Interception>,
    /// The counts since the last report, named `decision:REASON` and `warrant:ID`.
    pub counts: Vec<(String, u64)>,
    /// Whether the gate is shutting down.
    pub leaving: bool,
}

/// The authority's answer to a [`Report`].
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ReportReply {
    /// When its warrants change, the gate should report at a random moment within this many
    /// milliseconds. Release 0.1.0 neither sends nor reads this.
    #[serde(default)]
    pub spread_ms: u64,
}
