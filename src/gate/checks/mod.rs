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

use crate::policy::listed_enum::listed_enum;

listed_enum! {
    /// The checks before the token is verified. They run in the order in which they are declared.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum RequestCheck {
        /// Who is the client, behind any trusted proxies? This is first, so that even the earliest
        /// refusal is logged with the right client.
        ClientAddress,
        /// Can the request's head be read in only one way? No rule may be applied to a request
        /// that the upstream might read differently.
        Head,
        /// Which route does the request take? This comes before any cryptography, because a public
        /// route needs no token.
        Route,
        /// Has the gate heard from its authority recently enough to judge a token? A gate that is
        /// behind may lack the authority's keys, and would call a good token invalid.
        Freshness,
    }
}

listed_enum! {
    /// The checks after the token is verified. They run in the order in which they are declared.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum TokenCheck {
        /// If the token had been revoked, would the lists still say so?
        Retention,
        /// Is the token on a revocation list? This comes before warrants, so that a token is
        /// intercepted once and not on every request.
        Revocation,
        /// Does a warrant refuse this request? This comes before the checks that only refuse. A
        /// stolen token is often used from the wrong place or for the wrong thing, and that must
        /// not hide the token from a warrant.
        Warrants,
        /// May the token be used from this address?
        Binding,
        /// May the route be used from this address?
        RouteAddress,
        /// Is there a route, and does the token have the scopes, claims and area that it needs?
        /// This is last, so that a revoked token never learns what a route requires.
        Access,
    }
}
