//! Runs the gate's checks on a request that an operator describes, and reports each result.
//!
//! Unlike the stack, this goes on after a check has failed, so that the operator sees every reason.
//! It changes nothing: no token is intercepted, no hit is counted, and no use of a token is spent.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{AUTHORIZATION, HOST};
use http::{HeaderValue, Method, Uri};

use super::Mode;
use super::checks::{Findings, Lists, RequestCheck, RequestChecker, TokenCheck, TokenChecker};
use crate::api_types::explain::{Check, Note};
use crate::api_types::feed::Resolution;
use crate::feed::ValidToken;
use crate::jwt::{OpaqueToken, OpaqueTokenSource, Verified, Verifier, VerifyError};
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::request::Request;
use crate::policy::route::Route;
use crate::policy::time::Time;
use crate::policy::warrant::{Facts, Matches, TokenField, WarrantIndex};

/// The request to explain, and the lists that a gate would decide it by.
pub struct RequestToExplain<'a> {
    pub lists: Lists<'a>,
    /// The warrant that intercepted the token and when, if the store has a record of that.
    pub interception: Option<(String, Time)>,
    pub method: &'a Method,
    pub uri: &'a Uri,
    pub host: Option<&'a str>,
    pub client: IpAddr,
    pub now: Time,
}

#[derive(Default)]
pub struct Explanation {
    pub checks: Vec<Check>,
    /// What the gate would refuse the request with. `None` means that it would allow the request.
    pub refusal: Option<Denial>,
}

/// The result of verifying a token for `explain`. It does not give out the [`Verified`], so nothing
/// can be forwarded on the strength of an answer that no feed keeps current.
pub struct ExaminedToken(Result<Arc<Verified>, VerifyError>);

/// An answer that the authority gave without spending a use of the token.
struct Inspection(Resolution);

impl ExaminedToken {
    /// `inspect` asks the authority about an opaque token.
    pub async fn new<E, F: Future<Output = Result<Resolution, E>>>(
        verifier: &Verifier,
        token: &str,
        now: Time,
        inspect: impl FnOnce(String) -> F,
    ) -> Result<Self, E> {
        let bytes = token.as_bytes();
        let result = if token.is_empty() {
            Err(Denial::TokenMissing.into())
        } else if verifier.is_opaque_token(bytes) {
            let inspection = Inspection(inspect(token.into()).await?);
            verifier.verify_opaque(bytes, &inspection, || now).await
        } else {
            verifier.verify(bytes, now).map(|(token, _)| token)
        };
        Ok(Self(result))
    }

    /// Whose token this is. An expired token has an identity too, so its revocation id is shown.
    pub fn identity(&self) -> Option<&Identity> {
        let genuine = match &self.0 {
            Ok(token) => token,
            Err(error) => error.outside_validity.as_ref()?,
        };
        Some(genuine.identity())
    }

    /// If newer keys might verify the token, asks for them. The future ends when they have arrived.
    pub fn refetch(&self) -> Option<impl Future<Output = ()> + Send + use<>> {
        self.0.as_ref().err()?.refetch()
    }

    fn denial(&self) -> Option<&Denial> {
        self.0.as_ref().err().map(|error| &error.denial)
    }
}

impl OpaqueTokenSource for Inspection {
    async fn look_up(&self, _: &[u8]) -> Result<OpaqueToken, Denial> {
        Ok(OpaqueToken { claims: ValidToken::of(&self.0)?.claims, lease: None, cacheable: false })
    }
}

impl RequestToExplain<'_> {
    pub fn explain(&self, token: &ExaminedToken) -> Explanation {
        let mut explanation = Explanation::default();
        let request = self.as_http_request(token);
        let mut findings = Findings::new(self.client);
        // The report shows a fault of the request on the route's line, and a stale gate on the
        // token's line.
        let mut head_fault = None;
        let mut stale = None;
        let mut path_is_readable = true;
        match self.first_failed_request_check(&request, &mut findings) {
            Some((RequestCheck::ClientAddress | RequestCheck::Head, denial)) => {
                head_fault = Some(denial);
                path_is_readable = false;
            }
            Some((RequestCheck::Route, denial)) => head_fault = Some(denial),
            Some((RequestCheck::Freshness, denial)) => stale = Some(denial),
            None => {}
        }
        let routes = &self.lists.snapshot.rules.routes;
        let route = findings.route.and_then(|position| routes.get(position));

        match (&head_fault, findings.route.zip(route)) {
            (Some(denial), _) => explanation.add("route", Some(denial), ""),
            (None, Some((position, route))) => {
                explanation.add("route", None, &describe_route(position, route));
            }
            // As at the gate, this refuses the request only after warrants have seen it.
            (None, None) => explanation.add("route", Some(&Denial::NoRoute), ""),
        }
        explanation.refuse(head_fault.clone());

        let unverified = stale.as_ref().or(token.denial());
        explanation.add("token", unverified, "the signature, issuer, audience and times are good");
        if findings.needs_token {
            explanation.refuse(unverified.map(|denial| findings.unless_unrouted(denial.clone())));
        }
        if let Some(identity) = token.identity() {
            explanation.add_notes(describe_identity(identity));
        }

        let checker = TokenChecker {
            lists: self.lists,
            identity: token.identity(),
            lease: None,
            request: Request {
                method: self.method,
                path: findings.readings.path(self.uri.path()),
                client: findings.client,
            },
            route,
            needs_token: findings.needs_token,
            now: self.now,
        };
        for check in TokenCheck::ALL {
            // Warrants can't be matched against a path that could not be read.
            if check != TokenCheck::Warrants || path_is_readable {
                self.explain_token_check(check, &checker, &mut explanation);
            }
        }
        explanation
    }

    /// The request as a client would send it straight to the gate.
    fn as_http_request(&self, token: &ExaminedToken) -> Result<http::Request<()>, &'static str> {
        let host = self.host.or(self.uri.host()).unwrap_or_default();
        let host = HeaderValue::from_str(host).map_err(|_| "the Host is not a host name")?;
        let mut request = http::Request::new(());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = match self.uri.path_and_query() {
            Some(target) => target.clone().into(),
            None => self.uri.clone(),
        };
        request.headers_mut().insert(HOST, host);
        // The request checks only ask whether there is a token, so a stand-in is enough.
        if !matches!(token.denial(), Some(Denial::TokenMissing)) {
            request.headers_mut().insert(AUTHORIZATION, HeaderValue::from_static("Bearer token"));
        }
        Ok(request)
    }

    fn first_failed_request_check(
        &self,
        request: &Result<http::Request<()>, &'static str>,
        findings: &mut Findings,
    ) -> Option<(RequestCheck, Denial)> {
        let empty = http::Request::default();
        let unreadable = request.as_ref().err().copied().map(Denial::RequestMalformed);
        let checker = RequestChecker {
            request: request.as_ref().unwrap_or(&empty),
            unreadable: unreadable.as_ref(),
            peer: self.client,
            mode: Mode::Proxy,
            snapshot: self.lists.snapshot,
            feed: self.lists.feed,
        };
        for check in RequestCheck::ALL {
            if let Err(denial) = checker.run(check, findings) {
                return Some((check, denial));
            }
        }
        None
    }

    fn explain_token_check(
        &self,
        check: TokenCheck,
        checker: &TokenChecker<'_>,
        explanation: &mut Explanation,
    ) {
        let mut notes = Vec::new();
        let warrants = &self.lists.snapshot.warrants;
        let verdict = checker
            .run(check, |facts, matches| notes = describe_warrants(warrants, facts, matches));
        let denial = verdict.err();

        // On a public route the gate never looks at the token. The token's results are still shown,
        // but they don't decide.
        let as_the_gate = if checker.needs_token {
            denial.clone()
        } else {
            TokenChecker { identity: None, ..*checker }.run(check, |_, _| {}).err()
        };
        explanation.refuse(as_the_gate);

        let denial = denial.as_ref();
        match (check, checker.identity, checker.route) {
            (TokenCheck::Retention, ..) => explanation.fail_last(denial),
            (TokenCheck::Revocation, Some(_), _) => {
                explanation.add("revocation", denial, "the token is not listed");
                if let Some((warrant, at)) = &self.interception {
                    let text = format!("by warrant `{warrant}` at {at}");
                    explanation.add_notes([Note { name: "intercepted".into(), text }]);
                }
            }
            (TokenCheck::Warrants, Some(_), _) => {
                explanation.add("warrants", denial, "none refuses this request");
                explanation.add_notes(notes);
            }
            (TokenCheck::Binding, Some(identity), _) => {
                let if_passed = match identity.bound_to {
                    Some(_) => "inside the token's `bound_cidrs`",
                    None => "the token is not bound",
                };
                explanation.add("binding", denial, if_passed);
            }
            (TokenCheck::RouteAddress, _, Some(_)) => {
                explanation.add("address", denial, "the route may be used from here");
            }
            (TokenCheck::Access, Some(_), Some(_)) if checker.needs_token => {
                explanation.add("access", denial, "the token has the scopes, claims and area");
            }
            // Without a token or a route, these checks have nothing to report.
            (
                TokenCheck::Revocation
                | TokenCheck::Warrants
                | TokenCheck::Binding
                | TokenCheck::RouteAddress
                | TokenCheck::Access,
                ..,
            ) => {}
        }
    }
}

impl Explanation {
    fn add(&mut self, name: &str, denial: Option<&Denial>, if_passed: &str) {
        let detail = denial.map_or_else(|| if_passed.into(), Denial::detail);
        self.checks.push(Check {
            name: name.into(),
            passed: denial.is_none(),
            detail,
            notes: Vec::new(),
        });
    }

    /// Reports a failure on the last line, unless that line already has one.
    fn fail_last(&mut self, denial: Option<&Denial>) {
        if let Some(denial) = denial
            && let Some(last) = self.checks.last_mut()
            && last.passed
        {
            last.passed = false;
            last.detail = denial.detail();
        }
    }

    /// Adds notes to the last line.
    fn add_notes(&mut self, notes: impl IntoIterator<Item = Note>) {
        if let Some(last) = self.checks.last_mut() {
            last.notes.extend(notes);
        }
    }

    /// The gate stops at the first denial, so only the first one is kept.
    fn refuse(&mut self, denial: Option<Denial>) {
        if self.refusal.is_none() {
            self.refusal = denial;
        }
    }
}

fn describe_route(position: usize, route: &Route) -> String {
    let paths: Vec<_> = route.paths.iter().map(ToString::to_string).collect();
    let public = if route.public { ", which is public: the token plays no part" } else { "" };
    format!("route {} ({}){public}", position + 1, paths.join(", "))
}

fn describe_identity(identity: &Identity) -> Vec<Note> {
    let lists = [
        ("issuer", std::slice::from_ref(&identity.issuer)),
        ("subject", identity.subject.as_slice()),
        ("tenant", &identity.tenants),
        ("email", &identity.emails),
        ("scopes", &identity.scopes),
        ("area", identity.area.as_slice()),
        ("session", identity.session.as_slice()),
        ("token id", identity.token_id.as_slice()),
    ];
    let mut notes = Vec::new();
    for (name, values) in lists {
        if !values.is_empty() {
            notes.push(Note { name: name.into(), text: values.join(" ") });
        }
    }
    if identity.area.is_none() && identity.claims.text("area").is_some() {
        let text = "none; the claim `area` counts only if the issuer's `claims` maps it".into();
        notes.push(Note { name: "area".into(), text });
    }
    if let Some(issued_at) = identity.issued_at {
        notes.push(Note { name: "issued".into(), text: issued_at.to_string() });
    }
    notes.push(Note { name: "expires".into(), text: identity.expires_at.to_string() });
    notes.push(Note { name: "revocation id".into(), text: identity.revocation.id.to_string() });
    notes.extend(describe_sources(identity));
    notes
}

/// The names that warrants and revocation files see in a token besides its own.
fn describe_sources(identity: &Identity) -> Vec<Note> {
    let note = |text| Note { name: "derived from".into(), text };
    let mut notes = Vec::new();
    for field in TokenField::ALL {
        for value in identity.inherited(field) {
            notes.push(note(format!("{} {value}", field.name())));
        }
    }
    for id in identity.inherited_revocation_ids() {
        notes.push(note(format!("revocation id {id}")));
    }
    notes
}

fn describe_warrants(all: &WarrantIndex, facts: &Facts<'_>, matches: &Matches<'_>) -> Vec<Note> {
    let mut notes = Vec::new();
    for warrant in matches.iter() {
        notes.push(Note { name: "matches".into(), text: warrant.to_string() });
    }
    for warrant in all.iter() {
        if warrant.in_force(facts.now) && warrant.predicate.evaluate(facts, None).is_none() {
            let text = format!("{warrant} depends on responses, which only the running gate sees");
            notes.push(Note { name: "watches".into(), text });
        }
    }
    notes
}
