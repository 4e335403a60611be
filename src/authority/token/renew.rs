//! Renews service tokens.

use serde_json::json;

use super::{Maker, Role, Token};
use crate::api_types::feed::Change;
use crate::authority::error::require;
use crate::authority::lease::lifetime::{self, Grant, Seconds, least};
use crate::authority::login::{self, mounts};
use crate::authority::{Error, Result, TxContext, entries, lease, token};
use crate::policy::time::Time;
use crate::store::Namespace;

/// A role's settings are read afresh. An explicit maximum given at creation is never dropped.
pub fn renew(ctx: &mut TxContext<'_, '_>, token: &mut Token, increment: Seconds) -> Result<Grant> {
    require(!token.is_batch(), "batch tokens cannot be renewed")?;
    require(token.data.renewable, "lease is not renewable")?;
    let gone = || Error::invalid("the role or user that the token was made for no longer exists");
    let mut request = match token.data.made_by.clone() {
        Maker::Token => lifetime::Request {
            ttl: token.data.last_ttl,
            period: token.data.period,
            ..mounts::lifetimes(ctx, mounts::TOKEN)?
        },
        Maker::Role(name) => {
            let role: Role =
                entries::get(ctx, Namespace::Mounted, &Role::entry(&name))?.ok_or_else(gone)?;
            let (period, explicit_max) = (role.token_period, role.token_explicit_max_ttl);
            lifetime::Request {
                ttl: token.data.last_ttl,
                period,
                explicit_max,
                ..mounts::lifetimes(ctx, mounts::TOKEN)?
            }
        }
        Maker::Login { mount, entry } => {
            let settings = login::find_settings(ctx, &entry)?.ok_or_else(gone)?;
            let granted = settings.policies();
            require(
                token.data.policies.iter().all(|policy| granted.contains(policy)),
                "the role's policies have changed; log in again",
            )?;
            settings.lifetimes(mounts::lifetimes(ctx, &mount)?)
        }
    };
    request.explicit_max = least([request.explicit_max, token.data.explicit_max_ttl]);
    let (age, cut_off_in) =
        (lease::age(ctx, &token.row), token::login_seconds_left(ctx, token.data.logged_in_at));
    let grant = lifetime::grant(lifetime::Request { increment, age, cut_off_in, ..request })
        .map_err(Error::invalid)?;
    (token.data.last_ttl, token.data.last_renewal) = (grant.ttl, Some(ctx.now.micros()));
    move_expiry(ctx, token, ctx.seconds_from_now(grant.ttl))?;
    ctx.event("token_renewed", json!({"lease": token.row.id(), "subject": token.subject(), "expires": token.row.expires_at}))?;
    Ok(grant)
}

pub(super) fn move_expiry(
    ctx: &mut TxContext<'_, '_>,
    token: &mut Token,
    expires: Time,
) -> Result<()> {
    token.row.expires_at = Some(expires);
    token.save(ctx)?;
    ctx.log_change(&Change::Renewed { handle: token.row.handle.clone(), expires: expires.micros() })
}
