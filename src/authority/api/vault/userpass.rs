//! Serves `auth/userpass/`: the users, and the login with a password.

use std::sync::Arc;

use super::{roles, tokens};
use crate::authority::acl::policies::{ROOT, normalize};
use crate::authority::api::access::Prechecked;
use crate::authority::api::{ApiRequest, Call, Output};
use crate::authority::error::require;
use crate::authority::login::userpass::{Account, User};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext};

const MAX_PASSWORD_BYTES: usize = 1024;

pub async fn log_in(call: Arc<Call>) -> Result<Output> {
    let password = required_password(&call)?;
    let minted =
        account(&call).log_in(call.authority.clone(), call.origin.clone(), password).await?;
    Ok(tokens::reply_with_new(minted))
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let user: User = roles::load(ctx, call)?;
    Ok(Output::data(roles::visible_fields(&user, &["password_hash", "had_batch_tokens"])?))
}

pub fn has_password(request: &ApiRequest) -> Result<bool> {
    Ok(read_password(request)?.is_some())
}

/// Creates or changes a user. The password is hashed first, because that takes too long for a
/// transaction.
pub async fn write_with_password(prechecked: Prechecked) -> Result<Output> {
    let password = required_password(prechecked.request())?;
    let hash = prechecked.hash_password(password).await?;
    prechecked.commit(move |ctx, _, call| write_user(ctx, call, Some(&hash))).await
}

pub fn write(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    write_user(ctx, call, None)
}

pub fn write_policies(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut user =
        account(call).read(ctx)?.ok_or_else(|| Error::invalid("there is no such user"))?;
    let policies = &mut user.settings.token_policies;
    call.input.set("policies", policies)?;
    call.input.set("token_policies", policies)?;
    *policies = normalize(&*policies);
    require(*policies != [ROOT], "a login never grants `root`")?;
    account(call).write(ctx, &user)?;
    Ok(Output::empty())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    account(call).delete(ctx)?;
    Ok(Output::empty())
}

fn write_user(
    ctx: &mut TxContext<'_, '_>,
    call: &Call,
    password_hash: Option<&str>,
) -> Result<Output> {
    // The route that ends in `/password` changes nothing else, so a policy can give it to the user.
    let only_password = call.pattern.ends_with("/password");
    let existing = account(call).read(ctx)?;
    require(existing.is_some() || !only_password, "there is no such user")?;
    let needs_password = existing.is_none() || only_password;
    require(password_hash.is_some() || !needs_password, "`password` is missing")?;

    let mut user = existing.unwrap_or_default();
    if let Some(hash) = password_hash {
        user.password_hash = hash.into();
    }
    if !only_password {
        roles::update_settings(&mut user.settings, &call.input)?;
    }
    account(call).write(ctx, &user)?;
    Ok(Output::empty())
}

fn account(call: &Call) -> Account {
    Account { mount: call.mount.clone(), name: call.argument(0).into() }
}

fn required_password(request: &ApiRequest) -> Result<String> {
    read_password(request)?.ok_or_else(|| Error::invalid("`password` is missing"))
}

fn read_password(request: &ApiRequest) -> Result<Option<String>> {
    let password = request.input.text("password")?;
    require(
        password.as_ref().is_none_or(|password| password.len() <= MAX_PASSWORD_BYTES),
        "the password is longer than 1,024 bytes",
    )?;
    Ok(password)
}
