//! Batch tokens from logins. They are stored nowhere, so only a warrant can end them, and it must
//! last as long as any of them does, whatever the mount's lifetimes have become since.

use serde_json::{Value, json};

use crate::authority::context::Retention;
use crate::authority::{Result, TxContext};
use crate::policy::time::Time;
use crate::store::Namespace;

impl TxContext<'_, '_> {
    pub(super) fn note_batch_token(&mut self, mount: &str, expires: Time) -> Result<()> {
        if self.batch_tokens_end(mount)? < Some(expires) {
            // Rounded up, so that it is written once a minute.
            let end = Time::from_seconds((expires.seconds() / 60 + 1) * 60);
            self.put_until(
                Namespace::Mounted,
                &entry(mount),
                &end.micros(),
                Retention::Until(end),
            )?;
        }
        Ok(())
    }

    /// When the last of a mount's batch tokens expires, if any is alive.
    pub fn batch_tokens_end(&mut self, mount: &str) -> Result<Option<Time>> {
        Ok(self.get(Namespace::Mounted, &entry(mount))?.map(Time::from_micros))
    }

    /// Ends those of a mount's batch tokens that have these claims.
    pub fn end_batch_tokens(
        &mut self,
        mount: &str,
        id: &str,
        claims: Value,
        why: &str,
    ) -> Result<()> {
        let longest = self.lifetimes(mount)?.max_ttl;
        let expires = self.batch_tokens_end(mount)?.max(Some(self.in_seconds(longest)));
        let earlier = json!({"claims": claims, "issued_before": self.now});
        self.issue_own_warrant(
            mount,
            id,
            json!({"reason": why, "expires": expires, "match": earlier}),
        )
    }
}

fn entry(mount: &str) -> String {
    format!("{mount}/batch-tokens-end")
}
