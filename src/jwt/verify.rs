//! Turns a bearer token into a verified identity, for all the issuers of one configuration.
//!
//! Invariants:
//!
//! - A token enters the cache only here, and only after its signature or the authority has proved
//!   it.
//! - A cached token is returned only while its proof holds and its times are valid.
//! - The cache belongs to one [`Verifier`], so no entry outlasts the rules that it was checked by.
//! - A JWT is checked against exactly one issuer, the one whose name equals its `iss`.
//! - [`Verifier::verify`] never waits. If new keys or the authority might help, its error says so,
//!   and the caller does the waiting.
//!
//! `jsonwebtoken::decode` is not used, because it checks the times only once and against the
//! system's clock, and because the issuer has to be read from the claims before a key can be
//! chosen.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use foldhash::HashMap;

use super::cache::{CacheSize, Cached, TokenCache, Unacceptable};
use super::error::{RetryWith, VerifyError, require_valid_at};
use super::issuer::Issuer;
use super::opaque::{OpaqueToken, OpaqueTokenSource};
use super::purpose::Purpose;
use super::token::{Unverified, is_opaque};
use super::verified::{Proof, Verified};
use crate::policy::denial::Denial;
use crate::policy::excerpt;
use crate::policy::forward::Forwarding;
use crate::policy::time::Time;

/// How long an expired opaque token stays in the cache, so that its holder is told that it expired.
const KEEP_EXPIRED_OPAQUE: Duration = Duration::from_mins(10);

/// The trusted issuers of one configuration, and the cache of the tokens that they signed.
pub struct Verifier {
    issuers: HashMap<Box<str>, Arc<Issuer>>,
    authority: Option<OwnIssuer>,
    forwarding: Forwarding,
    cache: Option<TokenCache>,
}

/// The authority as an issuer. This is empty until the authority's keys have arrived.
pub type OwnIssuer = Arc<ArcSwapOption<Issuer>>;

/// Whether a token was found in the cache, or was checked against its signature or the authority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VerifiedBy {
    Cache,
    Source,
}

impl Verifier {
    pub fn new(
        issuers: Vec<Issuer>,
        authority: Option<OwnIssuer>,
        forwarding: Forwarding,
        cache: CacheSize,
    ) -> Self {
        let mut by_name = HashMap::default();
        for issuer in issuers.into_iter().map(Arc::new) {
            for name in &issuer.rules.names {
                by_name.insert(name.clone(), issuer.clone());
            }
        }
        Self { issuers: by_name, authority, forwarding, cache: TokenCache::new(cache) }
    }

    /// Verifies an access token. For an opaque token that is not in the cache, the error tells the
    /// caller to use [`Self::verify_opaque`].
    pub fn verify(
        &self,
        token: &[u8],
        now: Time,
    ) -> Result<(Arc<Verified>, VerifiedBy), VerifyError> {
        match self.cache.as_ref().and_then(|cache| cache.get(token)) {
            Some(Cached::Verified(verified)) if verified.proof_holds(now) => {
                return Ok((require_valid_at(verified, now)?, VerifiedBy::Cache));
            }
            Some(Cached::Unacceptable(refused)) if refused.keys.trusts(refused.signer, now) => {
                return Err(refused.denial.clone().into());
            }
            Some(Cached::Verified(_) | Cached::Unacceptable(_)) | None => {}
        }
        if self.is_opaque_token(token) {
            let denial =
                Denial::StateUnavailable("the authority could not be asked about the token");
            return Err(VerifyError { retry_with: Some(RetryWith::Authority), ..denial.into() });
        }
        let verified = self.verify_jwt(token, now)?;
        Ok((require_valid_at(verified, now)?, VerifiedBy::Source))
    }

    /// Checks all but the token's times, and remembers the result if the signature is good.
    fn verify_jwt(&self, token: &[u8], now: Time) -> Result<Arc<Verified>, VerifyError> {
        let parsed = Unverified::parse(token)?;
        let issuer = self.issuer(parsed.issuer()?)?;
        let signed = issuer.check_signature(parsed, now)?;
        let signer = signed.signer();
        match issuer.check_claims(signed, Purpose::Access, &self.forwarding) {
            Ok(verified) => {
                let verified = Arc::new(verified);
                self.remember(token, &verified);
                Ok(verified)
            }
            Err(denial) => {
                if let Some(cache) = &self.cache {
                    let keys = issuer.keys.clone();
                    let refused = Unacceptable { keys, signer, denial: denial.clone() };
                    cache.insert(token, Cached::Unacceptable(Arc::new(refused)));
                }
                Err(denial.into())
            }
        }
    }

    /// Verifies an opaque token by asking `source`. `clock` is read after the answer has arrived.
    pub async fn verify_opaque(
        &self,
        token: &[u8],
        source: &impl OpaqueTokenSource,
        clock: impl FnOnce() -> Time,
    ) -> Result<Arc<Verified>, VerifyError> {
        let OpaqueToken { claims, lease, cacheable } = source.look_up(token).await?;
        let verified =
            Arc::new(Verified::from_authority(claims, lease, !cacheable, &self.forwarding)?);
        if cacheable {
            self.remember(token, &verified);
        }
        require_valid_at(verified, clock())
    }

    pub(super) fn remember(&self, token: &[u8], verified: &Arc<Verified>) {
        if let Some(cache) = &self.cache {
            cache.insert(token, Cached::Verified(verified.clone()));
        }
    }

    /// Whether this is one of the authority's opaque tokens, which an upstream must never see.
    pub fn is_opaque_token(&self, token: &[u8]) -> bool {
        self.has_authority() && is_opaque(token)
    }

    pub fn has_authority(&self) -> bool {
        self.authority.is_some()
    }

    /// The issuer that a token claims to be from.
    pub fn issuer_of(&self, token: &[u8]) -> Result<Arc<Issuer>, Denial> {
        self.issuer(Unverified::parse(token)?.issuer()?)
    }

    /// Checks that the proof of a token still holds. The token was verified earlier, perhaps under
    /// another configuration, so its issuer is looked up again by name.
    pub fn check_proof(&self, verified: &Verified, now: Time) -> Result<(), Denial> {
        match verified.proof {
            Proof::Signed { signer, .. } => match self.issuer(&verified.identity().issuer) {
                Ok(issuer) if issuer.keys.trusts(signer, now) => Ok(()),
                _ => Err(Denial::invalid("the key that signed the token is no longer trusted")),
            },
            Proof::Opaque { .. } => {
                // An expired token passes here, because its route decides whether expiry ends a
                // stream.
                if verified.proof_holds(now) || verified.check_expiry(now).is_err() {
                    return Ok(());
                }
                Err(Denial::StateUnavailable("the gate has lost track of the token"))
            }
        }
    }

    /// Removes the tokens that can't pass again from the cache. If a client still sends such a
    /// token, that costs one signature check until the next pruning.
    pub fn prune(&self, now: Time) {
        let Some(cache) = &self.cache else {
            return;
        };
        cache.retain(|cached| {
            let Cached::Verified(token) = cached else { return false };
            let cutoff = match token.proof {
                Proof::Signed { .. } => now,
                Proof::Opaque { .. } => now.minus(KEEP_EXPIRED_OPAQUE),
            };
            token.proof_holds(now) && token.check_expiry(cutoff).is_ok()
        });
    }

    /// The issuers of the config.
    pub fn issuers(&self) -> impl Iterator<Item = (&str, &Issuer)> {
        self.issuers.iter().map(|(name, issuer)| (&**name, &**issuer))
    }

    /// For a name that is not trusted, finds a configured issuer that differs from it only in the
    /// scheme, the case or a final slash. This is for hints, and never decides anything.
    pub fn similar_issuer(&self, name: &str) -> Option<&str> {
        fn stem(name: &str) -> &str {
            name.split_once("://").map_or(name, |(_, rest)| rest).trim().trim_end_matches('/')
        }
        if self.issuers.contains_key(name) {
            return None;
        }
        let similar =
            self.issuers.keys().find(|known| stem(known).eq_ignore_ascii_case(stem(name)));
        similar.map(AsRef::as_ref)
    }

    pub fn forwarding(&self) -> &Forwarding {
        &self.forwarding
    }

    pub fn cache_usage(&self) -> CacheSize {
        self.cache.as_ref().map_or(CacheSize { tokens: 0, bytes: 0 }, TokenCache::usage)
    }

    /// The authority comes before an entry of `issuers` with the same name. If its tokens were
    /// verified as that entry's, their sessions could not be revoked.
    fn issuer(&self, name: &str) -> Result<Arc<Issuer>, Denial> {
        if let Some(authority) = &self.authority
            && let Some(own) = authority.load_full()
            && own.rules.is_named(name)
        {
            return Ok(own);
        }
        self.issuers.get(name).cloned().ok_or_else(|| self.untrusted_issuer(name))
    }

    fn untrusted_issuer(&self, name: &str) -> Denial {
        let similar = self.similar_issuer(name);
        let hint =
            similar.map(|similar| format!(", which is not exactly the configured {similar:?}"));
        Denial::TokenInvalid {
            message: "the token's issuer is not trusted".into(),
            detail: Some(format!("`iss` is {:?}{}", excerpt(name, 200), hint.unwrap_or_default())),
        }
    }
}
