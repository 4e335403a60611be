//! Users with passwords.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Login, Settings};
use crate::authority::context::{Keep, Origin, Start};
use crate::authority::token::Minted;
use crate::authority::{Authority, Desk, Error, Result};
use crate::store::{Leases, Shelf};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct User {
    #[serde(flatten)]
    pub settings: Settings,
    pub password_hash: String,
    /// Whether its logins have ever been set to give batch tokens.
    #[serde(default)]
    pub had_batch_tokens: bool,
}

/// A user of one mount.
#[derive(Clone)]
pub struct Account {
    pub mount: String,
    pub name: String,
}

impl Account {
    pub fn entry(&self) -> String {
        format!("{}/users/{}", self.mount, self.name)
    }

    pub fn read(&self, desk: &mut Desk<'_, '_>) -> Result<Option<User>> {
        desk.get(Shelf::Mounted, &self.entry())
    }

    /// Also ends a lockout. A new password ends everything that came from the old one.
    pub fn write(&self, desk: &mut Desk<'_, '_>, user: &User) -> Result<()> {
        if self.read(desk)?.is_some_and(|old| old.password_hash != user.password_hash) {
            self.revoke_tokens(desk, "the password changed")?;
        }
        desk.tx.delete_entry(Shelf::Strikes, &self.entry())?;
        let had_batch_tokens = user.had_batch_tokens || user.settings.token_type.is_batch(None);
        desk.put(Shelf::Mounted, &self.entry(), &User { had_batch_tokens, ..user.clone() })?;
        desk.event("user_written", json!({"user": self.entry()}))
    }

    pub fn delete(&self, desk: &mut Desk<'_, '_>) -> Result<()> {
        self.revoke_tokens(desk, "the user was deleted")?;
        desk.delete_role(&self.entry())
    }

    /// A locked or unknown user gets the same answer, after the same work, as a wrong password.
    pub async fn log_in(
        self,
        authority: Arc<Authority>,
        origin: Arc<Origin>,
        password: String,
    ) -> Result<Minted> {
        // Held until the failure is counted, so that guesses in parallel can't outrun the lockout.
        let turn = authority.passwords.turn().await?;
        let account = self.clone();
        let hash = authority.run(Start::Reading, None, move |desk| {
            let attempts = desk.rules.lockout.attempts;
            let locked = attempts > 0 && account.failures(desk)? >= attempts;
            Ok(account.read(desk)?.filter(|_| !locked).map(|user| user.password_hash))
        });
        let hash = hash.await?;
        let right = turn.verify(password, hash.clone()).await?;
        let concluded = authority.run(Start::Reading, Some(origin), move |desk| {
            // The password may have changed in the meantime.
            match self.read(desk)?.filter(|user| Some(&user.password_hash) == hash.as_ref()) {
                Some(user) if right => return self.succeed(desk, user),
                Some(_) => self.fail(desk)?,
                None => {}
            }
            Err(Error::invalid("invalid username or password"))
        });
        concluded.await
    }

    fn succeed(&self, desk: &mut Desk<'_, '_>, user: User) -> Result<Minted> {
        desk.tx.delete_entry(Shelf::Strikes, &self.entry())?;
        let Self { mount, name } = self;
        let (path, meta) = (self.login_path(), [("username".into(), name.clone())].into());
        desk.log_in(Login {
            mount,
            entry: self.entry(),
            path,
            subject: name.clone(),
            meta,
            settings: user.settings,
        })
    }

    fn fail(&self, desk: &mut Desk<'_, '_>) -> Result<()> {
        let (failures, lockout) = (self.failures(desk)?.saturating_add(1), desk.rules.lockout);
        desk.put_until(
            Shelf::Strikes,
            &self.entry(),
            &failures,
            Keep::Until(desk.now.plus(lockout.duration)),
        )?;
        desk.keep();
        desk.event(
            "login_failed",
            json!({"user": self.entry(), "locked": failures == lockout.attempts}),
        )
    }

    fn failures(&self, desk: &mut Desk<'_, '_>) -> Result<u32> {
        Ok(desk.get(Shelf::Strikes, &self.entry())?.unwrap_or(0))
    }

    fn login_path(&self) -> String {
        format!("{}/login/{}", self.mount, self.name)
    }

    fn revoke_tokens(&self, desk: &mut Desk<'_, '_>, why: &str) -> Result<()> {
        if self.read(desk)?.is_some_and(|user| user.had_batch_tokens) {
            let id = format!("password-{}", &desk.secrets.hash("password", &self.entry())[..16]);
            desk.end_batch_tokens(&self.mount, &id, json!({"path": self.login_path()}), why)?;
        }
        let details = json!({"subject": self.name, "why": why});
        desk.end_leases(
            Leases::Of { subject: &self.name, origin: &self.mount },
            "revocation",
            details,
        )
        .map(drop)
    }
}
