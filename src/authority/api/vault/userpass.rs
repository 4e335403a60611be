//! `auth/userpass/`.

use std::sync::Arc;

use super::{roles, tokens};
use crate::authority::acl::policies::{ROOT, tidy};
use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::login::userpass::{Account, User};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext};

const MAX_PASSWORD_BYTES: usize = 1024;

pub async fn log_in(call: Arc<Call>) -> Result<Output> {
    let password = password(&call)?.ok_or_else(|| Error::invalid("`password` is missing"))?;
    account(&call)
        .log_in(call.authority.clone(), call.origin.clone(), password)
        .await
        .map(tokens::minted)
}

pub fn read(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    Ok(Output::data(roles::shown(
        &roles::stored::<User>(ctx, call)?,
        &["password_hash", "had_batch_tokens"],
    )?))
}

/// The route that ends in `/password` changes nothing else, so that it can be given to the user.
pub async fn write(call: Arc<Call>) -> Result<Output> {
    let only_password = call.route.pattern.ends_with("/password");
    let mut hash = None;
    if let Some(password) = password(&call)? {
        // No stranger gets to make the authority hash.
        if let Err(refusal) = call.peek().await {
            // A refused request spends a use like any other.
            return call.guarded(move |_, _, _| Err(refusal.clone())).await;
        }
        hash = Some(call.authority.passwords.turn().await?.hash(password).await?);
    }
    let written = call.guarded(move |ctx, _, call| {
        let known = account(call).read(ctx)?;
        require(known.is_some() || !only_password, "there is no such user")?;
        require(hash.is_some() || (known.is_some() && !only_password), "`password` is missing")?;
        let mut user = known.unwrap_or_default();
        user.password_hash = hash.clone().unwrap_or(user.password_hash);
        if !only_password {
            roles::update_settings(&mut user.settings, &call.input)?;
        }
        account(call).write(ctx, &user)
    });
    written.await.map(|()| Output::empty())
}

pub fn write_policies(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let mut user =
        account(call).read(ctx)?.ok_or_else(|| Error::invalid("there is no such user"))?;
    let policies = &mut user.settings.token_policies;
    ["policies", "token_policies"]
        .into_iter()
        .try_for_each(|name| call.input.set(name, policies))?;
    *policies = tidy(&*policies);
    require(*policies != [ROOT], "a login never grants `root`")?;
    account(call).write(ctx, &user).map(|()| Output::empty())
}

pub fn delete(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    account(call).delete(ctx).map(|()| Output::empty())
}

fn account(call: &Call) -> Account {
    Account { mount: call.mount.clone(), name: call.argument(0).into() }
}

fn password(call: &Call) -> Result<Option<String>> {
    let password = call.input.text("password")?;
    require(
        password.as_ref().is_none_or(|password| password.len() <= MAX_PASSWORD_BYTES),
        "the password is longer than 1,024 bytes",
    )?;
    Ok(password)
}
