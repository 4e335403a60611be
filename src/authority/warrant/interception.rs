//! Revokes the tokens that a `revoke` warrant has caught.

use serde_json::json;

use super::{WarrantName, automation};
use crate::authority::entries::{self, Retention};
use crate::authority::lease::{self, leased_jwt};
use crate::authority::{Authority, Result, TxContext, token, warrant};
use crate::config::authority::Trigger;
use crate::policy::identity::Identity;
use crate::policy::revocation::{Interception, RevocationId, RevocationSource, in_files};
use crate::policy::warrant::Warrant;
use crate::store::{LeaseFilter, Namespace};

/// Revokes a token that a warrant caught, here or at a gate.
pub fn intercept(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    caught: &Interception,
    gate: Option<&str>,
) -> Result<()> {
    let Interception { issuer, subject, tenant, token_id, warrant, .. } = caught;
    // An opaque token's id is its lease's handle.
    let handle = token_id.as_deref().filter(|_| **issuer == authority.startup.issuer);
    let is_own_warrant = handle.is_some()
        && (warrant::find(ctx, WarrantName { tenant: None, id: warrant })?)
            .is_some_and(|issued| issued.token.as_deref() == handle);
    let new = lease::add_revocations(ctx, vec![(caught.id, caught.expires_at)])?;
    if new && is_own_warrant {
        let until = Retention::Until(caught.expires_at);
        entries::put_until(ctx, Namespace::Strikes, &exemption_entry(caught.id), &true, until)?;
    }
    if !new && (is_own_warrant || !withdraw_exemption(ctx, caught.id)?) {
        return Ok(());
    }
    let details = json!({
        "gate": gate, "warrant": warrant, "issuer": issuer, "subject": subject, "tenant": tenant,
        "token_id": token_id, "revocation_id": caught.id, "expires": caught.expires_at,
    });
    ctx.event("interception", details)?;
    if let Some(handle) = handle.filter(|_| !is_own_warrant) {
        match token::load(ctx, LeaseFilter::One(handle))? {
            Some(token) if token.is_spared() => {}
            Some(token) => lease::revoke(ctx, &token.row, "a warrant caught it")?,
            None => leased_jwt::revoke_held_by(ctx, handle)?,
        }
    }
    match subject {
        // Or a rule's own warrant would keep it going for ever.
        Some(subject) if !warrant.starts_with(super::automation::PREFIX) => {
            automation::record_trigger(
                ctx,
                Trigger::Interception,
                issuer,
                tenant.as_deref(),
                subject,
            )
        }
        _ => Ok(()),
    }
}

/// A token that only its own warrant had caught is now revoked for another reason. Returns
/// whether it was such a token.
pub fn withdraw_exemption(ctx: &mut TxContext<'_, '_>, id: RevocationId) -> Result<bool> {
    Ok(ctx.tx.delete_entry(Namespace::Strikes, &exemption_entry(id))?)
}

/// Whether the token is listed only because a warrant of its own caught it at a gate. Were any
/// listing excused, a thief could issue a harmless warrant and so outlast a revocation.
pub fn caught_itself(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    identity: &Identity,
    listed: RevocationSource,
    issued_it: impl Fn(&Warrant) -> bool,
) -> Result<bool> {
    let snapshot = authority.state.snapshot.load();
    if in_files(&snapshot.revocations, identity, ctx.now)
        || !snapshot.warrants.iter().any(|warrant| warrant.revokes() && issued_it(warrant))
    {
        return Ok(false);
    }
    // The gate in this process has yet to report it.
    let unreported = listed == RevocationSource::Intercepted;
    Ok(unreported
        || entries::get(ctx, Namespace::Strikes, &exemption_entry(identity.revocation.id))?
            .unwrap_or(false))
}

fn exemption_entry(id: RevocationId) -> String {
    format!("self-caught/{id}")
}
