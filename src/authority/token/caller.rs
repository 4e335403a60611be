//! The token that a request to the authority comes with.

use serde_json::json;

use super::{Token, check};
use crate::authority::acl::{Acl, Capability, policies};
use crate::authority::{Authority, Error, Result, TxContext, lease, token};

pub struct Caller {
    pub token: Token,
    pub acl: Acl,
    pub use_limited: bool,
}

impl Caller {
    pub fn has_sudo(&self, path: &str) -> bool {
        self.acl.allows(path, Capability::Sudo)
    }

    pub fn authorize(&self, path: &str, capability: Capability) -> Result<()> {
        match self.acl.allows(path, capability) {
            true => Ok(()),
            false => Err(Error::denied(format!(
                "`{}` lacks {capability:?} on this path",
                self.token.subject()
            ))),
        }
    }
}

pub fn authenticate(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    secret: &str,
) -> Result<Caller> {
    let token = token::find_live(ctx, secret)?
        .ok_or_else(|| Error::denied("the token is unknown, expired or revoked"))?;
    ctx.actor = Some(json!({
        "subject": token.subject(),
        "accessor": token.data.accessor.as_deref().map(|accessor| ctx.logged_accessor(accessor)),
        "policies": token.data.policies,
    }));
    check::check_caller(ctx, authority, &token)?;
    Ok(Caller {
        acl: policies::acl_of(ctx, &token.data.policies)?,
        use_limited: token.data.num_uses > 0,
        token,
    })
}

/// Runs `work` as the token's holder. Any request spends a use, even one that is then refused;
/// the last is served before the token ends.
pub fn as_caller<T>(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    secret: &str,
    work: impl FnOnce(&mut TxContext<'_, '_>, &mut Caller) -> Result<T>,
) -> Result<T> {
    let mut caller = authenticate(ctx, authority, secret)?;
    if !caller.use_limited {
        return work(ctx, &mut caller);
    }
    let last = spend_use(ctx, &mut caller.token)?;
    let result = ctx.savepoint(|ctx| work(ctx, &mut caller));
    if last {
        lease::revoke(ctx, &caller.token.row, "its uses ran out")?;
    }
    result
}

/// Returns whether that was its last; if so, the caller ends it.
pub fn spend_use(ctx: &mut TxContext<'_, '_>, token: &mut Token) -> Result<bool> {
    token.data.num_uses -= 1;
    token.save(ctx)?;
    ctx.commit_on_error();
    Ok(token.data.num_uses == 0)
}

/// Otherwise a login could be stretched for ever, by making a new token before each expiry.
pub fn require_trust(ctx: &TxContext<'_, '_>, caller: &Caller) -> Result<()> {
    if caller.token.data.logged_in_at.is_some() && !ctx.rules.logins_trusted {
        return Err(Error::Forbidden(
            "permission denied: a token from a login can't list or create tokens",
        ));
    }
    Ok(())
}
