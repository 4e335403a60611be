//! Logs users in by name and password, and locks an account after repeated failures.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Login, Settings, batch, mounts};
use crate::authority::context::{RequestOrigin, TxMode};
use crate::authority::entries::{self, Retention};
use crate::authority::lineage::{Ending, Search, Tie};
use crate::authority::token::Minted;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::store::Namespace;

/// The number of hex digits from the account's hash that go into the id of a warrant.
const ID_DIGITS: usize = 16;

/// What the store keeps of an account.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct User {
    #[serde(flatten)]
    pub settings: Settings,
    pub password_hash: String,
    /// Whether the user's logins have ever been set to give batch tokens.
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
    /// Returns the name of the user's entry in the store.
    pub fn entry(&self) -> String {
        format!("{}/users/{}", self.mount, self.name)
    }

    pub fn read(&self, ctx: &mut TxContext<'_, '_>) -> Result<Option<User>> {
        entries::get(ctx, Namespace::Mounted, &self.entry())
    }

    /// Creates or replaces the user, and ends any lockout. A new password revokes every token that
    /// came from the old password.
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

    /// Checks the password, and mints a token. A locked or unknown user gets the same answer as a
    /// wrong password, after the same amount of hashing.
    pub async fn log_in(
        self,
        authority: Arc<Authority>,
        origin: Arc<RequestOrigin>,
        password: String,
    ) -> Result<Minted> {
        // The permit is held until a failure is counted, so that guesses in parallel cannot get
        // ahead of the lockout.
        let permit = authority.passwords.acquire().await?;
        let account = self.clone();
        let hash = authority
            .run(TxMode::Reading, None, move |ctx| account.hash_unless_locked(ctx))
            .await?;
        let is_correct = permit.verify(password, hash.clone()).await?;
        let this = authority.clone();
        authority
            .run(TxMode::Reading, Some(origin), move |ctx| {
                // The password may have changed while it was being verified.
                if let Some(user) = self.read(ctx)?
                    && Some(&user.password_hash) == hash.as_ref()
                {
                    if is_correct {
                        return self.issue_token(ctx, &this, user);
                    }
                    self.record_failure(ctx)?;
                }
                Err(Error::invalid("invalid username or password"))
            })
            .await
    }

    fn hash_unless_locked(&self, ctx: &mut TxContext<'_, '_>) -> Result<Option<String>> {
        let attempts = ctx.rules.lockout.attempts;
        let is_locked = attempts > 0 && self.failures(ctx)? >= attempts;
        match self.read(ctx)? {
            Some(user) if !is_locked => Ok(Some(user.password_hash)),
            _ => Ok(None),
        }
    }

    fn issue_token(
        &self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        user: User,
    ) -> Result<Minted> {
        ctx.tx.delete_entry(Namespace::Strikes, &self.entry())?;
        let login = Login {
            mount: &self.mount,
            entry: self.entry(),
            path: self.login_path(),
            subject: self.name.clone(),
            meta: [("username".into(), self.name.clone())].into(),
            settings: user.settings,
        };
        super::log_in(ctx, authority, login, None)
    }

    fn record_failure(&self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        let failures = self.failures(ctx)?.saturating_add(1);
        let lockout = ctx.rules.lockout;
        let retention = Retention::Until(ctx.now.plus(lockout.duration));
        entries::put_until(ctx, Namespace::Strikes, &self.entry(), &failures, retention)?;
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
        let mut ending = Ending::new(Tie::Orphan);
        if self.read(ctx)?.is_some_and(|user| user.had_batch_tokens) {
            let hash = ctx.keyring.hash("password", &self.entry());
            let id = format!("password-{}", &hash[..ID_DIGITS]);
            batch::revoke(ctx, &mut ending, &self.mount, &id, ("path", &self.login_path()), why)?;
        }
        let search =
            Search::SubjectAtOrigin { subject: self.name.clone(), origin: self.mount.clone() };
        ending.leases(ctx, search);
        ending.finish(ctx, json!({"subject": self.name, "why": why}))?;
        Ok(())
    }
}
