//! One request to the API, and the check of who made it.

use std::sync::Arc;

use base64::Engine;
use bytes::Bytes;
use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::Input;
use super::router::{Needs, Route, Verb};
use crate::authority::acl::Capability;
use crate::authority::context::{RequestOrigin, TxMode};
use crate::authority::token::{Caller, caller};
use crate::authority::{Authority, Error, Result, TxContext};
use crate::server::Draining;

pub struct Call {
    pub authority: Arc<Authority>,
    pub route: &'static Route,
    /// As ACLs see it.
    pub path: String,
    pub arguments: Vec<String>,
    pub mount: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub input: Input,
    pub origin: Arc<RequestOrigin>,
    pub draining: Draining,
}

impl Call {
    /// What the pattern's placeholder at this position stands for.
    pub fn argument(&self, position: usize) -> &str {
        self.arguments.get(position).map_or("", String::as_str)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok().map(str::trim).filter(|value| !value.is_empty())
    }

    pub fn bearer(&self) -> Option<&str> {
        self.credentials("bearer")
    }

    /// The caller's token. OAuth clients can only send it as a client secret.
    pub fn token(&self) -> Option<String> {
        let as_secret = || {
            let basic = base64::engine::general_purpose::STANDARD
                .decode(self.credentials("basic")?)
                .ok()?;
            Some(str::from_utf8(&basic).ok()?.split_once(':')?.1.to_owned())
        };
        let of_client = || as_secret().or_else(|| self.input.text("client_secret").ok()?);
        let sent = self.header("x-vault-token").or_else(|| self.bearer()).map(String::from);
        sent.or_else(|| self.path.starts_with("oauth/").then(of_client)?)
    }

    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        start: TxMode,
        work: impl Fn(&mut TxContext<'_, '_>, &Call) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let call = self.clone();
        self.authority.catch_up().await?;
        self.authority.run(start, Some(self.origin.clone()), move |ctx| work(ctx, &call)).await
    }

    /// Runs `work` in the same transaction that finds the caller's token good and allowed.
    pub async fn guarded<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&mut TxContext<'_, '_>, &mut Caller, &Call) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let secret = self.token().ok_or_else(|| Error::denied("there is no token"))?;
        let ours = self.authority.keyring.may_have_issued(&secret);
        if !ours && secret.contains('.') && !secret.starts_with("b.") {
            return Err(Error::denied("the token is not one of this authority's"));
        }
        // Only a token that was really issued gets into the writer's queue unexamined.
        let writes =
            matches!(self.route.verb, Verb::Write | Verb::Delete) && !self.route.mostly_reads;
        self.run(
            if ours && writes { TxMode::Writing } else { TxMode::Reading },
            move |ctx, call| {
                caller::as_caller(ctx, &call.authority, &secret, |ctx, caller| {
                    call.authorize(ctx, caller)?;
                    work(ctx, caller, call)
                })
            },
        )
        .await
    }

    /// Checks the caller without spending a use: before costly work, or while a stream is open.
    pub async fn peek(self: &Arc<Self>) -> Result<()> {
        let secret = self.token().unwrap_or_default();
        let checked = self.run(TxMode::Reading, move |ctx, call| {
            let caller = caller::authenticate(ctx, &call.authority, &secret)?;
            call.authorize(ctx, &caller)
        });
        checked.await
    }

    fn authorize(&self, ctx: &mut TxContext<'_, '_>, caller: &Caller) -> Result<()> {
        let may = |capability| caller.authorize(&self.path, capability);
        let usual = match self.route.verb {
            Verb::Read => Capability::Read,
            Verb::List => Capability::List,
            Verb::Write => Capability::Update,
            Verb::Delete => Capability::Delete,
        };
        match self.route.needs {
            Needs::Usual => may(usual),
            Needs::Sudo => may(usual).and(may(Capability::Sudo)),
            Needs::ByExistence(exists) => {
                may(if exists(ctx, caller, self)? { usual } else { Capability::Create })
            }
            Needs::UpdateOrNew(exists) if may(usual).is_err() && !exists(ctx, caller, self)? => {
                may(Capability::Create)
            }
            Needs::UpdateOrNew(_) => may(usual),
            Needs::Collection => {
                let (collection, inside) = (
                    self.path.trim_end_matches('/'),
                    format!("{}/", self.path.trim_end_matches('/')),
                );
                let list = caller.authorize(&inside, Capability::List);
                list.or(caller.authorize(collection, Capability::Read))
                    .or(caller.authorize(&inside, Capability::Read))
            }
        }
    }

    fn credentials(&self, scheme: &str) -> Option<&str> {
        let (sent, credentials) = self.header(AUTHORIZATION.as_str())?.split_once(' ')?;
        sent.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
    }
}
