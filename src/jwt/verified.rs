//! The proof that an identity is genuine, whether it came as a JWT or as an opaque token.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::issuer::{Issuer, IssuerRules, VerifyError};
use super::ring::Signer;
use crate::policy::address::{Networks, parse_network};
use crate::policy::claim::{Claim, Claims};
use crate::policy::denial::Denial;
use crate::policy::forward::{Forwarding, IdentityHeaders};
use crate::policy::identity::{Checked, Identity};
use crate::policy::revocation::RevocationSource;
use crate::policy::time::Time;

/// A token that is known to be genuine.
///
/// Only this folder can make a `Verified`, and only from a token: it checks the token's signature,
/// or it asks the authority about an opaque token. Claims alone are never enough:
///
/// ```compile_fail,E0624
/// # use bailiff::jwt::Verified;
/// let _ = Verified::vouched;
/// ```
pub struct Verified {
    identity: Identity,
    headers: IdentityHeaders,
    pub(super) proof: Proof,
    not_before: Time,
    expires: Time,
    too_old: Time,
}

pub(super) enum Proof {
    Signed(Arc<Issuer>, Signer),
    /// With the lease that it stands or falls by, if there is one.
    Vouched(Option<Arc<LeaseStatus>>),
}

/// What a gate knows of a lease. The feed keeps it current.
pub struct LeaseStatus {
    expires: AtomicI64,
    ended: AtomicBool,
    /// Changes may have been missed, so the authority has to be asked again.
    doubted: AtomicBool,
}

impl Verified {
    /// `claims` must have come from the authority.
    pub(super) fn vouched(
        claims: Claims,
        standing: Option<Arc<LeaseStatus>>,
        forwarding: &Forwarding,
    ) -> Result<Self, Denial> {
        Self::new(claims, &IssuerRules::own("", None), &[], Proof::Vouched(standing), forwarding)
    }

    pub(super) fn new(
        claims: Claims,
        rules: &IssuerRules,
        signed_part: &[u8],
        proof: Proof,
        forwarding: &Forwarding,
    ) -> Result<Self, Denial> {
        let expires_at = time(&claims, "exp")?.ok_or(Denial::invalid("the token has no `exp`"))?;
        // Whole seconds can't tell a login from a warrant issued just before it.
        let exact =
            rules.own.then(|| claims.text("iat_us")?.parse().ok().map(Time::from_micros)).flatten();
        let issued_at = exact.or(time(&claims, "iat")?);
        let not_before = time(&claims, "nbf")?.max(issued_at).unwrap_or(Time::MIN);
        let too_old = match (rules.max_lifetime, issued_at) {
            (None, _) => Time::MAX,
            (Some(lifetime), Some(issued_at)) => issued_at.plus(lifetime),
            (Some(_), None) => return Err(Denial::invalid("the token has no `iat`")),
        };
        let bound_to = claims.get("bound_cidrs").map(bound_networks).transpose()?;
        let checked = Checked { issued_at, expires_at, bound_to, signed_part, own: rules.own };
        let identity = Identity::new(claims, &rules.claims, checked);
        Ok(Self {
            headers: forwarding.headers(&identity),
            identity,
            proof,
            not_before: not_before.minus(rules.leeway),
            // The authority's tokens are short and easily refreshed, so they end when they say.
            expires: expires_at.plus(if rules.own { Duration::ZERO } else { rules.leeway }),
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

    pub fn check_expiry(&self, now: Time) -> Result<(), Denial> {
        if now >= self.expires
            || self.lease().is_some_and(|lease| now.micros() >= lease.expires.load(Acquire))
        {
            Err(Denial::TokenExpired("the token has expired"))
        } else if now >= self.too_old {
            Err(Denial::TokenExpired("the token is older than this service accepts"))
        } else {
            Ok(())
        }
    }

    /// Whether what it rests on is as it was: the key is trusted, or the lease is being followed.
    pub(super) fn is_current(&self, now: Time) -> bool {
        match &self.proof {
            Proof::Signed(issuer, signer) => issuer.keys.trusts(*signer, now),
            Proof::Vouched(lease) => {
                now < self.expires && !lease.as_ref().is_some_and(|lease| lease.is_doubted())
            }
        }
    }

    pub fn check_times(self: Arc<Self>, now: Time) -> Result<Arc<Self>, VerifyError> {
        let early = (now < self.not_before).then(|| Denial::invalid("the token is not valid yet"));
        match self.check_expiry(now).err().or(early) {
            None => Ok(self),
            Some(denial) => Err(VerifyError::outside_validity(denial, self)),
        }
    }

    pub(super) fn weight(&self) -> usize {
        let headers = self.headers.iter().map(|header| size_of_val(header) + 32 + header.1.len());
        size_of::<Self>() + self.identity.weight() + headers.sum::<usize>()
    }

    /// The lease that an opaque token ends with.
    pub fn lease(&self) -> Option<&LeaseStatus> {
        match &self.proof {
            Proof::Vouched(standing) => standing.as_deref(),
            Proof::Signed(..) => None,
        }
    }
}

impl LeaseStatus {
    pub fn until(expires: Time) -> Self {
        Self { expires: expires.micros().into(), ended: false.into(), doubted: false.into() }
    }

    pub fn renew(&self, expires: Time) {
        self.expires.store(expires.micros(), Release);
    }

    pub fn end(&self) {
        self.ended.store(true, Release);
    }

    /// Refuses the token once its lease has ended.
    pub fn check_not_ended(&self) -> Result<(), Denial> {
        if self.ended.load(Acquire) {
            return Err(Denial::Revoked(RevocationSource::AtAuthority));
        }
        Ok(())
    }

    pub fn doubt(&self) {
        self.doubted.store(true, Release);
    }

    fn is_doubted(&self) -> bool {
        self.doubted.load(Acquire)
    }
}

/// A claim that holds a time.
pub fn time(claims: &Claims, name: &str) -> Result<Option<Time>, Denial> {
    let seconds = |claim: &Claim| match claim {
        Claim::Number(text) => text.parse().ok().filter(|seconds: &f64| seconds.is_finite()),
        _ => None,
    };
    let read = |claim| {
        seconds(claim)
            .ok_or_else(|| Denial::invalid(format!("the token's `{name}` is not a number")))
    };
    Ok(claims.get(name).map(read).transpose()?.map(Time::from_fractional_seconds))
}

/// A binding that can't be read refuses the token; ignoring it would let the token go anywhere.
fn bound_networks(claim: &Claim) -> Result<Networks, Denial> {
    let networks = (claim.items().iter())
        .flat_map(|item| item.text().unwrap_or_default().split(','))
        .map(|text| parse_network(text.trim()));
    (networks.collect::<Option<_>>())
        .ok_or(Denial::invalid("the token's `bound_cidrs` holds something that is not a network"))
}
