//! The gate's own policy functions, run one after another with each result kept and nothing changed.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, Uri};
use serde::Serialize;

use crate::jwt::{Verified, VerifyError};
use crate::policy::claim::Text;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::path::PathReadings;
use crate::policy::request::Request;
use crate::policy::revocation::Intercepted;
use crate::policy::route::{self, Route, Target};
use crate::policy::time::Time;
use crate::policy::warrant::{Facts, WarrantIndex};
use crate::state::{FeedState, Snapshot};

/// A request, and all that a gate would decide it by.
pub struct Question<'a> {
    pub snapshot: &'a Snapshot,
    pub feed: &'a FeedState,
    pub intercepted: &'a Intercepted,
    /// The warrant that intercepted the token and when, if that is on record.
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
    /// What the gate would answer with.
    pub refusal: Option<Denial>,
}

#[derive(Serialize)]
pub struct Check {
    pub name: &'static str,
    pub passed: bool,
    pub detail: String,
    pub notes: Vec<Note>,
}

#[derive(Serialize)]
pub struct Note {
    pub name: &'static str,
    pub text: String,
}

/// The result of verifying a token.
pub type Examined = Result<Arc<Verified>, VerifyError>;

/// Takes a token as it tends to be copied: with its header's name, `Bearer` or quotes.
pub fn pasted_words(pasted: &str) -> impl Iterator<Item = &str> {
    let is_label = |word: &&str| word.ends_with(':') || word.eq_ignore_ascii_case("bearer");
    pasted.trim().trim_matches(['"', '\'']).split_whitespace().skip_while(is_label)
}

/// And with line breaks in it too, where a wrong guess can do no harm.
pub fn unwrap_pasted(pasted: &str) -> String {
    pasted_words(pasted).collect()
}

/// A token that is merely out of date counts too, so that its revocation id is shown.
pub fn genuine(token: &Examined) -> Option<&Verified> {
    token.as_deref().map_or_else(|rejected| rejected.outside_validity.as_deref(), Some)
}

impl Question<'_> {
    pub fn explain(&self, token: &Examined) -> Explanation {
        let (path, mut explanation) = (self.uri.path(), Explanation::default());
        let readings = PathReadings::of(path);
        let target = readings.as_ref().map_err(|&fault| fault).map(|readings| Target {
            method: self.method.as_str(),
            host: self.host.or(self.uri.host()).unwrap_or_default(),
            path: readings.path(path),
            preflight_for: None,
        });
        let route = explanation.route(&self.snapshot.rules.routes, target.map_err(Denial::from));
        explanation.token(token, route.is_some());
        if let Some(token) = genuine(token) {
            self.standing(&mut explanation, token, target.ok());
        }
        // A public route never looks at the token, though its standing is still worth showing.
        if route.is_some_and(|route| route.public) {
            explanation.refusal = None;
        }
        match route {
            Some(route) => {
                explanation.access(route, genuine(token).map(Verified::identity), self.client);
            }
            None => drop(explanation.refusal.get_or_insert(Denial::NoRoute)),
        }
        explanation
    }

    fn standing(&self, explanation: &mut Explanation, token: &Verified, target: Option<Target>) {
        let Self { snapshot, method, client, now, .. } = *self;
        let identity = token.identity();
        let listed = snapshot.check_revocation(self.intercepted, self.feed, token, now);
        explanation.check("revocation", listed, "the token is not listed");
        if let Some((warrant, at)) = &self.interception {
            explanation.note("intercepted", format!("by warrant `{warrant}` at {at}"));
        }
        if let Some(Target { path, .. }) = target {
            let request = Request { method, path, client };
            explanation.warrants(&snapshot.warrants, &Facts { identity, request, now });
        }
        let bound = match identity.bound_to {
            Some(_) => "inside the token's `bound_cidrs`",
            None => "the token is not bound",
        };
        explanation.check("binding", identity.check_binding(client), bound);
    }
}

impl Explanation {
    fn check(&mut self, name: &'static str, result: Result<(), Denial>, if_passed: &str) {
        let detail = result.as_ref().map_or_else(Denial::detail, |()| if_passed.into());
        self.checks.push(Check { name, passed: result.is_ok(), detail, notes: Vec::new() });
        self.refusal = self.refusal.take().or(result.err());
    }

    /// Adds to the last check.
    fn note(&mut self, name: &'static str, text: String) {
        if let Some(check) = self.checks.last_mut() {
            check.notes.push(Note { name, text });
        }
    }

    fn route<'a>(
        &mut self,
        routes: &'a [Route],
        target: Result<Target<'_>, Denial>,
    ) -> Option<&'a Route> {
        match target.and_then(|target| Ok(route::select(routes, target)?)) {
            Ok(Some(at)) => {
                let route = routes.get(at)?;
                let paths: Vec<_> = route.paths.iter().map(ToString::to_string).collect();
                let public =
                    if route.public { ", which is public: the token plays no part" } else { "" };
                let chosen = format!("route {} ({}){public}", at + 1, paths.join(", "));
                self.check("route", Ok(()), &chosen);
                return Some(route);
            }
            Ok(None) => {
                self.check("route", Err(Denial::NoRoute), "");
                // As at the gate, warrants get to see the request before this refuses it.
                self.refusal = None;
            }
            Err(denial) => self.check("route", Err(denial), ""),
        }
        None
    }

    fn token(&mut self, token: &Examined, routed: bool) {
        let result = token.as_ref().map(drop).map_err(|rejected| rejected.denial.clone());
        if result.is_err() && !routed {
            self.refusal.get_or_insert(Denial::NoRoute);
        }
        self.check("token", result, "the signature, issuer, audience and times are good");
        let Some(identity) = genuine(token).map(Verified::identity) else { return };
        let time = |time: Option<Time>| time.map(|time| time.to_string().into());
        let facts: [(_, &[Text]); 9] = [
            ("issuer", std::slice::from_ref(&identity.issuer)),
            ("subject", identity.subject.as_slice()),
            ("tenant", &identity.tenants),
            ("email", &identity.emails),
            ("scopes", &identity.scopes),
            ("session", identity.session.as_slice()),
            ("token id", identity.token_id.as_slice()),
            ("issued", &Vec::from_iter(time(identity.issued_at))),
            ("expires", &Vec::from_iter(time(Some(identity.expires_at)))),
        ];
        for (name, values) in facts.iter().filter(|(_, values)| !values.is_empty()) {
            self.note(name, values.join(" "));
        }
        self.note("revocation id", identity.revocation.id.to_string());
    }

    fn warrants(&mut self, warrants: &WarrantIndex, facts: &Facts<'_>) {
        let matches = warrants.matching(facts);
        let verdict =
            matches.enforced().map_or(Ok(()), |warrant| Err(Denial::Warranted(warrant.clone())));
        self.check("warrants", verdict, "none refuses this request");
        matches.iter().for_each(|warrant| self.note("matches", warrant.to_string()));
        let standing = warrants.iter().filter(|warrant| warrant.in_force(facts.now));
        for warrant in standing.filter(|warrant| warrant.predicate.evaluate(facts, None).is_none())
        {
            let text = format!("{warrant} depends on responses, which only the running gate sees");
            self.note("watches", text);
        }
    }

    fn access(&mut self, route: &Route, identity: Option<&Identity>, client: IpAddr) {
        self.check("address", route.check_address(client), "the route may be used from here");
        if let Some(identity) = identity.filter(|_| !route.public) {
            let verdict = route.check_identity(identity);
            self.check("access", verdict, "the token has the scopes, claims and area");
        }
    }
}
