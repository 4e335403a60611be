//! Serves `/v1/users/`: locking a user out, unlocking, and logging a user out everywhere.
//!
//! Whoever may issue or lift a warrant against a user can already do that by hand. So those rights
//! are enough for these routes too.

use super::warrants::read_wait;
use crate::api_types::users::{UserName, UserReply, UserRequest};
use crate::authority::acl::Capability;
use crate::authority::api::access::AfterCommit;
use crate::authority::api::{Call, Input, Output};
use crate::authority::token::Caller;
use crate::authority::user::{self, Order, Outcome, User};
use crate::authority::warrant::{self, WRITE};
use crate::authority::{Authority, Error, Result, TxContext};

const LIFT: [Capability; 1] = [Capability::Delete];

type Operation = fn(&User, &mut TxContext<'_, '_>, &Authority, Order<'_>) -> Result<Outcome>;

pub fn may_write_lock(ctx: &TxContext<'_, '_>, caller: &Caller, call: &Call) -> bool {
    has_on_lock(ctx, caller, call, &WRITE)
}

pub fn may_lift_lock(ctx: &TxContext<'_, '_>, caller: &Caller, call: &Call) -> bool {
    has_on_lock(ctx, caller, call, &LIFT)
}

pub fn lock(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<AfterCommit> {
    serve(ctx, caller, call, User::lock, &WRITE)
}

pub fn unlock(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<AfterCommit> {
    serve(ctx, caller, call, User::unlock, &LIFT)
}

pub fn log_out(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    call: &Call,
) -> Result<AfterCommit> {
    serve(ctx, caller, call, User::log_out, &WRITE)
}

/// `on_warrants` are the capabilities that stand for this operation on a warrant.
fn serve(
    ctx: &mut TxContext<'_, '_>,
    caller: &Caller,
    call: &Call,
    operation: Operation,
    on_warrants: &[Capability],
) -> Result<AfterCommit> {
    let wait = read_wait(call)?;
    let UserRequest { user, tenant, reason } = read_request(&call.input)?;
    call.input.refuse_unread()?;
    let user = User::new(ctx, user, tenant.clone())?;
    let is_operator = caller.acl.allows(&call.path, Capability::Update)
        || warrant::covers_all_warrants(&caller.acl, on_warrants);
    let order = Order { token: &caller.token, is_operator, reason: reason.as_deref() };
    let Outcome { warrant, progress, warnings } = operation(&user, ctx, &call.authority, order)?;

    let cursor = ctx.effects.cursor;
    Ok(AfterCommit::new(move |authorized| async move {
        let ended = authorized.ended(progress).await?;
        let mut reply = UserReply {
            warrant,
            tenant,
            sessions: ended.sessions,
            tokens: ended.tokens,
            leases: ended.leased_jwts,
            warnings: [user::warnings_about(&ended), warnings].concat(),
            gates: None,
        };
        if let (Some(cursor), Some(timeout)) = (cursor, wait) {
            reply.gates = Some(authorized.wait_for_gates(cursor, timeout).await?);
        }
        Ok(Output::json(reply))
    }))
}

/// Whether the caller has one of `capabilities` on the warrant that would lock the request's user.
fn has_on_lock(
    ctx: &TxContext<'_, '_>,
    caller: &Caller,
    call: &Call,
    capabilities: &[Capability],
) -> bool {
    let covers_all = warrant::covers_all_warrants(&caller.acl, capabilities);
    let user =
        read_request(&call.input).and_then(|request| User::new(ctx, request.user, request.tenant));
    // The handler tells a caller with rights over all warrants what is wrong with the request.
    let Ok(user) = user else { return covers_all };
    let path = user.lock_path();
    capabilities.iter().any(|&capability| caller.acl.allows(&path, capability))
        || (covers_all && user.is_in_one_tenant() && !caller.acl.denies(&path))
}

fn read_request(input: &Input) -> Result<UserRequest> {
    // An empty `tenant` or `issuer` is probably an unset variable, and would mean all of them.
    let not_empty = |name| match input.get::<String>(name)? {
        Some(text) if text.is_empty() => Err(Error::invalid(format!("`{name}` is empty"))),
        text => Ok(text),
    };
    Ok(UserRequest {
        user: UserName {
            subject: input.text("subject")?,
            email: input.text("email")?,
            issuer: not_empty("issuer")?,
        },
        tenant: not_empty("tenant")?,
        reason: input.text("reason")?,
    })
}
