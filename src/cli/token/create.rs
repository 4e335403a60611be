//! The flags of `bailiff token create`, and the request that they make.

use std::path::PathBuf;

use clap::Args;

use crate::api_types::Seconds;
use crate::api_types::vault::tokens::{CreateTokenRequest, TokenKind};
use crate::cli::client::Route;
use crate::cli::{parsers, zero};

#[derive(Args)]
pub struct Create {
    /// A policy to give it; may be repeated [default: all of yours]
    #[arg(long = "policy", value_name = "NAME", value_parser = parsers::path_segment)]
    policies: Vec<String>,
    /// Leave out the policy `default`
    #[arg(long)]
    no_default_policy: bool,
    /// How long it lasts unless renewed; 0 is the default, and not forever
    #[arg(long, value_name = "DURATION", value_parser = parsers::seconds)]
    ttl: Option<u64>,
    /// No renewal takes it past this age
    #[arg(long, value_name = "DURATION", value_parser = parsers::seconds)]
    explicit_max_ttl: Option<u64>,
    /// It lasts for as long as it is renewed within each period
    #[arg(long, value_name = "DURATION", value_parser = parsers::seconds)]
    period: Option<u64>,
    /// It ends after this many requests
    #[arg(long, value_name = "COUNT")]
    use_limit: Option<u32>,
    /// It can't be renewed
    #[arg(long)]
    no_renew: bool,
    /// It outlives your token
    #[arg(long, conflicts_with = "role")]
    orphan: bool,
    /// A batch token: not stored or renewable, and ended only by `bailiff revoke` or a warrant
    #[arg(long)]
    batch: bool,
    /// Create it under this token role
    #[arg(long, value_parser = parsers::path_segment)]
    role: Option<String>,
    /// What lookups and the security log call it
    #[arg(long, value_name = "NAME")]
    display_name: Option<String>,
    /// Metadata; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parsers::name_and_value)]
    meta: Vec<(String, String)>,
    /// Save the token here, readable only by you, and don't print it
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
}

impl Create {
    pub fn route(&self) -> Route {
        match &self.role {
            Some(role) => Route::new("/v1/auth/token/create/{role}", &[role]),
            None if self.orphan => Route::from("/v1/auth/token/create-orphan"),
            None => Route::from("/v1/auth/token/create"),
        }
    }

    /// `granted` is the TTL that the new token got, in seconds.
    pub fn warn_of_zeros(&self, granted: u64) {
        // A period takes the place of the TTL.
        if self.period.is_none_or(|period| period == 0) {
            zero::warn_of_ttl(self.ttl, granted);
        }
        zero::warn_of_flag("--period", self.period, "it does not make the token periodic");
        let other_maximums = "the authority's other maximums still apply";
        zero::warn_of_flag("--explicit-max-ttl", self.explicit_max_ttl, other_maximums);
        let use_limit = self.use_limit.map(u64::from);
        zero::warn_of_flag("--use-limit", use_limit, "it does not limit the token's uses");
    }

    pub fn body(&self) -> CreateTokenRequest {
        let meta = self.meta.iter().cloned().collect();
        CreateTokenRequest {
            policies: self.policies.clone(),
            no_default_policy: self.no_default_policy,
            ttl: self.ttl.map(Seconds),
            explicit_max_ttl: self.explicit_max_ttl.map(Seconds),
            period: self.period.map(Seconds),
            num_uses: self.use_limit.map(u64::from),
            renewable: Some(!self.no_renew),
            kind: self.batch.then_some(TokenKind::Batch),
            display_name: self.display_name.clone(),
            meta: if self.meta.is_empty() { None } else { Some(meta) },
            ..CreateTokenRequest::default()
        }
    }
}
