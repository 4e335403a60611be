//! The authority's opaque tokens. They carry no signature, so verifying one means asking the
//! authority about it.

use std::sync::Arc;

use super::lease::LeaseStatus;
use super::rules::IssuerRules;
use super::verified::{Proof, Verified};
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::forward::Forwarding;
use crate::policy::identity::{ClaimNames, Identity};

/// Asks the authority about its opaque tokens.
pub trait OpaqueTokenSource {
    /// Returns what the authority says about `token`, or why the token is refused.
    fn look_up(&self, token: &[u8]) -> impl Future<Output = Result<OpaqueToken, Denial>> + Send;
}

/// What the authority says about a token that it knows.
pub struct OpaqueToken {
    /// The claims that the token would have as a JWT.
    pub claims: Claims,
    /// The lease that the token ends with, if it has one.
    pub lease: Option<Arc<LeaseStatus>>,
    /// False if the answer holds for one request only.
    pub cacheable: bool,
}

/// Reads claims that the authority wrote, in the way that a gate reads them.
///
/// The authority uses this to hold its stored tokens against revocations and warrants. The result
/// proves nothing, so no gate can forward a request with it.
pub fn own_identity(claims: Claims) -> Result<Identity, Denial> {
    Verified::from_authority(claims, None, false, &Forwarding::default())
        .map(Verified::into_identity)
}

/// Works like [`own_identity`], for the claims of an outside token that the authority has recorded.
pub fn recorded_identity(claims: Claims, names: ClaimNames) -> Result<Identity, Denial> {
    let rules = IssuerRules { claims: names, ..IssuerRules::new(Vec::new(), None) };
    let proof = Proof::Opaque { lease: None, is_counted_use: false };
    Verified::new(claims, &rules, &[], proof, &Forwarding::default()).map(Verified::into_identity)
}
