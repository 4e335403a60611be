//! Chooses the route that a request takes, and checks what that route asks of the request.

use std::net::IpAddr;

use super::address::Networks;
use super::claim::ClaimPath;
use super::denial::Denial;
use super::identity::Identity;
use super::path::{Path, PathError, Pattern};
use super::request::Methods;
use super::values::Values;

/// One entry of `routes`. `paths`, `hosts` and `methods` say which requests take the route, and the
/// other fields say what those requests need.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub paths: Vec<Pattern>,
    /// An empty list matches any host.
    pub hosts: Vec<HostPattern>,
    /// `None` matches any method.
    pub methods: Option<Methods>,
    pub public: bool,
    pub allow_preflight: bool,
    pub cidrs: Option<Networks>,
    /// The token needs all of these scopes.
    pub scopes: Values,
    /// The token needs one of these scopes, unless there are none.
    pub any_scopes: Values,
    /// Each of these claims needs one of its listed values.
    pub claims: Vec<(ClaimPath, Values)>,
    pub area: Option<Box<str>>,
    /// Whether an open stream is closed when its token expires.
    pub close_at_expiry: bool,
}

/// A host name in lower case, or `*.` and a name for everything below it.
#[derive(Clone, Debug, PartialEq)]
pub struct HostPattern(pub Box<str>);

/// The parts of a request by which its route is chosen.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub method: &'a str,
    /// The host as it was sent, in any case and perhaps with a port.
    pub host: &'a str,
    pub path: Path<'a>,
    /// For a CORS preflight, the method that it asks about.
    pub preflight_for: Option<&'a str>,
}

/// The position of the first route that matches, or `None` if no route does.
///
/// The path is refused unless it chooses the same route as written and in every reading. Otherwise
/// the gate could apply one route's rules while the upstream serves another route.
pub fn select(routes: &[Route], target: Target<'_>) -> Result<Option<usize>, PathError> {
    let path = target.path;
    let first_in_reading = |reading| {
        routes.iter().position(|route| {
            route.paths.iter().any(|pattern| path.reading_matches(reading, pattern))
                && route.serves_method(target)
                && route.serves_host(target.host)
        })
    };
    let chosen = first_in_reading(0);

    // A pattern that matches as written also matches reading 0, so no earlier route can match as
    // written, and only the chosen route has to be checked.
    if let Some(position) = chosen
        && !routes[position].paths.iter().any(|pattern| path.matches_as_written(pattern))
    {
        return Err(PathError::RoutesDiffer);
    }
    if (1..path.reading_count()).any(|reading| first_in_reading(reading) != chosen) {
        return Err(PathError::RoutesDiffer);
    }
    Ok(chosen)
}

impl Route {
    /// A route that asks only for a valid token.
    pub fn new(paths: Vec<Pattern>) -> Self {
        Self {
            paths,
            hosts: Vec::new(),
            methods: None,
            public: false,
            allow_preflight: false,
            cidrs: None,
            scopes: Values::default(),
            any_scopes: Values::default(),
            claims: Vec::new(),
            area: None,
            close_at_expiry: true,
        }
    }

    pub fn needs_token(&self, target: Target<'_>) -> bool {
        let is_allowed_preflight = self.allow_preflight && target.preflight_for.is_some();
        !self.public && !is_allowed_preflight
    }

    pub fn check_address(&self, client: IpAddr) -> Result<(), Denial> {
        if let Some(networks) = &self.cidrs
            && !networks.contains(client)
        {
            return Err(Denial::OutsideRouteNetworks);
        }
        Ok(())
    }

    /// Checks scopes, claims and area, in that order.
    pub fn check_identity(&self, identity: &Identity) -> Result<(), Denial> {
        let is_held = |scope| identity.has_scope(scope);
        if !self.scopes.iter().all(is_held) {
            return Err(Denial::ScopeMissing { scopes: self.scopes.clone(), any: false });
        }
        if !self.any_scopes.is_empty() && !self.any_scopes.iter().any(is_held) {
            return Err(Denial::ScopeMissing { scopes: self.any_scopes.clone(), any: true });
        }
        for (path, allowed) in &self.claims {
            if !identity.claims.values(path).any(|value| allowed.contains(value)) {
                return Err(Denial::ClaimMismatch(path.clone()));
            }
        }
        if let Some(area) = &self.area
            && identity.area.as_deref() != Some(&**area)
        {
            return Err(Denial::AreaRequired(area.clone()));
        }
        Ok(())
    }

    /// A route that allows preflights also serves a preflight that asks about one of its methods.
    fn serves_method(&self, target: Target<'_>) -> bool {
        let Some(methods) = &self.methods else { return true };
        methods.contains(target.method)
            || (self.allow_preflight
                && target.preflight_for.is_some_and(|asked| methods.contains(asked)))
    }

    fn serves_host(&self, host: &str) -> bool {
        self.hosts.is_empty() || self.hosts.iter().any(|pattern| pattern.matches(host))
    }
}

impl HostPattern {
    fn matches(&self, sent: &str) -> bool {
        let name = host_name(sent).as_bytes();
        match self.0.strip_prefix('*').map(str::as_bytes) {
            Some(suffix) => {
                name.len() > suffix.len()
                    && name[name.len() - suffix.len()..].eq_ignore_ascii_case(suffix)
            }
            None => name.eq_ignore_ascii_case(self.0.as_bytes()),
        }
    }
}

/// A `Host` value without its port and final dot.
pub fn host_name(sent: &str) -> &str {
    let end = if sent.starts_with('[') { sent.find(']').map(|at| at + 1) } else { sent.find(':') };
    sent[..end.unwrap_or(sent.len())].trim_end_matches('.')
}

#[cfg(test)]
mod tests {
    use http::Method;

    use super::*;
    use crate::policy::path::PathReadings;

    fn choose(request: &str, preflight_for: Option<&str>) -> Result<Option<usize>, PathError> {
        let route = |path: &str| Route::new(vec![path.parse().unwrap()]);
        let routes = [
            Route { hosts: vec![HostPattern("*.admin.example".into())], ..route("/**") },
            Route {
                methods: Some(Methods::from_iter([Method::GET])),
                allow_preflight: true,
                ..route("/orders/*")
            },
            route("/open/**"),
        ];
        let [method, host, text] = request.split(' ').collect::<Vec<_>>()[..] else { panic!() };
        let readings = PathReadings::of(text)?;
        select(&routes, Target { method, host, path: readings.path(text), preflight_for })
    }

    #[test]
    fn the_first_match_wins() {
        let cases = [
            ("GET EU.Admin.Example.:8443 /orders/1", Some(0)),
            ("GET admin.example /orders/1", Some(1)),
            ("HEAD [::1]:80 /orders/1", Some(1)),
            ("get app /orders/1", Some(1)),
            ("POST app /orders/1", None),
            ("OPTIONS app /orders/1", None),
            ("GET app /open//q/%2F/x;y/", Some(2)),
        ];
        for (request, expected) in cases {
            assert_eq!(choose(request, None), Ok(expected), "{request}");
        }
    }

    #[test]
    fn a_preflight_takes_the_route_of_the_method_it_asks_about() {
        assert_eq!(choose("OPTIONS app /orders/1", Some("GET")), Ok(Some(1)));
        assert_eq!(choose("OPTIONS app /orders/1", Some("PUT")), Ok(None));
    }

    #[test]
    fn readings_must_agree() {
        for path in ["/Orders/1", "/orders/1/", "/orders/a%2Fb", "/%6frders/a%2Fb", "//open"] {
            let chosen = choose(&format!("GET app {path}"), None);
            assert_eq!(chosen, Err(PathError::RoutesDiffer), "{path}");
        }
    }

    #[test]
    fn a_host_is_compared_without_its_port_and_a_wildcard_needs_a_label() {
        for (pattern, sent, expected) in [
            ("[::1]", "[::1]:80", true),
            ("app.example", "App.Example.:80", true),
            ("*.example", "a.example", true),
            ("*.example", ".example", false),
        ] {
            assert_eq!(HostPattern(pattern.into()).matches(sent), expected, "{pattern} {sent}");
        }
    }

    #[test]
    fn only_a_public_route_or_an_allowed_preflight_needs_no_token() {
        let readings = PathReadings::default();
        for (public, allow_preflight, preflight_for, needed) in [
            (false, false, None, true),
            (false, false, Some("GET"), true),
            (false, true, None, true),
            (false, true, Some("GET"), false),
            (true, false, None, false),
        ] {
            let route = Route { public, allow_preflight, ..Route::new(Vec::new()) };
            let path = readings.path("/");
            let target = Target { method: "OPTIONS", host: "app", path, preflight_for };
            assert_eq!(route.needs_token(target), needed, "{route:?} {preflight_for:?}");
        }
    }

    #[test]
    fn a_route_with_networks_admits_only_those() {
        let cidrs = Some(["192.0.2.0/24".parse().unwrap()].into_iter().collect());
        let route = Route { cidrs, ..Route::new(Vec::new()) };
        let admitted = |client: [u8; 4]| route.check_address(client.into()).is_ok();
        assert_eq!([[192, 0, 2, 1], [192, 0, 3, 1]].map(admitted), [true, false]);
    }

    #[test]
    fn a_token_must_meet_every_requirement_of_its_route() {
        let route = Route {
            scopes: Values::from_iter(["a", "b"]),
            any_scopes: Values::from_iter(["c", "d"]),
            claims: vec![(ClaimPath::new("role"), Values::from_iter(["ops"]))],
            area: Some("vault".into()),
            ..Route::new(Vec::new())
        };
        for (scope, role, area, refusal) in [
            ("a b d", "ops", "vault", None),
            ("a d", "ops", "vault", Some("the token lacks some of these scopes: a, b")),
            ("a b", "ops", "vault", Some("the token lacks any of these scopes: c, d")),
            ("a b c", "dev", "vault", Some("the token's `role` claim does not allow this route")),
            ("a b c", "ops", "hall", Some("this route needs a token for the area `vault`")),
        ] {
            let claims = serde_json::json!({"scope": scope, "role": role, "area": area});
            let identity = Identity::for_test(claims);
            let said = route.check_identity(&identity).err().map(|denial| denial.to_string());
            assert_eq!(said.as_deref(), refusal);
            assert!(Route::new(Vec::new()).check_identity(&identity).is_ok());
        }
    }
}
