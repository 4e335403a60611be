//! Authenticates the token that a request to the authority comes with, and counts its uses.

use serde_json::json;

use super::{Token, check};
use crate::authority::acl::{Acl, Capability, policies};
use crate::authority::{Authority, Error, Result, TxContext, lease};

/// A live token that has passed the token checks, with what its policies allow.
#[derive(Clone)]
pub struct Caller {
    pub token: Token,
    pub acl: Acl,
    /// Whether the token has a use limit. `num_uses` cannot tell, because it is 0 during the last
    /// use.
    pub use_limited: bool,
}

impl Caller {
    pub fn has_sudo(&self, path: &str) -> bool {
        self.acl.allows(path, Capability::Sudo)
    }

    /// Refuses the caller unless its policies allow `capability` on `path`.
    pub fn authorize(&self, path: &str, capability: Capability) -> Result<()> {
        if self.acl.allows(path, capability) {
            return Ok(());
        }
        let subject = self.token.subject();
        Err(Error::denied(format!("`{subject}` lacks {capability:?} on this path")))
    }
}

/// Finds and checks the caller's token, and names it as the actor of later events. This spends no
/// use.
pub fn authenticate(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    secret: &str,
) -> Result<Caller> {
    let token = super::find_live(ctx, secret)?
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

/// Authenticates the caller and runs `work`. Every request spends one use of a limited token, even
/// a request that `work` refuses. The last use is served before the token ends.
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
    let was_last_use = spend_use(ctx, &mut caller.token)?;
    let result = ctx.savepoint(|ctx| work(ctx, &mut caller));
    if was_last_use {
        lease::end_used_up(ctx, &caller.token.row)?;
    }
    result
}

/// Spends one use of a token that has a use limit. Returns whether that was the last use. If it
/// was, the function's caller must revoke the token.
pub fn spend_use(ctx: &mut TxContext<'_, '_>, token: &mut Token) -> Result<bool> {
    token.data.num_uses -= 1;
    token.save(ctx)?;
    ctx.commit_on_error();
    Ok(token.data.num_uses == 0)
}

/// Refuses a token that descends from a login, unless the config trusts logins. Such a token could
/// otherwise make its login last for ever, by creating a new token before each expiry.
pub fn refuse_untrusted_login(ctx: &TxContext<'_, '_>, caller: &Caller) -> Result<()> {
    if is_untrusted_login(ctx, caller) {
        return Err(Error::Forbidden(
            "permission denied: a token from a login can't list or create tokens",
        ));
    }
    Ok(())
}

pub fn is_untrusted_login(ctx: &TxContext<'_, '_>, caller: &Caller) -> bool {
    caller.token.data.logged_in_at.is_some() && !ctx.rules.logins_trusted
}
