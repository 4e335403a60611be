//! Renews service tokens.

use serde_json::json;

use super::{Role, Token, TokenSource};
use crate::api_types::feed::Change;
use crate::authority::error::require;
use crate::authority::lease::lifetime::{self, Grant, Seconds, least};
use crate::authority::login::{self, mounts};
use crate::authority::{Error, Result, TxContext, entries, lease};
use crate::policy::time::Time;
use crate::store::Namespace;

/// Extends a service token's lease. `increment` is the TTL that the caller wants, or 0.
pub fn renew(ctx: &mut TxContext<'_, '_>, token: &mut Token, increment: Seconds) -> Result<Grant> {
    require(!token.is_batch(), "batch tokens cannot be renewed")?;
    require(token.data.renewable, "lease is not renewable")?;
    let lifetimes = current_lifetimes(ctx, token)?;
    let request = lifetime::Request {
        increment,
        // An explicit maximum from the token's creation holds, whatever its role says by now.
        explicit_max: least([lifetimes.explicit_max, token.data.explicit_max_ttl]),
        age: lease::age(ctx, &token.row),
        cut_off_in: super::login_seconds_left(ctx, token.data.logged_in_at),
        ..lifetimes
    };
    let grant = lifetime::grant(request).map_err(Error::invalid)?;
    token.data.last_ttl = grant.ttl;
    token.data.last_renewal = Some(ctx.now.micros());
    move_expiry(ctx, token, ctx.seconds_from_now(grant.ttl))?;
    let details = json!({
        "lease": token.row.id(),
        "subject": token.subject(),
        "meta": token.logged_meta(),
        "expires": token.row.expires_at,
    });
    ctx.event("token_renewed", details)?;
    Ok(grant)
}

/// Saves a service token with a new expiry, and tells the gates.
pub(super) fn move_expiry(
    ctx: &mut TxContext<'_, '_>,
    token: &mut Token,
    expires: Time,
) -> Result<()> {
    token.row.expires_at = Some(expires);
    token.save(ctx)?;
    ctx.log_change(&Change::Renewed { handle: token.row.handle.clone(), expires: expires.micros() })
}

/// Reads the lifetimes that apply to `token` today, from its mount and its role or user. A token
/// from a login is refused if that login would no longer grant all of its policies.
fn current_lifetimes(ctx: &mut TxContext<'_, '_>, token: &Token) -> Result<lifetime::Request> {
    let deleted =
        || Error::invalid("the role or user that the token was made for no longer exists");
    match &token.data.made_by {
        TokenSource::Token => Ok(lifetime::Request {
            ttl: token.data.last_ttl,
            period: token.data.period,
            ..mounts::lifetimes(ctx, mounts::TOKEN)?
        }),
        TokenSource::Role(name) => {
            let role: Role =
                entries::get(ctx, Namespace::Mounted, &Role::entry(name))?.ok_or_else(deleted)?;
            Ok(lifetime::Request {
                ttl: token.data.last_ttl,
                period: role.token_period,
                explicit_max: role.token_explicit_max_ttl,
                ..mounts::lifetimes(ctx, mounts::TOKEN)?
            })
        }
        TokenSource::Login { mount, entry } => {
            let settings = login::find_settings(ctx, entry)?.ok_or_else(deleted)?;
            let granted = settings.policies();
            require(
                token.data.policies.iter().all(|policy| granted.contains(policy)),
                "the role's policies have changed; log in again",
            )?;
            require(
                settings.tenant.is_none() || settings.tenant == token.data.tenant,
                "the role's tenant has changed; log in again",
            )?;
            Ok(settings.lifetimes(mounts::lifetimes(ctx, mount)?))
        }
    }
}
