//! Users with passwords.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Login, Settings, batch, mounts};
use crate::authority::context::{RequestOrigin, TxMode};
use crate::authority::entries::{self, Retention};
use crate::authority::token::Minted;
use crate::authority::{Authority, Error, Result, TxContext, lease, login};
use crate::store::{LeaseFilter, Namespace};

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

    pub fn read(&self, ctx: &mut TxContext<'_, '_>) -> Result<Option<User>> {
        entries::get(ctx, Namespace::Mounted, &self.entry())
    }

    /// Also ends a lockout. A new password ends everything that came from the old one.
    pub fn write(&self, ctx: &mut TxContext<'_, '_>, user: &User) -> Result<()> {
        if self.read(ctx)?.is_some_and(|old| old.password_hash != user.password_hash) {
            self.revoke_tokens(ctx, "the password changed")?;
        }
        ctx.tx.delete_entry(Namespace::Strikes, &self.entry())?;
        let had_batch_tokens = user.had_batch_tokens || user.settings.token_type.is_batch(None);
        entries::put(
            ctx,
            Namespace::Mounted,
            &self.entry(),
            &User { had_batch_tokens, ..user.clone() },
        )?;
        ctx.event("user_written", json!({"user": self.entry()}))
    }

    pub fn delete(&self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        self.revoke_tokens(ctx, "the user was deleted")?;
        mounts::delete_role(ctx, &self.entry())
    }

    /// A locked or unknown user gets the same answer, after the same work, as a wrong password.
    pub async fn log_in(
        self,
        authority: Arc<Authority>,
        origin: Arc<RequestOrigin>,
        password: String,
    ) -> Result<Minted> {
        // Held until the failure is counted, so that guesses in parallel can't outrun the lockout.
        let turn = authority.passwords.turn().await?;
        let account = self.clone();
        let hash = authority.run(TxMode::Reading, None, move |ctx| {
            let attempts = ctx.rules.lockout.attempts;
            let locked = attempts > 0 && account.failures(ctx)? >= attempts;
            Ok(account.read(ctx)?.filter(|_| !locked).map(|user| user.password_hash))
        });
        let hash = hash.await?;
        let right = turn.verify(password, hash.clone()).await?;
        let concluded = authority.run(TxMode::Reading, Some(origin), move |ctx| {
            // The password may have changed in the meantime.
            match self.read(ctx)?.filter(|user| Some(&user.password_hash) == hash.as_ref()) {
                Some(user) if right => return self.succeed(ctx, user),
                Some(_) => self.fail(ctx)?,
                None => {}
            }
            Err(Error::invalid("invalid username or password"))
        });
        concluded.await
    }

    fn succeed(&self, ctx: &mut TxContext<'_, '_>, user: User) -> Result<Minted> {
        ctx.tx.delete_entry(Namespace::Strikes, &self.entry())?;
        let Self { mount, name } = self;
        let (path, meta) = (self.login_path(), [("username".into(), name.clone())].into());
        login::log_in(
            ctx,
            Login {
                mount,
                entry: self.entry(),
                path,
                subject: name.clone(),
                meta,
                settings: user.settings,
            },
        )
    }

    fn fail(&self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        let (failures, lockout) = (self.failures(ctx)?.saturating_add(1), ctx.rules.lockout);
        entries::put_until(
            ctx,
            Namespace::Strikes,
            &self.entry(),
            &failures,
            Retention::Until(ctx.now.plus(lockout.duration)),
        )?;
        ctx.commit_on_error();
        ctx.event(
            "login_failed",
            json!({"user": self.entry(), "locked": failures == lockout.attempts}),
        )
    }

    fn failures(&self, ctx: &mut TxContext<'_, '_>) -> Result<u32> {
        Ok(entries::get(ctx, Namespace::Strikes, &self.entry())?.unwrap_or(0))
    }

    fn login_path(&self) -> String {
        format!("{}/login/{}", self.mount, self.name)
    }

    fn revoke_tokens(&self, ctx: &mut TxContext<'_, '_>, why: &str) -> Result<()> {
        if self.read(ctx)?.is_some_and(|user| user.had_batch_tokens) {
            let id = format!("password-{}", &ctx.keyring.hash("password", &self.entry())[..16]);
            batch::revoke(ctx, &self.mount, &id, json!({"path": self.login_path()}), why)?;
        }
        let details = json!({"subject": self.name, "why": why});
        lease::end(
            ctx,
            LeaseFilter::Of { subject: &self.name, origin: &self.mount },
            "revocation",
            details,
        )
        .map(drop)
    }
}
