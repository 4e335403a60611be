//! AppRole: a role's id, and a secret id that can be limited in time, uses and address.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Login, Settings};
use crate::authority::context::Keep;
use crate::authority::crypto::keyring::random_text;
use crate::authority::error::require;
use crate::authority::lease::lifetime::Seconds;
use crate::authority::token::Minted;
use crate::authority::{Desk, Error, Result};
use crate::policy::time::Time;
use crate::store::Shelf;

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

#[derive(Default, Serialize, Deserialize)]
pub struct SecretId {
    pub accessor: String,
    pub metadata: BTreeMap<String, String>,
    pub cidr_list: Vec<String>,
    pub token_bound_cidrs: Vec<String>,
    pub ttl: Seconds,
    /// What is left; 0 for no limit.
    pub num_uses: u64,
    pub created_at: i64,
}

/// A role of one mount.
#[derive(Clone, Copy)]
pub struct AppRole<'a> {
    pub mount: &'a str,
    pub name: &'a str,
}

impl Role {
    pub fn new() -> Result<Self> {
        Ok(Self {
            settings: Settings::default(),
            role_id: random_text(32)?,
            bind_secret_id: true,
            secret_id_ttl: 0,
            secret_id_num_uses: 0,
            secret_id_bound_cidrs: Vec::new(),
        })
    }
}

impl SecretId {
    pub fn expires(&self) -> Option<Time> {
        (self.ttl > 0).then(|| {
            Time::from_micros(self.created_at).plus(std::time::Duration::from_secs(self.ttl))
        })
    }

    fn save(&self, desk: &mut Desk<'_, '_>, entry: &str) -> Result<()> {
        desk.put_until(
            Shelf::Mounted,
            entry,
            self,
            self.expires().map_or(Keep::Forever, Keep::Until),
        )
    }
}

impl AppRole<'_> {
    pub fn entry(self) -> String {
        format!("{}/role/{}", self.mount, self.name)
    }

    /// What the entries of its secret ids start with.
    pub fn secret_ids(self) -> String {
        format!("{}/secret-id/{}/", self.mount, self.name)
    }

    pub fn secret_id_entry(self, desk: &Desk<'_, '_>, secret: &str) -> String {
        self.secret_ids() + &desk.secrets.hash("secret-id", secret)
    }

    pub fn read(self, desk: &mut Desk<'_, '_>) -> Result<Option<Role>> {
        desk.get(Shelf::Mounted, &self.entry())
    }

    pub fn write(self, desk: &mut Desk<'_, '_>, role: &Role) -> Result<()> {
        let bound =
            !(role.secret_id_bound_cidrs.is_empty() && role.settings.token_bound_cidrs.is_empty());
        require(
            role.bind_secret_id || bound,
            "without `bind_secret_id`, a role must be bound to networks",
        )?;
        self.forget_role_id(desk)?;
        let by_id = role_id_entry(desk, self.mount, &role.role_id);
        require(
            desk.get::<String>(Shelf::Mounted, &by_id)?.is_none(),
            "another role has that role id",
        )?;
        desk.put(Shelf::Mounted, &by_id, &self.name)?;
        desk.put(Shelf::Mounted, &self.entry(), role)?;
        desk.event("role_written", json!({"role": self.entry()}))
    }

    pub fn delete(self, desk: &mut Desk<'_, '_>) -> Result<()> {
        self.forget_role_id(desk)?;
        desk.tx.delete_entries(Shelf::Mounted, &self.secret_ids())?;
        desk.delete_role(&self.entry())
    }

    pub fn add_secret_id(
        self,
        desk: &mut Desk<'_, '_>,
        secret: &str,
        record: &SecretId,
    ) -> Result<()> {
        let entry = self.secret_id_entry(desk, secret);
        require(
            desk.get::<SecretId>(Shelf::Mounted, &entry)?.is_none(),
            "the role has that secret id already",
        )?;
        record.save(desk, &entry)?;
        desk.event(
            "secret_id_created",
            json!({"role": self.entry(), "accessor": desk.logged_accessor(&record.accessor)}),
        )
    }

    fn forget_role_id(self, desk: &mut Desk<'_, '_>) -> Result<()> {
        if let Some(old) = self.read(desk)? {
            desk.tx.delete_entry(Shelf::Mounted, &role_id_entry(desk, self.mount, &old.role_id))?;
        }
        Ok(())
    }
}

pub fn log_in(
    desk: &mut Desk<'_, '_>,
    mount: &str,
    role_id: &str,
    secret: Option<&str>,
) -> Result<Minted> {
    let wrong = || Error::invalid("invalid role or secret ID");
    let name: String =
        desk.get(Shelf::Mounted, &role_id_entry(desk, mount, role_id))?.ok_or_else(wrong)?;
    let approle = AppRole { mount, name: &name };
    let mut role = approle.read(desk)?.ok_or_else(wrong)?;
    let mut meta = BTreeMap::new();
    if role.bind_secret_id {
        let entry = approle.secret_id_entry(desk, secret.ok_or_else(wrong)?);
        let mut record: SecretId = desk.get(Shelf::Mounted, &entry)?.ok_or_else(wrong)?;
        // A secret id can only narrow what its role allows.
        desk.check_client(&record.cidr_list)?;
        if !record.token_bound_cidrs.is_empty() {
            // The role may have been narrowed since the secret id was made.
            desk.narrow(&mut role.settings, &record.token_bound_cidrs)?;
        }
        match record.num_uses {
            0 => {}
            1 => drop(desk.tx.delete_entry(Shelf::Mounted, &entry)?),
            _ => {
                record.num_uses -= 1;
                record.save(desk, &entry)?;
            }
        }
        meta = record.metadata;
    }
    desk.check_client(&role.secret_id_bound_cidrs)?;
    meta.insert("role_name".into(), name.clone());
    let (entry, path) = (approle.entry(), format!("{mount}/login"));
    desk.log_in(Login { mount, entry, path, subject: name, meta, settings: role.settings })
}

fn role_id_entry(desk: &Desk<'_, '_>, mount: &str, role_id: &str) -> String {
    format!("{mount}/role-id/{}", desk.secrets.hash("role-id", role_id))
}
