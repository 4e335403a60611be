//! Bailiff's own routes about leases: `/v1/sys/leases/search` and `/v1/sys/long-lived`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Timestamp;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LeaseSearchQuery {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<LeaseKind>,
    /// A part of a subject or of a path, a lease's id, or a token's accessor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    /// Find the children of the lease with this id. This goes without another filter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<String>,
    /// Find the tokens that have no parent. This goes without another filter.
    #[serde(default)]
    pub roots: bool,
    /// The `next` of the page before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<String>,
    /// The size of a page, from 1 to 500. The default is 50.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LeaseKind {
    Session,
    Token,
    Secret,
}

/// One page of the leases that a search found.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LeasePage {
    pub leases: Vec<LeaseSummary>,
    /// The `after` of the next page. Null on the last page.
    pub next: Option<String>,
    /// How many leases match. Only the first page has this number.
    pub total: Option<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LeaseSummary {
    pub id: String,
    pub subject: Option<String>,
    pub issued_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub renewable: bool,
    #[serde(flatten)]
    pub details: LeaseDetails,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum LeaseDetails {
    Session { tenant: String, profile: String, area: Option<String>, refreshed_at: Timestamp },
    Token { tenant: Option<String>, accessor: Option<String>, policies: Vec<String>, children: i64 },
    Secret,
}

/// Who holds tokens or sessions that outlast `authority.login.token_lifetime`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LongLivedReport {
    pub holders: Vec<LongLivedHolder>,
    /// Whether this request has cut them to that lifetime.
    #[serde(default)]
    pub fixed: bool,
    /// That lifetime in seconds. Null if it is not set.
    pub token_lifetime: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LongLivedHolder {
    pub subject: String,
    /// Where the subject logged in. Null for a root token.
    pub origin: Option<String>,
    pub tokens: usize,
    /// When the last of the tokens expires. Null if they never expire.
    pub last_expiry: Option<Timestamp>,
    /// True for root tokens, which are listed but never changed.
    #[serde(default)]
    pub spared: bool,
}
