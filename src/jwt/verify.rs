//! From a bearer token to a verified identity.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use foldhash::HashMap;

use super::cache::{CacheSize, TokenCache};
use super::issuer::{Issuer, RetryWith, VerifyError};
use super::opaque::{OpaqueToken, OpaqueTokenSource};
use super::purpose::Purpose;
use super::token::{Unverified, is_opaque};
use super::verified::{Proof, Verified};
use crate::policy::denial::Denial;
use crate::policy::excerpt;
use crate::policy::forward::Forwarding;
use crate::policy::time::Time;

/// The trusted issuers of one configuration. The cache lives and dies with it, so no entry
/// outlasts the rules that it was checked by.
pub struct Verifier {
    issuers: HashMap<Box<str>, Arc<Issuer>>,
    authority: Option<OwnIssuer>,
    forwarding: Forwarding,
    cache: Option<TokenCache>,
}

/// The authority as an issuer. Empty until it has been heard from.
pub type OwnIssuer = Arc<ArcSwapOption<Issuer>>;

/// How a token was found good.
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
            by_name.extend(issuer.rules.names.iter().map(|name| (name.clone(), issuer.clone())));
        }
        Self { issuers: by_name, authority, forwarding, cache: TokenCache::new(cache) }
    }

    pub fn verify(
        &self,
        token: &[u8],
        now: Time,
    ) -> Result<(Arc<Verified>, VerifiedBy), VerifyError> {
        let cached = self.cache.as_ref().and_then(|cache| cache.get(token));
        if let Some(verified) = cached.filter(|verified| verified.is_current(now)) {
            return Ok((verified.check_times(now)?, VerifiedBy::Cache));
        }
        if self.is_opaque_token(token) {
            let denial =
                Denial::StateUnavailable("the authority could not be asked about the token");
            return Err(VerifyError { retry_with: Some(RetryWith::Authority), ..denial.into() });
        }
        let parsed = Unverified::parse(token)?;
        let verified =
            self.issuer(parsed.issuer()?)?.admit(parsed, Purpose::Access, &self.forwarding, now)?;
        let verified = Arc::new(verified).check_times(now)?;
        self.remember(token, &verified);
        Ok((verified, VerifiedBy::Source))
    }

    /// Verifies an opaque token by asking `source`. `clock` is read after the answer has arrived.
    pub async fn verify_opaque(
        &self,
        token: &[u8],
        source: &impl OpaqueTokenSource,
        clock: impl FnOnce() -> Time,
    ) -> Result<Arc<Verified>, VerifyError> {
        let OpaqueToken { claims, lease, cacheable } = source.look_up(token).await?;
        let verified = Arc::new(Verified::vouched(claims, lease, &self.forwarding)?);
        if cacheable {
            self.remember(token, &verified);
        }
        verified.check_times(clock())
    }

    pub(super) fn remember(&self, token: &[u8], verified: &Arc<Verified>) {
        self.cache.iter().for_each(|cache| cache.insert(token, verified.clone()));
    }

    /// Whether this is one of the authority's opaque tokens, which no upstream is to see.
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

    /// For a token verified earlier, perhaps under another configuration: is its key still trusted?
    pub fn check_key(&self, verified: &Verified, now: Time) -> Result<(), Denial> {
        let Proof::Signed(_, signer) = verified.proof else {
            let lost = Denial::StateUnavailable("the gate has lost track of the token");
            return if verified.is_current(now) || verified.check_expiry(now).is_err() {
                Ok(())
            } else {
                Err(lost)
            };
        };
        match self.issuer(&verified.identity().issuer) {
            Ok(issuer) if issuer.keys.trusts(signer, now) => Ok(()),
            _ => Err(Denial::invalid("the key that signed the token is no longer trusted")),
        }
    }

    /// Frees the cache of tokens that can't pass again. An opaque token stays a while, so that its
    /// holder is told that it expired.
    pub fn prune(&self, now: Time) {
        const LINGER: std::time::Duration = std::time::Duration::from_secs(600);
        let linger = |token: &Verified| {
            if matches!(token.proof, Proof::Signed(..)) { now } else { now.minus(LINGER) }
        };
        if let Some(cache) = &self.cache {
            cache
                .retain(|token| token.is_current(now) && token.check_expiry(linger(token)).is_ok());
        }
    }

    /// The issuers of the config.
    pub fn issuers(&self) -> impl Iterator<Item = (&str, &Issuer)> {
        self.issuers.iter().map(|(name, issuer)| (&**name, &**issuer))
    }

    /// The configured issuer that an unknown name differs from only in scheme, case or a last slash.
    pub fn similar_issuer(&self, name: &str) -> Option<&str> {
        fn core(name: &str) -> &str {
            name.split_once("://").map_or(name, |(_, rest)| rest).trim().trim_end_matches('/')
        }
        let mut known = self.issuers.keys().filter(|_| !self.issuers.contains_key(name));
        known.find(|known| core(known).eq_ignore_ascii_case(core(name))).map(AsRef::as_ref)
    }

    pub fn forwarding(&self) -> &Forwarding {
        &self.forwarding
    }

    pub fn cache_usage(&self) -> CacheSize {
        self.cache.as_ref().map_or(CacheSize { tokens: 0, bytes: 0 }, TokenCache::usage)
    }

    /// The authority comes first: as an entry of `issuers`, its sessions could not be revoked.
    fn issuer(&self, name: &str) -> Result<Arc<Issuer>, Denial> {
        let own = self.authority.as_ref().and_then(|own| own.load_full());
        let own = own.filter(|own| own.rules.is_named(name));
        own.or_else(|| self.issuers.get(name).cloned()).ok_or_else(|| self.stranger(name))
    }

    fn stranger(&self, name: &str) -> Denial {
        let near = self.similar_issuer(name);
        let hint = near.map(|near| format!(", which is not exactly the configured {near:?}"));
        Denial::TokenInvalid {
            message: "the token's issuer is not trusted".into(),
            detail: Some(format!("`iss` is {:?}{}", excerpt(name, 200), hint.unwrap_or_default())),
        }
    }
}
