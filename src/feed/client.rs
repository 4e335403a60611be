//! The calls that a gate makes to its authority, in the same process or over the network.

use futures_util::future::BoxFuture;

use crate::api_types::feed::{Report, ReportReply, Resolution};

/// An error says why the authority gave no answer. Callers log it, so it must not hold a token.
pub trait AuthorityClient: Send + Sync {
    fn resolve(&self, token: String) -> BoxFuture<'_, Result<Resolution, String>>;
    fn report(&self, report: Report) -> BoxFuture<'_, Result<ReportReply, String>>;
}
