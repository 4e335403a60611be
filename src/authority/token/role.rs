//! Token roles.

use serde::{Deserialize, Serialize};

use crate::authority::lease::lifetime::Seconds;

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

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TokenType {
    Service,
    Batch,
    /// What a login role calls `DefaultService`.
    Default,
    #[default]
    DefaultService,
    DefaultBatch,
}

impl Role {
    pub fn entry(name: &str) -> String {
        format!("auth/token/roles/{name}")
    }
}

impl TokenType {
    /// `asked` is whether the request asked for a batch token, if it said.
    pub fn is_batch(self, asked: Option<bool>) -> bool {
        match self {
            Self::Service => false,
            Self::Batch => true,
            Self::Default | Self::DefaultService => asked.unwrap_or(false),
            Self::DefaultBatch => asked.unwrap_or(true),
        }
    }
}
