//! Finds the route for a request.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::request::Parts;
use percent_encoding::percent_decode_str;

use super::routes::ROUTES;
use super::{Call, Output};
use crate::authority::acl::fold_name;
use crate::authority::context::TxMode;
use crate::authority::error::require;
use crate::authority::login::mounts;
use crate::authority::token::Caller;
use crate::authority::{Authority, Error, Result, TxContext};

const MAX_PATH_BYTES: usize = 1024;

pub struct Route {
    pub verb: Verb,
    /// `:name` is one segment, and a final `*name` the rest or nothing. Under `v1/auth/`, a login
    /// method's name stands for any mount of that method.
    pub pattern: &'static str,
    pub handler: Handler,
    pub needs: Needs,
    /// Its names ignore case, so the ACL must see them in lower case too.
    pub folds_case: bool,
    /// The handler reads the body for itself.
    pub raw_body: bool,
    /// Though it is a `POST`, so it need not queue for the writer.
    pub mostly_reads: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    /// `GET`.
    Read,
    /// `LIST`, or `GET` with `?list=true`.
    List,
    /// `POST` or `PUT`.
    Write,
    Delete,
}

pub type Guarded = fn(&mut TxContext<'_, '_>, &mut Caller, &Call) -> Result<Output>;
pub type Exists = fn(&mut TxContext<'_, '_>, &Caller, &Call) -> Result<bool>;

#[derive(Clone, Copy)]
pub enum Handler {
    /// Runs in one transaction with the check of its caller.
    Guarded(Guarded),
    /// Needs no token.
    Open(fn(&mut TxContext<'_, '_>, &Call) -> Result<Output>),
    /// Has to wait for something. It checks its caller itself, if it has one, with [`Call::guarded`].
    Async(fn(Arc<Call>) -> BoxFuture<'static, Result<Output>>),
}

/// What the caller's policies must allow on the path.
#[derive(Clone, Copy)]
pub enum Needs {
    /// `read`, `list`, `update` or `delete`, by the verb.
    Usual,
    /// That, and `sudo`.
    Sudo,
    /// `create` for a new object, and `update` for one that exists.
    ByExistence(Exists),
    /// `update`; or `create`, if the object is new.
    UpdateOrNew(Exists),
    /// `read` or `list`, on the collection or on what is in it.
    Collection,
}

pub struct Matched {
    pub route: &'static Route,
    /// As ACLs see it: decoded, less `v1/`, and for a list with a final slash.
    pub path: String,
    pub arguments: Vec<String>,
    /// The login mount that the path is under, or empty.
    pub mount: String,
}

pub async fn find(authority: &Arc<Authority>, head: &Parts) -> Result<Matched> {
    let decoded = percent_decode_str(head.uri.path())
        .decode_utf8()
        .map_err(|_| Error::invalid("the path is not UTF-8"))?;
    let path = decoded.trim_start_matches('/').trim_end_matches('/');
    require(path.len() <= MAX_PATH_BYTES, "the path is longer than the limit of 1,024 bytes")?;
    require(
        !path.contains(|c: char| c.is_control() || c == char::MAX) && !path.contains("//"),
        "the path holds a control character or an empty segment",
    )?;
    let mut segments: Vec<_> = path.split('/').collect();
    let (mut mount, method) = (String::new(), mounted_method(authority, &segments).await?);
    if let Some(method) = &method {
        mount = format!("auth/{}", std::mem::replace(&mut segments[2], method));
    }
    let verb = verb(head);
    let mut matching = ROUTES
        .iter()
        .filter_map(|route| Some((route, arguments(route.pattern, &segments)?)))
        .peekable();
    matching.peek().ok_or(Error::NoRoute(
        "there is no such route; /openapi.yaml lists them, with only a part of Vault's API",
    ))?;
    let (route, mut arguments) =
        matching.find(|(route, _)| Some(route.verb) == verb).ok_or(Error::WrongMethod)?;
    let mut path = path.strip_prefix("v1/").unwrap_or(path).to_owned();
    if route.folds_case {
        arguments.iter_mut().for_each(|argument| *argument = argument.to_lowercase());
    }
    // A prefix of leases may hold a user's name, but the ids in it keep their case.
    if route.folds_case || route.pattern.starts_with("v1/sys/leases/") {
        path = fold_name(&path);
    }
    path.extend((route.verb == Verb::List).then_some('/'));
    Ok(Matched { route, path, arguments, mount })
}

/// The login method of the mount that a path under `v1/auth/` names.
async fn mounted_method(authority: &Arc<Authority>, segments: &[&str]) -> Result<Option<String>> {
    let ["v1", "auth", name, _, ..] = segments else { return Ok(None) };
    let path = format!("auth/{name}");
    if let Some(method) = mounts::built_in(&path) {
        return Ok(Some(method.into()));
    }
    authority
        .run(
            TxMode::Reading,
            None,
            move |ctx| Ok(mounts::find(ctx, &path)?.map(|mount| mount.kind)),
        )
        .await
}

fn verb(head: &Parts) -> Option<Verb> {
    let lists = |pair: &str| pair.eq_ignore_ascii_case("list=true") || pair == "list=1";
    Some(match head.method.as_str() {
        "GET" if head.uri.query().is_some_and(|query| query.split('&').any(lists)) => Verb::List,
        "GET" | "HEAD" => Verb::Read,
        "LIST" => Verb::List,
        "POST" | "PUT" => Verb::Write,
        "DELETE" => Verb::Delete,
        _ => return None,
    })
}

fn arguments(pattern: &str, segments: &[&str]) -> Option<Vec<String>> {
    let (mut arguments, mut rest) = (Vec::new(), segments);
    for wanted in pattern.split('/') {
        if wanted.starts_with('*') {
            arguments.push(rest.join("/"));
            return Some(arguments);
        }
        let (&found, after) = rest.split_first()?;
        if wanted.starts_with(':') {
            arguments.push(found.into());
        } else if wanted != found {
            return None;
        }
        rest = after;
    }
    rest.is_empty().then_some(arguments)
}

impl Route {
    pub const fn new(verb: Verb, pattern: &'static str, handler: Handler) -> Self {
        Self {
            verb,
            pattern,
            handler,
            needs: Needs::Usual,
            folds_case: false,
            raw_body: false,
            mostly_reads: false,
        }
    }

    pub const fn needs(self, needs: Needs) -> Self {
        Self { needs, ..self }
    }

    pub const fn folding_case(self) -> Self {
        Self { folds_case: true, ..self }
    }

    pub const fn reading(self) -> Self {
        Self { mostly_reads: true, ..self }
    }

    pub const fn with_raw_body(self) -> Self {
        Self { raw_body: true, ..self }
    }
}
