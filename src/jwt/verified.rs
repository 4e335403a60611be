//! The proof that an identity is genuine, whether it came as a JWT or as an opaque token.
//!
//! Invariants:
//!
//! - A [`Verified`] always has an expiry. An `exp`, `nbf`, `iat` or network binding that can't be
//!   read refuses the token, and is never skipped.
//! - A `Verified` says who the token is about, and not that the token may be used. It may have
//!   expired, been revoked or lost its key since it was made, so those checks run on each request.
//! - A `Verified` never changes, so requests on all threads share it. What can change is behind its
//!   [`Proof`]: the issuer's keys, or the status of the lease.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::lease::LeaseStatus;
use super::ring::{KeyCell, Signer};
use super::rules::IssuerRules;
use crate::policy::address::{Networks, parse_network};
use crate::policy::claim::{Claim, Claims};
use crate::policy::denial::Denial;
use crate::policy::forward::{Forwarding, IdentityHeaders};
use crate::policy::identity::{Identity, VerifiedParts};
use crate::policy::time::Time;

/// A token that is known to be genuine.
///
/// Only this folder can make a `Verified`, and only from a token: it checks the token's signature,
/// or it asks the authority about an opaque token. Claims alone are never enough:
///
/// ```compile_fail,E0624
/// # use bailiff::jwt::Verified;
/// let _ = Verified::from_authority;
/// ```
pub struct Verified {
    identity: Identity,
    headers: IdentityHeaders,
    pub(super) proof: Proof,
    /// The later of `nbf` and `iat`, less the leeway.
    not_before: Time,
    /// `exp`, plus any leeway.
    expires: Time,
    /// When the token reaches the issuer's `max_lifetime`.
    too_old: Time,
}

/// Why a token is known to be genuine.
pub(super) enum Proof {
    /// One of the issuer's `keys` verified the JWT's signature.
    Signed { keys: Arc<KeyCell>, signer: Signer },
    /// The authority knows the opaque token. If the token has a lease, it ends with that lease.
    Opaque { lease: Option<Arc<LeaseStatus>>, is_counted_use: bool },
}

impl Verified {
    /// `claims` must have come from the authority.
    pub(super) fn from_authority(
        claims: Claims,
        lease: Option<Arc<LeaseStatus>>,
        is_counted_use: bool,
        forwarding: &Forwarding,
    ) -> Result<Self, Denial> {
        Self::new(
            claims,
            &IssuerRules::own("", None),
            &[],
            Proof::Opaque { lease, is_counted_use },
            forwarding,
        )
    }

    pub(super) fn new(
        claims: Claims,
        rules: &IssuerRules,
        signed_part: &[u8],
        proof: Proof,
        forwarding: &Forwarding,
    ) -> Result<Self, Denial> {
        let expires_at =
            time_claim(&claims, "exp")?.ok_or(Denial::invalid("the token has no `exp`"))?;
        let issued_at = issued_at(&claims, rules)?;
        let not_before = time_claim(&claims, "nbf")?.max(issued_at).unwrap_or(Time::MIN);
        let too_old = match (rules.max_lifetime, issued_at) {
            (None, _) => Time::MAX,
            (Some(lifetime), Some(issued_at)) => issued_at.plus(lifetime),
            (Some(_), None) => return Err(Denial::invalid("the token has no `iat`")),
        };
        let bound_to = claims.get("bound_cidrs").map(bound_networks).transpose()?;
        let checked =
            VerifiedParts { issued_at, expires_at, bound_to, signed_part, own: rules.own };
        let identity = Identity::new(claims, &rules.claims, checked);
        // The authority's tokens are short-lived and easy to refresh, so they end exactly at `exp`.
        let expiry_leeway = if rules.own { Duration::ZERO } else { rules.leeway };
        Ok(Self {
            headers: forwarding.headers(&identity),
            identity,
            proof,
            not_before: not_before.minus(rules.leeway),
            expires: expires_at.plus(expiry_leeway),
            too_old,
        })
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub(super) fn into_identity(self) -> Identity {
        self.identity
    }

    /// The identity headers for the upstream, prepared once per token.
    pub fn headers(&self) -> &[(HeaderName, HeaderValue)] {
        &self.headers
    }

    /// The lease that an opaque token ends with.
    pub fn lease(&self) -> Option<&LeaseStatus> {
        match &self.proof {
            Proof::Opaque { lease, .. } => lease.as_deref(),
            Proof::Signed { .. } => None,
        }
    }

    /// Whether the authority has granted one of the token's limited uses to this very request.
    pub fn is_counted_use(&self) -> bool {
        matches!(self.proof, Proof::Opaque { is_counted_use: true, .. })
    }

    pub fn check_expiry(&self, now: Time) -> Result<(), Denial> {
        if now >= self.expires || self.lease().is_some_and(|lease| lease.has_expired(now)) {
            return Err(Denial::TokenExpired("the token has expired"));
        }
        if now >= self.too_old {
            return Err(Denial::TokenExpired("the token is older than this service accepts"));
        }
        Ok(())
    }

    /// Checks both ends of the time in which the token is valid.
    pub(super) fn check_times(&self, now: Time) -> Result<(), Denial> {
        self.check_expiry(now)?;
        if now < self.not_before {
            return Err(Denial::invalid("the token is not valid yet"));
        }
        Ok(())
    }

    /// Whether the proof still holds. A JWT's key must still be trusted. The authority's answer
    /// about an opaque token holds until `exp`, unless the feed has lost track of the token's
    /// lease.
    pub(super) fn proof_holds(&self, now: Time) -> bool {
        match &self.proof {
            Proof::Signed { keys, signer } => keys.trusts(*signer, now),
            Proof::Opaque { lease, .. } => {
                now < self.expires && !lease.as_ref().is_some_and(|lease| lease.is_stale())
            }
        }
    }

    /// About how many bytes of memory the token takes in the cache.
    pub(super) fn weight(&self) -> usize {
        /// An estimate of what a header allocates in addition to the bytes of its value.
        const HEADER_OVERHEAD: usize = size_of::<(HeaderName, HeaderValue)>() + 32;
        let headers: usize =
            self.headers.iter().map(|(_, value)| HEADER_OVERHEAD + value.len()).sum();
        size_of::<Self>() + self.identity.weight() + headers
    }
}

/// Reads a claim that holds a time in Unix seconds. It is an error if the claim holds anything
/// else.
pub fn time_claim(claims: &Claims, name: &str) -> Result<Option<Time>, Denial> {
    let Some(claim) = claims.get(name) else {
        return Ok(None);
    };
    if let Claim::Number(text) = claim
        && let Ok(seconds) = text.parse::<f64>()
        && seconds.is_finite()
    {
        return Ok(Some(Time::from_fractional_seconds(seconds)));
    }
    Err(Denial::invalid(format!("the token's `{name}` is not a number")))
}

/// The authority adds `iat_us`, in microseconds, because whole seconds can't tell whether a login
/// came before or after a warrant that was issued in the same second.
fn issued_at(claims: &Claims, rules: &IssuerRules) -> Result<Option<Time>, Denial> {
    let in_seconds = time_claim(claims, "iat")?;
    if rules.own
        && let Some(text) = claims.text("iat_us")
        && let Ok(micros) = text.parse()
    {
        return Ok(Some(Time::from_micros(micros)));
    }
    Ok(in_seconds)
}

/// A binding that can't be read refuses the token. Ignoring it would let the token be used
/// anywhere.
fn bound_networks(claim: &Claim) -> Result<Networks, Denial> {
    let texts = claim.items().iter().flat_map(|item| item.text().unwrap_or_default().split(','));
    let networks: Option<Networks> = texts.map(|text| parse_network(text.trim())).collect();
    networks
        .ok_or(Denial::invalid("the token's `bound_cidrs` holds something that is not a network"))
}
