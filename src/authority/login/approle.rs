//! Logs services in by AppRole: a role's id, and a secret id that can be limited in time, uses and
//! networks.
//!
//! Both ids are looked up by a keyed hash, and a secret id itself is never stored.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Login, Settings, batch, mounts};
use crate::authority::crypto::keyring::random_text;
use crate::authority::entries::{self, Retention};
use crate::authority::error::require;
use crate::authority::lease::lifetime::Seconds;
use crate::authority::lineage::{self, Source};
use crate::authority::token::{Caller, Minted, caller};
use crate::authority::{Authority, Error, Result, TxContext};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::store::Namespace;

const ROLE_ID_LENGTH: usize = 32;
/// How much of a secret id's recorded id goes into the id of a warrant.
const ID_BYTES: usize = 8;

/// What the store keeps of a role. The fields have the names and meanings of Vault's API.
#[derive(Clone, Serialize, Deserialize)]
pub struct Role {
    #[serde(flatten)]
    pub settings: Settings,
    pub role_id: String,
    pub bind_secret_id: bool,
    pub secret_id_ttl: Seconds,
    pub secret_id_num_uses: u64,
    pub secret_id_bound_cidrs: Vec<String>,
}

/// What the store keeps of a secret id.
#[derive(Default, Serialize, Deserialize)]
pub struct SecretId {
    pub accessor: String,
    pub metadata: BTreeMap<String, String>,
    /// The networks from which the secret id can log in.
    pub cidr_list: Vec<String>,
    /// The networks that the login's token is bound to.
    pub token_bound_cidrs: Vec<String>,
    pub ttl: Seconds,
    /// The number of uses that are left, or 0 for no limit.
    pub num_uses: u64,
    /// In Unix microseconds.
    pub created_at: i64,
}

/// A role of one mount.
#[derive(Clone, Copy)]
pub struct AppRole<'a> {
    pub mount: &'a str,
    pub name: &'a str,
}

impl Role {
    /// Returns a role with the default settings and a random role id.
    pub fn new() -> Result<Self> {
        Ok(Self {
            settings: Settings::default(),
            role_id: random_text(ROLE_ID_LENGTH)?,
            bind_secret_id: true,
            secret_id_ttl: 0,
            secret_id_num_uses: 0,
            secret_id_bound_cidrs: Vec::new(),
        })
    }
}

impl SecretId {
    pub fn expires(&self) -> Option<Time> {
        (self.ttl > 0)
            .then(|| Time::from_micros(self.created_at).plus(Duration::from_secs(self.ttl)))
    }

    fn save(&self, ctx: &mut TxContext<'_, '_>, entry: &str) -> Result<()> {
        let retention = self.expires().map_or(Retention::Forever, Retention::Until);
        entries::put_until(ctx, Namespace::Mounted, entry, self, retention)
    }

    /// Counts one use, and deletes the secret id if that was its last.
    fn spend_use(&mut self, ctx: &mut TxContext<'_, '_>, entry: &str) -> Result<()> {
        match self.num_uses {
            0 => {}
            1 => {
                ctx.tx.delete_entry(Namespace::Mounted, entry)?;
            }
            _ => {
                self.num_uses -= 1;
                self.save(ctx, entry)?;
            }
        }
        Ok(())
    }
}

impl AppRole<'_> {
    /// Returns the name of the role's entry in the store.
    pub fn entry(self) -> String {
        format!("{}/role/{}", self.mount, self.name)
    }

    /// Returns the prefix of the entries of the role's secret ids.
    pub fn secret_ids(self) -> String {
        format!("{}/secret-id/{}/", self.mount, self.name)
    }

    pub fn secret_id_entry(self, ctx: &TxContext<'_, '_>, secret: &str) -> String {
        self.secret_ids() + &ctx.keyring.hash("secret-id", secret)
    }

    pub fn read(self, ctx: &mut TxContext<'_, '_>) -> Result<Option<Role>> {
        entries::get(ctx, Namespace::Mounted, &self.entry())
    }

    pub fn write(self, ctx: &mut TxContext<'_, '_>, role: &Role) -> Result<()> {
        let bound =
            !(role.secret_id_bound_cidrs.is_empty() && role.settings.token_bound_cidrs.is_empty());
        require(
            role.bind_secret_id || bound,
            "without `bind_secret_id`, a role must be bound to networks",
        )?;
        self.forget_role_id(ctx)?;
        let by_id = role_id_entry(ctx, self.mount, &role.role_id);
        require(
            entries::get::<String>(ctx, Namespace::Mounted, &by_id)?.is_none(),
            "another role has that role id",
        )?;
        entries::put(ctx, Namespace::Mounted, &by_id, &self.name)?;
        entries::put(ctx, Namespace::Mounted, &self.entry(), role)?;
        ctx.event("role_written", json!({"role": self.entry()}))
    }

    pub fn delete(self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        self.forget_role_id(ctx)?;
        ctx.tx.delete_entries(Namespace::Mounted, &self.secret_ids())?;
        mounts::delete_role(ctx, &self.entry())
    }

    pub fn add_secret_id(
        self,
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        maker: &Caller,
        secret: &str,
        record: &SecretId,
    ) -> Result<()> {
        // Each login with a secret id starts `login.token_lifetime` again.
        if caller::is_untrusted_login(ctx, maker) {
            return Err(Error::Forbidden(
                "permission denied: a token from a login can't make a secret id",
            ));
        }
        let maker = Source::caller(ctx, authority, maker)?;
        let entry = self.secret_id_entry(ctx, secret);
        require(
            entries::get::<SecretId>(ctx, Namespace::Mounted, &entry)?.is_none(),
            "the role has that secret id already",
        )?;
        record.save(ctx, &entry)?;
        lineage::record_secret_id(ctx, authority, &maker, &record.accessor, entry)?;
        ctx.event(
            "secret_id_created",
            json!({"role": self.entry(), "accessor": ctx.logged_accessor(&record.accessor)}),
        )
    }

    fn forget_role_id(self, ctx: &mut TxContext<'_, '_>) -> Result<()> {
        if let Some(old) = self.read(ctx)? {
            ctx.tx
                .delete_entry(Namespace::Mounted, &role_id_entry(ctx, self.mount, &old.role_id))?;
        }
        Ok(())
    }
}

/// Checks a role id and a secret id, and mints a token. An error does not say which id was wrong.
pub fn log_in(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    mount: &str,
    role_id: &str,
    secret: Option<&str>,
) -> Result<Minted> {
    let wrong = || Error::invalid("invalid role or secret ID");
    let name: String = entries::get(ctx, Namespace::Mounted, &role_id_entry(ctx, mount, role_id))?
        .ok_or_else(wrong)?;
    let approle = AppRole { mount, name: &name };
    let mut role = approle.read(ctx)?.ok_or_else(wrong)?;
    let mut meta = BTreeMap::new();
    let mut secret_id = None;
    if role.bind_secret_id {
        let entry = approle.secret_id_entry(ctx, secret.ok_or_else(wrong)?);
        let mut record: SecretId =
            entries::get(ctx, Namespace::Mounted, &entry)?.ok_or_else(wrong)?;
        // A secret id can only narrow what its role allows.
        super::check_client(ctx, &record.cidr_list)?;
        if !record.token_bound_cidrs.is_empty() {
            // The role may have been narrowed since the secret id was made.
            super::narrow_networks(ctx, &mut role.settings, &record.token_bound_cidrs)?;
        }
        record.spend_use(ctx, &entry)?;
        secret_id = Some(lineage::secret_id_key(&record.accessor));
        meta = record.metadata;
    }
    super::check_client(ctx, &role.secret_id_bound_cidrs)?;
    meta.insert("role_name".into(), name.clone());
    let login = Login {
        mount,
        entry: approle.entry(),
        path: format!("{mount}/login"),
        subject: name,
        meta,
        settings: role.settings,
    };
    super::log_in(ctx, authority, login, secret_id)
}

/// Deletes the secret id in `entry`, which `lineage/` knows as `id`, and ends the batch tokens that
/// logged in with it, which last until `batch_tokens_end`. Its service tokens are recorded, so the
/// caller finds those.
pub fn revoke_secret_id(
    ctx: &mut TxContext<'_, '_>,
    entry: &str,
    id: RevocationId,
    batch_tokens_end: Option<Time>,
) -> Result<()> {
    ctx.tx.delete_entry(Namespace::Mounted, entry)?;
    let Some((mount, _)) = entry.split_once("/secret-id/") else { return Ok(()) };
    if batch_tokens_end > Some(ctx.now) {
        let warrant = format!("secret-id-{}", hex::encode(&id.0[..ID_BYTES]));
        let why = "the token that made the secret id was revoked";
        batch::issue_warrant(ctx, mount, &warrant, json!({"login_source": id}), why)?;
    }
    Ok(())
}

/// Returns the name of the entry that maps a role id to the role's name.
fn role_id_entry(ctx: &TxContext<'_, '_>, mount: &str, role_id: &str) -> String {
    format!("{mount}/role-id/{}", ctx.keyring.hash("role-id", role_id))
}
