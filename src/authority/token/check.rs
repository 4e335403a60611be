//! Revocations, warrants and CIDR bindings, applied at the authority as they are at a gate.

use serde_json::{Value, json};

use super::Token;
use crate::authority::context::Retention;
use crate::authority::warrant::WarrantName;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::config::authority::Trigger;
use crate::jwt::Verified;
use crate::policy::claim::Claims;
use crate::policy::denial::Denial;
use crate::policy::forward::Forwarding;
use crate::policy::request::Request;
use crate::policy::revocation::{Interception, RevocationId, RevocationSource, in_files};
use crate::policy::warrant::{Facts, Warrant};
use crate::store::{LeaseFilter, Namespace};

impl TxContext<'_, '_> {
    /// For a JWT that is presented as a grant. A `revoke` warrant intercepts it.
    pub fn screen(&mut self, authority: &Authority, token: &Verified) -> Result<()> {
        // A login's leeway may be longer than the one for which revocations are kept.
        let (expires, snapshot) = (token.identity().expires_at, authority.state.snapshot.load());
        if authority.state.may_have_pruned(expires)
            || (!snapshot.revocations.is_empty() && expires.plus(snapshot.leeway) <= self.now)
        {
            return Err(Denial::TokenExpired("the token has expired").into());
        }
        self.check_listed(authority, token)?;
        self.enforce_warrants(authority, token, |_| false)?;
        self.check_binding(token)
    }

    /// A dragnet must stay liftable. So warrants spare a root that never expires, a recovery token,
    /// a gate's own token, and each spares the token that issued it.
    pub fn screen_caller(&mut self, authority: &Authority, token: &Token) -> Result<()> {
        let verified = self.verified(authority, token)?;
        let issued_it = |warrant: &Warrant| warrant.issued_by.as_deref() == Some(&token.row.handle);
        let screened = (|| {
            if !is_spared(token) {
                match self.check_listed(authority, &verified) {
                    Err(Error::Token(Denial::Revoked(listed)))
                        if self.caught_itself(authority, &verified, listed, issued_it)? => {}
                    listed => listed?,
                }
                self.enforce_warrants(authority, &verified, issued_it)?;
            }
            self.check_binding(&verified)
        })();
        screened.map_err(|error| match error {
            Error::Token(denial) => Error::Denied(denial.detail()),
            other => other,
        })
    }

    /// For a token that somebody else asks to renew.
    pub fn screen_renewal(&mut self, authority: &Authority, token: &Token) -> Result<()> {
        if is_spared(token) {
            return Ok(());
        }
        self.screen_lease(authority, &token.claims(&authority.startup.issuer, self.now))
    }

    /// For the renewal of whatever has these claims.
    pub fn screen_lease(&mut self, authority: &Authority, claims: &Value) -> Result<()> {
        let verified = vouched(claims)?;
        if self.check_listed(authority, &verified).is_err() || self.is_wanted(authority, &verified)
        {
            return Err(Error::denied("a warrant or a revocation covers the token to renew"));
        }
        Ok(())
    }

    /// Whether a warrant refuses this token whatever the request, for when the request at hand is
    /// not its holder's.
    pub fn is_wanted(&self, authority: &Authority, token: &Verified) -> bool {
        self.warrant_on(authority, token, |warrant| !warrant.predicate.depends_only_on_token())
            .is_some()
    }

    /// Revokes a token that a warrant caught, here or at a gate.
    pub fn intercept(
        &mut self,
        authority: &Authority,
        caught: &Interception,
        gate: Option<&str>,
    ) -> Result<()> {
        let Interception { issuer, subject, tenant, token_id, warrant, .. } = caught;
        // An opaque token's id is its lease's handle.
        let handle = token_id.as_deref().filter(|_| **issuer == authority.startup.issuer);
        let its_own = handle.is_some()
            && (self.warrant(WarrantName { tenant: None, id: warrant })?)
                .is_some_and(|issued| issued.token.as_deref() == handle);
        let new = self.list_revoked(vec![(caught.id, caught.expires_at)])?;
        if new && its_own {
            let until = Retention::Until(caught.expires_at);
            self.put_until(Namespace::Strikes, &self_caught(caught.id), &true, until)?;
        }
        if !new && (its_own || !self.withdraw_exemption(caught.id)?) {
            return Ok(());
        }
        let details = json!({
            "gate": gate, "warrant": warrant, "issuer": issuer, "subject": subject, "tenant": tenant,
            "token_id": token_id, "revocation_id": caught.id, "expires": caught.expires_at,
        });
        self.event("interception", details)?;
        if let Some(handle) = handle.filter(|_| !its_own) {
            match self.token(LeaseFilter::One(handle))? {
                Some(token) if is_spared(&token) => {}
                Some(token) => self.revoke_lease(&token.row, "a warrant caught it")?,
                None => self.revoke_secrets_of(handle)?,
            }
        }
        match subject {
            // Or a rule's own warrant would keep it going for ever.
            Some(subject)
                if !warrant.starts_with(crate::authority::warrant::automation::PREFIX) =>
            {
                self.strike(Trigger::Interception, issuer, tenant.as_deref(), subject)
            }
            _ => Ok(()),
        }
    }

    /// A token that only its own warrant had caught is now revoked for another reason. Returns
    /// whether it was such a token.
    pub fn withdraw_exemption(&mut self, id: RevocationId) -> Result<bool> {
        Ok(self.tx.delete_entry(Namespace::Strikes, &self_caught(id))?)
    }

    pub fn verified(&self, authority: &Authority, token: &Token) -> Result<Verified> {
        vouched(&token.claims(&authority.startup.issuer, self.now))
    }

    pub fn check_listed(&self, authority: &Authority, token: &Verified) -> Result<()> {
        let state = &authority.state;
        Ok(state.snapshot.load().check_revocation(
            state.journal.list(),
            &state.feed,
            token,
            self.now,
        )?)
    }

    /// Whether the token is listed only because a warrant of its own caught it at a gate. Were any
    /// listing excused, a thief could issue a harmless warrant and so outlast a revocation.
    fn caught_itself(
        &mut self,
        authority: &Authority,
        token: &Verified,
        listed: RevocationSource,
        issued_it: impl Fn(&Warrant) -> bool,
    ) -> Result<bool> {
        let (snapshot, identity) = (authority.state.snapshot.load(), token.identity());
        if in_files(&snapshot.revocations, identity, self.now)
            || !snapshot.warrants.iter().any(|warrant| warrant.revokes() && issued_it(warrant))
        {
            return Ok(false);
        }
        // The gate in this process has yet to report it.
        let unreported = listed == RevocationSource::Intercepted;
        Ok(unreported
            || self.get(Namespace::Strikes, &self_caught(identity.revocation.id))?.unwrap_or(false))
    }

    /// The strongest warrant that refuses this request, counting every match.
    fn warrant_on(
        &self,
        authority: &Authority,
        token: &Verified,
        spares: impl Fn(&Warrant) -> bool,
    ) -> Option<std::sync::Arc<Warrant>> {
        let (origin, snapshot) = (self.origin?, authority.state.snapshot.load());
        let request = Request {
            method: &origin.method,
            path: origin.readings.path(&origin.path),
            client: origin.client,
        };
        let mut matches = snapshot.warrants.matching(&Facts {
            identity: token.identity(),
            request,
            now: self.now,
        });
        matches.retain(|warrant| !spares(warrant));
        matches.iter().for_each(|warrant| authority.state.telemetry.metrics.warrant_hit(warrant));
        matches.enforced().cloned()
    }

    fn enforce_warrants(
        &mut self,
        authority: &Authority,
        token: &Verified,
        spares: impl Fn(&Warrant) -> bool,
    ) -> Result<()> {
        let Some(warrant) = self.warrant_on(authority, token, spares) else { return Ok(()) };
        if warrant.revokes() {
            self.intercept(
                authority,
                &Interception::new(token.identity(), &warrant.id, self.now),
                None,
            )?;
            self.keep();
        }
        Err(Denial::Warranted(warrant).into())
    }

    pub fn check_binding(&self, token: &Verified) -> Result<()> {
        Ok(self.origin.map_or(Ok(()), |origin| token.identity().check_binding(origin.client))?)
    }
}

/// Claims of the authority's own making.
pub(crate) fn vouched(claims: &Value) -> Result<Verified> {
    let claims = Claims::parse(claims.to_string().as_bytes()).map_err(Error::broken)?;
    Verified::vouched(claims, None, &Forwarding::default()).map_err(Error::broken)
}

fn self_caught(id: RevocationId) -> String {
    format!("self-caught/{id}")
}

fn is_spared(token: &Token) -> bool {
    token.is_lasting_root() || token.data.recovery || token.is_gate_token()
}
