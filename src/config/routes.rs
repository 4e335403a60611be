//! Reads the `routes` section.

use super::Problem;
use super::fields::{Field, OptionalField, known_keys};
use super::scalars::{boolean, method, network};
use crate::policy::claim::ClaimPath;
use crate::policy::route::{HostPattern, Route, host_name};
use crate::policy::values::Values;

known_keys! {
    struct RouteFields {
        path,
        hosts,
        methods,
        public,
        allow_preflight,
        cidrs,
        scopes,
        any_scopes,
        claims,
        area,
        close_at_expiry,
    }
}

/// A config without routes gets one route, which accepts any valid token on any path.
pub(super) fn read(section: OptionalField<'_>) -> Result<Vec<Route>, Problem> {
    let mut routes: Vec<_> = section.list(read_route)?;
    if routes.is_empty() {
        routes.push(Route::new("/**".parse().into_iter().collect()));
    }
    Ok(routes)
}

fn read_route(field: Field<'_>) -> Result<Route, Problem> {
    let fields: RouteFields = field.fields()?;
    let route = Route {
        paths: fields.path.require()?.non_empty_list(|path| path.parse(str::parse))?,
        hosts: fields.hosts.non_empty_list(|name| name.parse(host))?.unwrap_or_default(),
        methods: fields.methods.non_empty_list(|name| name.parse(method))?,
        public: fields.public.parse(boolean)?.unwrap_or(false),
        allow_preflight: fields.allow_preflight.parse(boolean)?.unwrap_or(false),
        cidrs: fields.cidrs.non_empty_list(|cidr| cidr.parse(network))?,
        scopes: fields.scopes.list(Field::text)?,
        any_scopes: fields.any_scopes.non_empty_list(Field::text)?.unwrap_or_default(),
        claims: fields.claims.read(read_required_claims)?.unwrap_or_default(),
        area: fields.area.read(Field::text)?.map(Box::from),
        close_at_expiry: fields.close_at_expiry.parse(boolean)?.unwrap_or(true),
    };
    if route.public
        && let Some(requirement) = fields.first_token_requirement()
    {
        return Err(requirement.error("a public route has no token to check this on"));
    }
    Ok(route)
}

impl<'a> RouteFields<'a> {
    /// The first key that requires something of the token. A public route would ignore such a key.
    #[deny(unused_variables)]
    fn first_token_requirement(&self) -> Option<Field<'a>> {
        // Every key is named, so that a new key does not compile until it is classified here.
        let Self {
            scopes,
            any_scopes,
            claims,
            area,
            path: _,
            hosts: _,
            methods: _,
            public: _,
            allow_preflight: _,
            cidrs: _,
            close_at_expiry: _,
        } = self;
        [scopes, any_scopes, claims, area].iter().find_map(|requirement| requirement.get())
    }
}

/// Reads a mapping from the name of a claim to the values that are accepted for it.
pub(super) fn read_required_claims(field: Field<'_>) -> Result<Vec<(ClaimPath, Values)>, Problem> {
    field
        .entries()?
        .map(|claim| Ok((ClaimPath::new(claim.key()), claim.non_empty_list(Field::text)?)))
        .collect()
}

fn host(text: &str) -> Result<HostPattern, &'static str> {
    let name = text.strip_prefix("*.").unwrap_or(text).trim_end_matches('.');
    if name.contains('*')
        || host_name(name) != name
        || name.parse::<http::uri::Authority>().is_err()
    {
        return Err("write a host name like `api.example` or `*.example`, with no scheme or port");
    }
    Ok(HostPattern(text.trim_end_matches('.').to_ascii_lowercase().into()))
}
