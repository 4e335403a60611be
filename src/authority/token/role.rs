//! Token roles. An operator writes a role to say which tokens may be created through it.

use serde::{Deserialize, Serialize};

use crate::authority::lease::lifetime::Seconds;

/// A role under `auth/token/roles/`. The fields have the names and meanings of Vault's API.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Role {
    pub allowed_policies: Vec<String>,
    pub allowed_policies_glob: Vec<String>,
    pub disallowed_policies: Vec<String>,
    pub disallowed_policies_glob: Vec<String>,
    pub allowed_entity_aliases: Vec<String>,
    pub orphan: bool,
    pub renewable: bool,
    pub path_suffix: String,
    pub token_period: Seconds,
    pub token_explicit_max_ttl: Seconds,
    pub token_bound_cidrs: Vec<String>,
    pub token_num_uses: u64,
    pub token_no_default_policy: bool,
    pub token_type: TokenType,
}

/// The type of token that a role gives. With the `Default` variants, the request may choose.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TokenType {
    Service,
    Batch,
    /// The name that login roles use for `DefaultService`.
    Default,
    #[default]
    DefaultService,
    DefaultBatch,
}

impl Role {
    /// Returns the name of the role's entry in the store.
    pub fn entry(name: &str) -> String {
        format!("auth/token/roles/{name}")
    }
}

impl TokenType {
    /// Whether the new token is a batch token. `wants_batch` is the request's choice, if it made
    /// one.
    pub fn is_batch(self, wants_batch: Option<bool>) -> bool {
        match self {
            Self::Service => false,
            Self::Batch => true,
            Self::Default | Self::DefaultService => wants_batch.unwrap_or(false),
            Self::DefaultBatch => wants_batch.unwrap_or(true),
        }
    }
}
