//! Rotation: a refresh token works once.

use super::{Pair, Session};
use crate::authority::{Authority, Error, Result, TxContext};
use crate::config::authority::Trigger;
use crate::jwt::Verified;
use crate::policy::denial::Denial;
use crate::policy::revocation::RevocationSource;

/// For one of the authority's own JWTs.
pub fn is_refresh(token: &Verified) -> bool {
    token.identity().claims.get("gen").is_some()
}

impl TxContext<'_, '_> {
    /// `asked` narrows this one access token, and not the session (RFC 6749, section 6).
    pub fn refresh(
        &mut self,
        authority: &Authority,
        token: &Verified,
        asked: Option<&[String]>,
    ) -> Result<Pair> {
        let mut session = self.live_session_of(token)?;
        let grace = self.profile_of(&session)?.reuse_grace;
        let spent = self.spent_by(token, &session);
        let successor = session
            .data
            .successor
            .clone()
            .filter(|_| spent == Some(1) && self.now.since(session.data.refreshed_at) < grace);
        // Before the other checks: a thief's copy gives itself away even from a barred address.
        if spent != Some(0) && successor.is_none() {
            return Err(self.end_for_reuse(authority, &session)?);
        }
        match self.screen(authority, token) {
            Err(Error::Token(denial))
                if denial.warrant().is_some_and(|warrant| warrant.revokes()) =>
            {
                self.revoke_lease(&session.row, "a warrant caught its refresh token")?;
                return Err(denial.into());
            }
            screened => screened?,
        }
        let id = session.row.id();
        if let Some(successor) = successor {
            return self.keyring.open_json(&id, &successor);
        }
        if session.data.area != self.rules.areas.entry {
            self.leave_area(&mut session)?;
        }
        (session.data.generation, session.data.refreshed_at) =
            (session.data.generation + 1, self.now);
        let pair = self.sign_pair(authority, &mut session, asked)?;
        session.data.successor =
            (!grace.is_zero()).then(|| self.keyring.seal_json(&id, &pair)).transpose()?;
        session.save(self)?;
        self.event("session_refreshed", session.details())?;
        Ok(pair)
    }

    /// How many refreshes ago a refresh token was the current one. `None` if it is from the
    /// future, as after a restore.
    pub fn spent_by(&self, token: &Verified, session: &Session) -> Option<u64> {
        session.data.generation.checked_sub(token.identity().claims.text("gen")?.parse().ok()?)
    }

    /// Two holders of one token: which is the thief can't be known, so the session ends for both.
    fn end_for_reuse(&mut self, authority: &Authority, session: &Session) -> Result<Error> {
        self.event("refresh_reused", session.details())?;
        self.revoke_lease(&session.row, "a refresh token was used twice")?;
        self.strike(
            Trigger::RefreshReuse,
            &authority.startup.issuer,
            Some(&session.data.tenant),
            &session.data.subject,
        )?;
        self.keep();
        Ok(Denial::Revoked(RevocationSource::AtAuthority).into())
    }
}
