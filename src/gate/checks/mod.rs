//! The one list of checks, and why it has this order.
//!
//! A request is decided in three steps:
//!
//! 1. [`RequestCheck::ALL`] looks at the request alone.
//! 2. The token is verified, if the route needs one. No later check sees an unverified token, so
//!    a forgery can't get a real token revoked.
//! 3. [`TokenCheck::ALL`] looks at the verified token together with the request.
//!
//! Four callers walk these lists: the stack, the re-check of open streams, `explain`, and the
//! authority. A check only decides. It changes nothing, so `explain` can run it; the caller counts,
//! logs and intercepts. A caller that leaves checks out matches on every variant, so a new check
//! does not compile until each of those callers says whether it applies.

mod head;
mod request;
mod token;

pub use request::{FORWARDED_FOR, Findings, RequestChecker};
pub use token::{Lists, TokenChecker};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestCheck {
    /// Who is the client, behind any trusted proxies?
    ClientAddress,
    /// Can the request's head be read in only one way?
    Head,
    /// Which route does the request take, and does it need a token?
    Route,
    /// Has the gate heard from its authority recently enough to judge a token?
    Freshness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenCheck {
    /// If the token had been revoked, would the lists still say so?
    Retention,
    /// Is the token on a revocation list?
    Revocation,
    /// Does a warrant refuse this request?
    Warrants,
    /// May the token be used from this address?
    Binding,
    /// May the route be used from this address?
    RouteAddress,
    /// Is there a route, and does the token have the scopes, claims and area that it needs?
    Access,
}

impl RequestCheck {
    pub const ALL: [Self; 4] = [
        // This is first, so that even the earliest refusal is logged with the right client.
        Self::ClientAddress,
        // No rule may be applied to a request that the upstream might read differently.
        Self::Head,
        // This comes before any cryptography, because a public route needs no token.
        Self::Route,
        // A gate that is behind may lack the authority's keys, and would call a good token invalid.
        Self::Freshness,
    ];
}

impl TokenCheck {
    pub const ALL: [Self; 6] = [
        Self::Retention,
        // This comes before warrants, so that a token is intercepted once and not on every request.
        Self::Revocation,
        // Warrants come before the checks that only refuse. A stolen token is often used from the
        // wrong place or for the wrong thing, and that must not hide it from a warrant.
        Self::Warrants,
        Self::Binding,
        Self::RouteAddress,
        // This is last, so that a revoked token never learns what a route requires.
        Self::Access,
    ];
}
