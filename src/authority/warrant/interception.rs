//! Revokes the tokens that a `revoke` warrant has caught, and what was derived from them.
//!
//! There is one exemption. A token that is caught by a warrant that it issued itself goes on the
//! revocation list, but keeps its lease. Gates refuse it, but it can still call the authority to
//! lift the warrant. The exemption is withdrawn as soon as anything else revokes the token.

use serde_json::json;

use super::{WarrantName, automation};
use crate::authority::entries::{self, Retention};
use crate::authority::lineage::{Ending, Tie};
use crate::authority::{Authority, Result, TxContext, lease, token, user};
use crate::config::authority::Trigger;
use crate::policy::identity::Identity;
use crate::policy::revocation::{Interception, RevocationId, RevocationSource, in_files};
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
    let issued = super::find(ctx, WarrantName { tenant: None, id: warrant })?;
    let issuing_token = issued.as_ref().and_then(|issued| issued.token.as_deref());
    let is_own_warrant = handle.is_some() && handle == issuing_token;
    let is_new = lease::add_revocations(ctx, vec![(caught.id, caught.expires_at)])? > 0;
    if !is_new {
        // The token is listed already, so only the loss of its exemption would be a change.
        let lost_exemption = !is_own_warrant && withdraw_exemption(ctx, caught.id)?;
        if !lost_exemption {
            // Its holder may have listed it, which ends nothing that was derived from it.
            return if is_own_warrant { Ok(()) } else { end_derived(ctx, caught.id, handle) };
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
    if !is_own_warrant {
        end_derived(ctx, caught.id, handle)?;
    }
    // The authority's own warrants follow a logout or a new password, and one more request from an
    // open tab is no attack. A rule's warrant that triggered the rules could renew itself for ever.
    let is_routine = (issued.is_some() && issuing_token.is_none())
        || warrant.starts_with(automation::PREFIX)
        || user::is_logout(warrant);
    if let Some(subject) = subject
        && !is_routine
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
    handle: &str,
) -> Result<bool> {
    let snapshot = authority.state.snapshot.load();
    if in_files(&snapshot.revocations, identity, ctx.now)
        || !authority.state.feed.count_warrants(|counts| counts.has_revoking_warrant(handle))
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

/// Ends what was derived from a caught token, and its lease if it is a service token with `handle`.
/// A token that warrants skip keeps both, even if a gate reports it.
fn end_derived(ctx: &mut TxContext<'_, '_>, id: RevocationId, handle: Option<&str>) -> Result<()> {
    const WHY: &str = "a warrant caught it";
    let token = match handle {
        Some(handle) => token::load(ctx, LeaseFilter::Handle(handle))?,
        None => None,
    };
    if let Some(token) = token {
        if !token.is_spared() {
            lease::revoke_reaching(ctx, &token.row, Tie::Orphan, WHY)?;
        }
        return Ok(());
    }
    if !ctx.tx.lineage(id)?.is_some_and(|row| row.is_spared) {
        let mut ending = Ending::new(Tie::Orphan);
        ending.token(ctx, id)?;
        ending.finish(ctx, json!({"source": id, "why": "a warrant caught its source"}))?;
    }
    Ok(())
}

fn exemption_entry(id: RevocationId) -> String {
    format!("self-caught/{id}")
}
