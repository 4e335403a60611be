//! The checks that come before the token is verified.

use std::net::IpAddr;
use std::time::Instant;

use http::header::{ACCESS_CONTROL_REQUEST_METHOD, CONTENT_LENGTH, ORIGIN, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue, Method, Request};

use super::{RequestCheck, head};
use crate::gate::{Mode, credentials};
use crate::policy::address::client_address;
use crate::policy::denial::Denial;
use crate::policy::path::PathReadings;
use crate::policy::route::{self, Target};
use crate::server::UnannouncedBody;
use crate::state::{FeedState, Snapshot};

pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// What a [`RequestCheck`] reads.
pub struct RequestChecker<'a, B> {
    pub request: &'a Request<B>,
    /// Why the request is refused unread, if it is.
    pub unreadable: Option<&'a Denial>,
    pub peer: IpAddr,
    pub mode: Mode,
    pub snapshot: &'a Snapshot,
    pub feed: &'a FeedState,
}

/// What the request checks have found out so far. Each field starts at its strictest value.
pub struct Findings {
    pub client: IpAddr,
    pub readings: PathReadings,
    /// A position in the routes of the snapshot that the checks read.
    pub route: Option<usize>,
    pub needs_token: bool,
    pub close_at_expiry: bool,
}

impl<B> RequestChecker<'_, B> {
    #[inline]
    pub fn run(&self, check: RequestCheck, findings: &mut Findings) -> Result<(), Denial> {
        match check {
            RequestCheck::ClientAddress => findings.client = self.client()?,
            RequestCheck::Head => findings.readings = self.read_head()?,
            RequestCheck::Route => self.choose_route(findings)?,
            RequestCheck::Freshness => self.check_freshness(findings)?,
        }
        Ok(())
    }

    fn client(&self) -> Result<IpAddr, Denial> {
        let trusted = &self.snapshot.rules.trusted_proxies;
        if !trusted.contains(self.peer) {
            return Ok(self.peer);
        }
        let hops = self.request.headers().get_all(FORWARDED_FOR);
        client_address(self.peer, hops.iter().map(HeaderValue::as_bytes), trusted).ok_or(
            Denial::RequestMalformed("X-Forwarded-For holds something that is not an address"),
        )
    }

    fn read_head(&self) -> Result<PathReadings, Denial> {
        if let Some(denial) = self.unreadable {
            return Err(denial.clone());
        }
        head::check(self.request, self.mode, self.snapshot.verifier.forwarding())?;
        Ok(PathReadings::of(self.request.uri().path())?)
    }

    /// A request with no route passes here, and the last check refuses it. Warrants must see it
    /// first, because a warrant on a path that leads nowhere is how a scanner's token gets caught.
    fn choose_route(&self, findings: &mut Findings) -> Result<(), Denial> {
        let target = Target {
            method: self.request.method().as_str(),
            host: head::host(self.request)?,
            path: findings.readings.path(self.request.uri().path()),
            preflight_for: preflight_for(self.request),
        };
        let routes = &self.snapshot.rules.routes;
        findings.route = route::select(routes, target)?;
        if let Some(route) = findings.route.and_then(|position| routes.get(position)) {
            findings.needs_token = route.needs_token(target);
            findings.close_at_expiry = route.close_at_expiry;
        }
        Ok(())
    }

    /// This applies to the tokens of every issuer, because the authority can revoke any of them.
    fn check_freshness(&self, findings: &Findings) -> Result<(), Denial> {
        if !findings.needs_token {
            return Ok(());
        }
        let Err(stale) = self.feed.check(Instant::now) else { return Ok(()) };
        match credentials::find(self.request.headers(), self.snapshot.rules.cookie.as_deref()) {
            Ok(_) => Err(findings.unless_unrouted(stale)),
            // With no token there is nothing to judge. Verification refuses the request.
            Err(_) => Ok(()),
        }
    }
}

impl Findings {
    pub fn new(peer: IpAddr) -> Self {
        Self {
            client: peer,
            readings: PathReadings::default(),
            route: None,
            needs_token: true,
            close_at_expiry: true,
        }
    }

    /// The denial for a token that could not be verified. If the request has no route, a better
    /// token would not help, so the client is told about the route instead.
    pub fn unless_unrouted(&self, denial: Denial) -> Denial {
        if self.route.is_some() { denial } else { Denial::NoRoute }
    }
}

/// The method that a browser's preflight asks about. A preflight has an origin and no body.
fn preflight_for<B>(request: &Request<B>) -> Option<&str> {
    let headers = request.headers();
    let is_preflight = request.method() == Method::OPTIONS
        && headers.contains_key(ORIGIN)
        && !headers.contains_key(TRANSFER_ENCODING)
        && request.extensions().get::<UnannouncedBody>().is_none()
        && headers.get(CONTENT_LENGTH).is_none_or(|length| length == "0");
    if !is_preflight {
        return None;
    }
    headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.to_str().ok()
}
