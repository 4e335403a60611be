//! Finds the route for a request, and enforces the access that the route declares.
//!
//! [`dispatch`] is the only code that calls a handler. ACL policies are checked against the same
//! decoded path that chose the route and gave the handler its arguments.
//!
//! No routing crate is used, because the route depends on the store: a login method can be mounted
//! under any name.

use std::sync::Arc;

use http::request::Parts;
use percent_encoding::percent_decode_str;

use super::access::CallerCheck;
use super::output::Output;
use super::request::{ApiRequest, Call};
use super::route::{Access, PublicHandler, Route, Verb};
use super::routes::ROUTES;
use crate::authority::acl::fold_name;
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::login::mounts;
use crate::authority::{Authority, Error, Result};

const MAX_PATH_BYTES: usize = 1024;

/// Which segment of `v1/auth/NAME/...` is the name of the mount.
const MOUNT_SEGMENT: usize = 2;

pub struct Matched {
    pub route: &'static Route,
    /// The path as ACL policies name it: decoded, without `v1/`, and for a list with a final slash.
    pub path: String,
    pub arguments: Vec<String>,
    /// The login mount that the path is under, or empty.
    pub mount: String,
}

/// Finds the first route with the request's path and verb.
pub async fn find(authority: &Arc<Authority>, head: &Parts) -> Result<Matched> {
    let decoded = percent_decode_str(head.uri.path())
        .decode_utf8()
        .map_err(|_| Error::invalid("the path is not UTF-8"))?;
    let path = decoded.trim_matches('/');
    require(path.len() <= MAX_PATH_BYTES, "the path is longer than the limit of 1,024 bytes")?;
    require(
        !path.contains(|c: char| c.is_control() || c == char::MAX) && !path.contains("//"),
        "the path holds a control character or an empty segment",
    )?;

    let mut segments: Vec<_> = path.split('/').collect();
    let login_method = mounted_method(authority, &segments).await?;
    let mut mount = String::new();
    if let Some(method) = &login_method {
        mount = format!("auth/{}", segments[MOUNT_SEGMENT]);
        segments[MOUNT_SEGMENT] = method;
    }

    let (route, mut arguments) = first_match(verb(head), &segments)?;
    if route.folds_case {
        for argument in &mut arguments {
            *argument = argument.to_lowercase();
        }
    }
    Ok(Matched { route, path: acl_path(route, path), arguments, mount })
}

/// Serves a request for the route that [`find`] returned.
pub async fn dispatch(route: &'static Route, call: &Arc<Call>) -> Result<Output> {
    let route = by_condition(route, call)?;
    if let Some(validate) = route.validate {
        validate(call)?;
    }
    match route.access {
        Access::Public(PublicHandler::Static(handle)) => handle(call),
        Access::Public(PublicHandler::Transactional(handle)) => {
            call.run(TxMode::Reading, handle).await
        }
        Access::Public(PublicHandler::Async(handle)) => {
            // Such a handler verifies tokens before its transaction, with keys and warrants that
            // another replica may just have changed.
            call.authority.catch_up().await?;
            handle(call.clone()).await
        }
        Access::Protected(permission, handler) => {
            CallerCheck::new(call.clone(), permission, route.mode).run(handler).await
        }
    }
}

/// Among the routes with the verb and pattern of `first`, picks the first whose condition holds.
fn by_condition(first: &'static Route, request: &ApiRequest) -> Result<&'static Route> {
    if first.condition.is_none() {
        return Ok(first);
    }
    for route in ROUTES {
        if route.verb != first.verb || route.pattern != first.pattern {
            continue;
        }
        match route.condition {
            Some(holds) if !holds(request)? => {}
            Some(_) | None => return Ok(route),
        }
    }
    Err(Error::broken("no route takes this request"))
}

fn first_match(verb: Option<Verb>, segments: &[&str]) -> Result<(&'static Route, Vec<String>)> {
    let mut error = Error::NoRoute(
        "there is no such route; /openapi.yaml lists them, with only a part of Vault's API",
    );
    for route in ROUTES {
        let Some(arguments) = match_pattern(route.pattern, segments) else { continue };
        if Some(route.verb) == verb {
            return Ok((route, arguments));
        }
        error = Error::WrongMethod;
    }
    Err(error)
}

fn acl_path(route: &Route, path: &str) -> String {
    let path = path.strip_prefix("v1/").unwrap_or(path);
    // A prefix of leases may hold a user's name. The ids in such a prefix keep their case.
    let holds_name = route.folds_case || route.pattern.starts_with("v1/sys/leases/");
    let mut path = if holds_name { fold_name(path) } else { path.to_owned() };
    if route.verb == Verb::List {
        path.push('/');
    }
    path
}

/// The login method of the mount that a path under `v1/auth/` names.
async fn mounted_method(authority: &Arc<Authority>, segments: &[&str]) -> Result<Option<String>> {
    let ["v1", "auth", name, _, ..] = segments else { return Ok(None) };
    let path = format!("auth/{name}");
    if let Some(method) = mounts::built_in(&path) {
        return Ok(Some(method.into()));
    }
    let mount = authority.run(TxMode::Reading, None, move |ctx| mounts::find(ctx, &path)).await?;
    Ok(mount.map(|mount| mount.kind))
}

fn verb(head: &Parts) -> Option<Verb> {
    let asks_for_list = |pair: &str| pair.eq_ignore_ascii_case("list=true") || pair == "list=1";
    let query = head.uri.query().unwrap_or_default();
    match head.method.as_str() {
        "GET" if query.split('&').any(asks_for_list) => Some(Verb::List),
        "GET" | "HEAD" => Some(Verb::Read),
        "LIST" => Some(Verb::List),
        "POST" | "PUT" => Some(Verb::Write),
        "DELETE" => Some(Verb::Delete),
        _ => None,
    }
}

/// Returns the values of the pattern's placeholders, if the path matches the pattern.
fn match_pattern(pattern: &str, segments: &[&str]) -> Option<Vec<String>> {
    let mut arguments = Vec::new();
    let mut rest = segments;
    for expected in pattern.split('/') {
        if expected.starts_with('*') {
            arguments.push(rest.join("/"));
            return Some(arguments);
        }
        let (&segment, after) = rest.split_first()?;
        if expected.starts_with(':') {
            arguments.push(segment.into());
        } else if expected != segment {
            return None;
        }
        rest = after;
    }
    rest.is_empty().then_some(arguments)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The path and the body are read by the first route's settings, before a condition is tested.
    #[test]
    fn a_conditional_route_is_followed_by_one_that_reads_requests_alike() {
        let how_it_reads =
            |route: &Route| (route.verb, route.pattern, route.folds_case, route.raw_body);
        for (position, route) in ROUTES.iter().enumerate() {
            if route.condition.is_some() {
                assert_eq!(ROUTES.get(position + 1).map(how_it_reads), Some(how_it_reads(route)));
            }
        }
    }
}
