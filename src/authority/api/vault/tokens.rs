//! Serves `auth/token/`: creating, looking up, renewing and revoking tokens.

use crate::api_types::Timestamp;
use crate::api_types::vault::tokens::{TokenInfo, TokenKind};
use crate::api_types::vault::{Auth, Envelope};
use crate::authority::api::access::AfterCommit;
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::token::{
    self, Caller, CreateRequest, Minted, Role, Token, TokenSource, caller, check, create, glob,
    renew,
};
use crate::authority::{Error, Result, TxContext, entries, lease, lineage};
use crate::policy::time::Time;
use crate::store::Namespace;

pub fn create(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    caller::refuse_untrusted_login(ctx, caller)?;
    let input = &call.input;
    let role = match call.argument(0) {
        "" => None,
        name => Some((name.to_owned(), read_role(ctx, name)?)),
    };
    if let Some(alias) = input.text("entity_alias")? {
        let mut patterns = role.iter().flat_map(|(_, role)| &role.allowed_entity_aliases);
        let is_allowed = patterns.any(|pattern| glob(pattern, &alias));
        require(is_allowed, "`entity_alias` needs a role that allows it")?;
    }
    let batch = read_kind(input)?.map(|kind| kind == TokenKind::Batch);
    let creation = CreateRequest {
        path: call.path.clone(),
        role,
        id: input.text("id")?,
        policies: input.or_default("policies")?,
        meta: input.get("meta")?,
        display_name: input.text("display_name")?,
        orphan: call.path == "auth/token/create-orphan",
        no_parent: input.or_default("no_parent")?,
        no_default_policy: input.or_default("no_default_policy")?,
        renewable: input.get("renewable")?.unwrap_or(true),
        batch,
        ttl: read_ttl(input)?,
        explicit_max_ttl: input.ttl("explicit_max_ttl")?,
        period: input.ttl("period")?,
        num_uses: input.or_default("num_uses")?,
    };
    Ok(reply_with_new(create::create(ctx, &call.authority, caller, creation)?))
}

pub fn look_up(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let secret = call.input.required("token")?;
    let token = token::find_live(ctx, &secret)?.ok_or(Error::Forbidden("bad token"))?;
    Ok(Output::data(describe(&token, &secret, ctx.now)))
}

pub fn look_up_accessor(
    ctx: &mut TxContext<'_, '_>,
    _: &mut Caller,
    call: &Call,
) -> Result<Output> {
    Ok(Output::data(describe(&by_accessor(ctx, call)?, "", ctx.now)))
}

pub fn look_up_self(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<Output> {
    Ok(Output::data(describe(&caller.token, &call.token().unwrap_or_default(), ctx.now)))
}

pub fn renew(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let secret = call.input.required("token")?;
    let mut token =
        token::find_live(ctx, &secret)?.ok_or_else(|| Error::invalid("token not found"))?;
    check::check_renewal(ctx, &call.authority, &token)?;
    renew_token(ctx, &mut token, &secret, call)
}

pub fn renew_accessor(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut token = by_accessor(ctx, call)?;
    check::check_renewal(ctx, &call.authority, &token)?;
    renew_token(ctx, &mut token, "", call)
}

pub fn renew_self(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    renew_token(ctx, &mut caller.token, &call.token().unwrap_or_default(), call)
}

pub fn revoke(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let Some(token) = token::find_live(ctx, &call.input.required("token")?)? else {
        ctx.wait_for_earlier_changes()?;
        return Ok(Output::empty());
    };
    revoke_token(ctx, &token)
}

pub fn revoke_accessor(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let Some(token) = token::find_by_accessor(ctx, &call.input.required("accessor")?)? else {
        ctx.wait_for_earlier_changes()?;
        return Ok(Output::empty().with_warnings(["No token found with this accessor".into()]));
    };
    revoke_token(ctx, &token)
}

/// Many children become orphans in several transactions. The token ends in the last of them, so a
/// request that is cut short can be repeated.
pub fn revoke_orphan(
    ctx: &mut TxContext<'_, '_>,
    _: &mut Caller,
    call: &Call,
) -> Result<AfterCommit> {
    let mut reply = orphan_some_children(ctx, call)?;
    Ok(AfterCommit::new(move |authorized| async move {
        loop {
            match reply {
                Some(reply) => return Ok(reply),
                None => reply = authorized.read(orphan_some_children).await?,
            }
        }
    }))
}

pub fn revoke_self(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, _: &Call) -> Result<Output> {
    revoke_token(ctx, &caller.token)
}

pub fn accessors(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, _: &Call) -> Result<Output> {
    caller::refuse_untrusted_login(ctx, caller)?;
    let mut accessors = Vec::new();
    for sealed in ctx.tx.accessors()? {
        accessors.push(ctx.keyring.open_accessor(&sealed)?);
    }
    accessors.sort();
    Output::keys(accessors)
}

/// The reply to a request that made a token.
pub(super) fn reply_with_new(Minted { secret, token, warnings }: Minted) -> Output {
    reply_with_auth(&token, &secret, token.data.creation_ttl).with_warnings(warnings)
}

/// Finds the token that the parameter `accessor` names.
pub(super) fn by_accessor(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Token> {
    token::find_by_accessor(ctx, &call.input.required("accessor")?)?
        .ok_or_else(|| Error::invalid("invalid accessor"))
}

/// Rounds to the nearest second. Returns 0 if there is no expiry.
pub(super) fn seconds_left(expires: Option<Time>, now: Time) -> u64 {
    expires.map_or(0, |expires| expires.since(now).as_secs_f64().round() as u64)
}

fn read_role(ctx: &mut TxContext<'_, '_>, name: &str) -> Result<Role> {
    entries::get(ctx, Namespace::Mounted, &Role::entry(name))?
        .ok_or_else(|| Error::invalid(format!("unknown role {name}")))
}

fn read_kind(input: &Input) -> Result<Option<TokenKind>> {
    match input.text("type")?.as_deref() {
        None => Ok(None),
        Some("service") => Ok(Some(TokenKind::Service)),
        Some("batch") => Ok(Some(TokenKind::Batch)),
        Some(_) => Err(Error::invalid("`type` is `service` or `batch`")),
    }
}

/// `lease` is the older name of `ttl`.
fn read_ttl(input: &Input) -> Result<u64> {
    let ttl = input.ttl("ttl")?;
    let lease = input.ttl("lease")?;
    Ok(if ttl > 0 { ttl } else { lease })
}

fn renew_token(
    ctx: &mut TxContext<'_, '_>,
    token: &mut Token,
    secret: &str,
    call: &Call,
) -> Result<Output> {
    let grant = renew::renew(ctx, token, call.input.ttl("increment")?)?;
    Ok(reply_with_auth(token, secret, grant.ttl).with_warnings(grant.warning))
}

/// Once the token has no child token left, this revokes the token and returns the reply.
fn orphan_some_children(ctx: &mut TxContext<'_, '_>, call: &Call) -> Result<Option<Output>> {
    ctx.tx.writing()?;
    let token = token::find_live(ctx, &call.input.required("token")?)?
        .ok_or_else(|| Error::invalid("token to revoke not found"))?;
    if !lineage::orphan_children(ctx, &call.authority, &token.row.handle)? {
        return Ok(None);
    }
    revoke_token(ctx, &token).map(Some)
}

fn revoke_token(ctx: &mut TxContext<'_, '_>, token: &Token) -> Result<Output> {
    require(
        !token.is_batch(),
        "batch tokens cannot be revoked here; use `bailiff revoke`, or POST /v1/revocations",
    )?;
    lease::revoke(ctx, &token.row, "on request")?;
    Ok(Output::empty())
}

fn reply_with_auth(token: &Token, secret: &str, ttl: u64) -> Output {
    let data = &token.data;
    let auth = Auth {
        client_token: secret.into(),
        accessor: data.accessor.clone().unwrap_or_default(),
        entity_id: String::new(),
        token_type: kind_of(token).name().into(),
        policies: data.policies.clone(),
        token_policies: data.policies.clone(),
        metadata: data.meta.clone(),
        lease_duration: ttl,
        num_uses: data.num_uses,
        renewable: data.renewable,
        orphan: token.row.parent.is_none(),
        mfa_requirement: serde_json::Value::Null,
    };
    Output::envelope(Envelope { auth: Some(auth), ..Envelope::default() })
}

fn describe(token: &Token, secret: &str, now: Time) -> TokenInfo {
    let Token { row, data } = token;
    let last_renewal = data.last_renewal.map(Time::from_micros);
    TokenInfo {
        id: secret.into(),
        accessor: data.accessor.clone().unwrap_or_default(),
        path: row.path.clone(),
        display_name: data.display_name.clone(),
        entity_id: String::new(),
        kind: kind_of(token).name().into(),
        policies: data.policies.clone(),
        meta: data.meta.clone(),
        creation_time: row.issued_at.seconds(),
        creation_ttl: data.creation_ttl,
        ttl: seconds_left(row.expires_at, now),
        explicit_max_ttl: data.explicit_max_ttl,
        num_uses: data.num_uses,
        orphan: row.parent.is_none(),
        expire_time: row.expires_at.map(Timestamp::from),
        issue_time: row.issued_at.into(),
        renewable: data.renewable,
        last_renewal: last_renewal.map(Timestamp::from),
        last_renewal_time: last_renewal.map(Time::seconds),
        role: match &data.made_by {
            TokenSource::Role(name) => Some(name.clone()),
            TokenSource::Token | TokenSource::Login { .. } => None,
        },
        period: (data.period > 0).then_some(data.period),
        bound_cidrs: data.bound_cidrs.clone(),
    }
}

fn kind_of(token: &Token) -> TokenKind {
    if token.is_batch() { TokenKind::Batch } else { TokenKind::Service }
}
