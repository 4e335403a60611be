//! Revokes the tokens that a `revoke` warrant has caught.
//!
//! There is one exemption. A token that is caught by a warrant that it issued itself goes on the
//! revocation list, but keeps its lease. Gates refuse it, but it can still call the authority to
//! lift the warrant. The exemption is withdrawn as soon as anything else revokes the token.

use serde_json::json;

use super::{WarrantName, automation};
use crate::authority::entries::{self, Retention};
use crate::authority::lease::{self, leased_jwt};
use crate::authority::{Authority, Result, TxContext, token};
use crate::config::authority::Trigger;
use crate::policy::identity::Identity;
use crate::policy::revocation::{Interception, RevocationId, RevocationSource, in_files};
use crate::policy::warrant::Warrant;
use crate::store::{LeaseFilter, Namespace};

/// Revokes a token that a warrant caught. `gate` names the gate that caught the token, if it was
/// not the authority.
pub fn intercept(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    caught: &Interception,
    gate: Option<&str>,
) -> Result<()> {
    let Interception { issuer, subject, tenant, token_id, warrant, .. } = caught;
    // The id of an opaque token is its lease's handle.
    let handle = if **issuer == authority.startup.issuer { token_id.as_deref() } else { None };
    let is_own_warrant = match handle {
        Some(handle) => was_issued_by(ctx, warrant, handle)?,
        None => false,
    };
    let is_new = lease::add_revocations(ctx, vec![(caught.id, caught.expires_at)])?;
    if !is_new {
        // The token is listed already, so only the loss of its exemption would be a change.
        let lost_exemption = !is_own_warrant && withdraw_exemption(ctx, caught.id)?;
        if !lost_exemption {
            return Ok(());
        }
    } else if is_own_warrant {
        let retention = Retention::Until(caught.expires_at);
        entries::put_until(ctx, Namespace::Strikes, &exemption_entry(caught.id), &true, retention)?;
    }

    let details = json!({
        "gate": gate,
        "warrant": warrant,
        "issuer": issuer,
        "subject": subject,
        "tenant": tenant,
        "token_id": token_id,
        "revocation_id": caught.id,
        "expires": caught.expires_at,
    });
    ctx.event("interception", details)?;
    if let Some(handle) = handle
        && !is_own_warrant
    {
        revoke_leases(ctx, handle)?;
    }
    // A rule's own warrant does not trigger the rules, or it could renew itself for ever.
    if let Some(subject) = subject
        && !warrant.starts_with(automation::PREFIX)
    {
        automation::record_trigger(ctx, Trigger::Interception, issuer, tenant.as_deref(), subject)?;
    }
    Ok(())
}

/// Withdraws the exemption of a token that is being revoked for another reason. Returns whether the
/// token had one.
pub(super) fn withdraw_exemption(ctx: &mut TxContext<'_, '_>, id: RevocationId) -> Result<bool> {
    Ok(ctx.tx.delete_entry(Namespace::Strikes, &exemption_entry(id))?)
}

/// Whether a token is on the revocation list only because a warrant that it issued caught it at a
/// gate. No other listing is excused, or a thief could outlast a revocation by issuing a harmless
/// warrant.
pub fn caught_itself(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
    source: RevocationSource,
    is_own_warrant: impl Fn(&Warrant) -> bool,
) -> Result<bool> {
    let snapshot = authority.state.snapshot.load();
    if in_files(&snapshot.revocations, identity, ctx.now)
        || !snapshot.warrants.iter().any(|warrant| warrant.revokes() && is_own_warrant(warrant))
    {
        return Ok(false);
    }
    // The gate in this process has intercepted the token, and has not reported that yet.
    if source == RevocationSource::Intercepted {
        return Ok(true);
    }
    let entry = exemption_entry(identity.revocation.id);
    Ok(entries::get(ctx, Namespace::Strikes, &entry)?.unwrap_or(false))
}

/// Whether the token with this handle issued the warrant with this full name.
fn was_issued_by(ctx: &mut TxContext<'_, '_>, warrant: &str, handle: &str) -> Result<bool> {
    let issued = super::find(ctx, WarrantName { tenant: None, id: warrant })?;
    Ok(issued.is_some_and(|issued| issued.token.as_deref() == Some(handle)))
}

/// Ends a service token's lease, or the leases that a batch token has taken.
fn revoke_leases(ctx: &mut TxContext<'_, '_>, handle: &str) -> Result<()> {
    match token::load(ctx, LeaseFilter::Handle(handle))? {
        Some(token) if token.is_spared() => Ok(()),
        Some(token) => lease::revoke(ctx, &token.row, "a warrant caught it"),
        None => leased_jwt::revoke_held_by(ctx, handle),
    }
}

fn exemption_entry(id: RevocationId) -> String {
    format!("self-caught/{id}")
}
